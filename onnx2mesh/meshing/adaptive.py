"""Any model, within a tolerance: sample where the surface is, decimate, and measure on fresh samples."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error
from ..base.run import stage
from ..base.settings import Settings
from ..cpu import native
from ..mesh import Mesh
from ..mesh.decimation import decimated
from ..mesh.sampling import distances_to, sample_points
from ..mesh.topology import topology_of
from ..sources.surface import Surface
from . import estimate
from .advice import mesh_warnings, no_surface
from .distances import farthest
from .noise import reachable_tolerance

# Shares of the tolerance. They add up to a little more, since the two errors seldom peak in one place.
_SAMPLING_SHARE, _DECIMATION_SHARE = 0.6, 0.45
_MOST_ROUNDS = 3
_MESH_SAMPLES, _PROBES, _GRID = 8192, 2048, 20
_MOST_REPAIRS = 256
# A surface this rough has a few outliers in every round, so one more would double the time and still warn. It gets a
# single round, after a search for specks and with the margins of a later one.
_MANY_FACES, _SPECK_GRID = 2_000_000, 100
_TIGHTER = 0.85
_BYTES_PER_SAMPLE = 400


def mesh_adaptively(surface: Surface, tolerance: float, settings: Settings) -> Mesh:
    with stage("sampling"):
        tolerance, warnings = reachable_tolerance(surface, tolerance)
    room = estimate.cell_limit(settings.max_cells) * estimate.BYTES_PER_CELL
    field = surface.for_kernel()
    refiner = native.Refiner(surface.box.bounds, _SAMPLING_SHARE * tolerance, room // _BYTES_PER_SAMPLE)
    rng, allowed = np.random.default_rng(0), _DECIMATION_SHARE * tolerance
    for turn in range(_MOST_ROUNDS):
        with stage("sampling"):
            try:
                vertices, faces = refiner.mesh(surface.runner(), field, settings.cap)
                if is_costly := len(faces) > _MANY_FACES:
                    refiner.look_at(_missed_points(surface, vertices, faces, tolerance, rng))
                    refiner.tighten(surface.runner(), _TIGHTER**2)
                    allowed *= _TIGHTER**2
                    vertices, faces = refiner.mesh(surface.runner(), field, settings.cap)
            except native.TooManySamples:
                raise _too_fine(tolerance, room, settings) from None
        if not len(faces):
            with stage("sampling"):
                if turn:
                    raise _nothing_found(surface)
                refiner.look_at(_hidden_points(surface))
            continue
        with stage("decimating"):
            vertices, faces = decimated(vertices, faces, distance=allowed)
        with stage("measuring"):
            points, distances = _measure(surface, vertices, faces, tolerance, rng)
        if is_costly or not (distances > tolerance).any():
            break
        if turn + 1 < _MOST_ROUNDS:
            # A small excess is no missed part, but the sum of the two errors, which may recur anywhere.
            if ((distances > tolerance) & (distances < 1.5 * tolerance)).any():
                refiner.tighten(surface.runner(), _TIGHTER)
                allowed *= _TIGHTER
            worst = np.argsort(-distances, kind="stable")[:_MOST_REPAIRS]
            refiner.look_at(points[worst[distances[worst] > tolerance]])

    with stage("checking"):
        found = topology_of(vertices, faces, None if settings.cap else surface.box)
        found.require_sound()
        warnings += mesh_warnings(surface, found)
    largest = float(np.minimum(distances, surface.box.size).max(initial=0))
    if largest > tolerance:
        warnings.append(
            f"The tolerance {tolerance:.3g} is not met: {(distances > tolerance).mean():.2%} of the samples are "
            f"further off, by up to {largest:.3g}. The field has detail that is finer than the tolerance."
        )
    report = found.facts | surface.facts() | {"tolerance": tolerance, "max_distance": largest, "warnings": warnings}
    return Mesh(vertices, faces, report)


def _too_fine(tolerance: float, room: int, settings: Settings) -> Error:
    limit = "that --max-cells allows" if settings.max_cells else "of memory that is free"
    return Error(
        f"A tolerance of {tolerance:.3g} needs more samples than fit in the {room / 1e9:.2g} GB {limit}.\n"
        "Raise --tolerance, or mesh less with --bounds. Outside the box it was trained in, a model may be mere noise."
    )


def _nothing_found(surface: Surface) -> Error:
    return no_surface(surface, (surface.lowest, surface.highest), "Smaller --bounds are searched more closely.")


def _hidden_points(surface: Surface) -> Array:
    """One closer look for a surface, where the lattice has met none."""
    points = surface.box.spread(2**17)
    is_outside = surface.excess(points) > 0
    if is_outside.all() or not is_outside.any():
        raise _nothing_found(surface)
    return np.asarray(points[is_outside != (is_outside.mean() > 0.5)][:_MOST_REPAIRS])


def _missed_points(
    surface: Surface, vertices: Array, faces: Array, tolerance: float, rng: np.random.Generator
) -> Array:
    """Points of the surface that are far from the mesh, found by as many evaluations again as the mesh took."""
    grids = range(1 + surface.evaluations // _SPECK_GRID**3)
    points = np.concatenate([surface.grid_crossings(_SPECK_GRID, tolerance / 20, rng) for _ in grids])
    return np.asarray(points[distances_to(points, vertices, faces) > _SAMPLING_SHARE * tolerance])


def _measure(
    surface: Surface, vertices: Array, faces: Array, tolerance: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Fresh points of the mesh and of the surface, and the distance of each from the other."""
    box = surface.box
    on_mesh, normals = sample_points(vertices, faces, _MESH_SAMPLES, rng)
    is_cap = surface.is_cap(on_mesh, normals, tolerance)
    on_mesh, normals = on_mesh[~is_cap], normals[~is_cap]
    to_surface = farthest(surface.excess, on_mesh, normals, tolerance, box.size) if len(on_mesh) else np.empty(0)

    # Segments that leave the mesh meet the thin parts and bubbles beside it, and a shifted grid the larger ones.
    starts, outward = on_mesh[:_PROBES, None], normals[:_PROBES, None]
    lengths = tolerance * 2 ** rng.uniform(1, 5, (len(starts), 1, 1)) * rng.choice([-1, 1], (len(starts), 1, 1))
    probes = np.clip(
        starts + outward * np.concatenate([np.sign(lengths) * tolerance, lengths], axis=1), box.low, box.high
    )
    on_surface = np.concatenate(
        [surface.crossings(probes, tolerance / 50), surface.grid_crossings(_GRID, tolerance / 50, rng)]
    )
    to_mesh = distances_to(on_surface, vertices, faces)
    return np.concatenate([on_mesh, on_surface]), np.concatenate([to_surface, to_mesh])
