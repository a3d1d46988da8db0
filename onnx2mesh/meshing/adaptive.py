"""Any model, within a tolerance: sample where the surface is, decimate, and measure on fresh samples."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error
from ..base.progress import Stages
from ..base.settings import Settings
from ..cpu import native
from ..mesh import Mesh
from ..mesh.decimation import decimated
from ..mesh.sampling import distances_to, sample_points
from ..mesh.topology import topology_of
from . import estimate
from .advice import mesh_warnings, no_surface, refuse_if_unsigned, rounded_up
from .distances import farthest
from .noise import rounding_noise
from .sampled import SampledModel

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
_NOISE_MARGIN = 8


def mesh_adaptively(model: SampledModel, tolerance: float, settings: Settings, threads: int, stages: Stages) -> Mesh:
    with stages("sampling"):
        surface = model.surface
        warnings = refuse_if_unsigned(surface)
        _refuse_below_noise(model, tolerance)
    room = estimate.cell_limit(settings.max_cells) * estimate.BYTES_PER_CELL
    # The refiner borrows this. Owning it would hide a cycle from the garbage collector.
    field = model.straightened
    refiner = native.Refiner(
        field, model.batch, surface.box.bounds, _SAMPLING_SHARE * tolerance, room // _BYTES_PER_SAMPLE
    )
    rng, allowed = np.random.default_rng(0), _DECIMATION_SHARE * tolerance
    for turn in range(_MOST_ROUNDS):
        with stages("sampling"):
            try:
                vertices, faces = refiner.mesh(model.runner(), settings.cap)
                if is_costly := len(faces) > _MANY_FACES:
                    refiner.look_at(_missed_points(model, vertices, faces, tolerance, threads, rng))
                    refiner.tighten(model.runner(), _TIGHTER**2)
                    allowed *= _TIGHTER**2
                    vertices, faces = refiner.mesh(model.runner(), settings.cap)
            except native.TooManySamples:
                raise _too_fine(tolerance, room, settings) from None
        if not len(faces):
            with stages("sampling"):
                if turn:
                    raise _nothing_found(model)
                refiner.look_at(_hidden_points(model))
            continue
        with stages("decimating"):
            vertices, faces = decimated(vertices, faces, distance=allowed, threads=threads, tell=stages.tell)
        with stages("measuring"):
            points, distances = _measure(model, vertices, faces, tolerance, threads, rng)
        if is_costly or not (distances > tolerance).any():
            break
        if turn + 1 < _MOST_ROUNDS:
            # A small excess is no missed part, but the sum of the two errors, which may recur anywhere.
            if ((distances > tolerance) & (distances < 1.5 * tolerance)).any():
                refiner.tighten(model.runner(), _TIGHTER)
                allowed *= _TIGHTER
            worst = np.argsort(-distances, kind="stable")[:_MOST_REPAIRS]
            refiner.look_at(points[worst[distances[worst] > tolerance]])

    with stages("checking"):
        found = topology_of(vertices, faces, None if settings.cap else surface.box, threads)
        found.require_sound()
        warnings += mesh_warnings(surface, found.is_open)
    largest = float(np.minimum(distances, surface.box.size).max(initial=0))
    if largest > tolerance:
        warnings.append(
            f"The tolerance {tolerance:.3g} is not met: {(distances > tolerance).mean():.2%} of the samples are "
            f"further off, by up to {largest:.3g}. The field has detail that is finer than the tolerance."
        )
    report = found.facts | {
        "method": "adaptive",
        "exact": False,
        "certified": False,
        "tolerance": tolerance,
        "max_distance": largest,
        "evaluations": model.evaluations,
        **surface.facts(),
        "device": model.device,
        "warnings": warnings,
    }
    return Mesh(vertices, faces, report)


def _refuse_below_noise(model: SampledModel, tolerance: float) -> None:
    noise = rounding_noise(model, tolerance)
    if tolerance < _NOISE_MARGIN * noise:
        raise Error(
            f"The tolerance {tolerance:.3g} is lost in the model's own rounding noise, which moves its surface by "
            f"about {noise:.1g}.\nUse --tolerance {rounded_up(1.5 * _NOISE_MARGIN * noise):g} or more, or export the "
            "model in a wider type."
        )


def _too_fine(tolerance: float, room: int, settings: Settings) -> Error:
    limit = "that --max-cells allows" if settings.max_cells else "of memory that is free"
    return Error(
        f"A tolerance of {tolerance:.3g} needs more samples than fit in the {room / 1e9:.2g} GB {limit}.\n"
        "Raise --tolerance, or mesh less with --bounds. Outside the box it was trained in, a model may be mere noise."
    )


def _nothing_found(model: SampledModel) -> Error:
    return no_surface(model.surface, (model.lowest, model.highest), "Smaller --bounds are searched more closely.")


def _hidden_points(model: SampledModel) -> Array:
    """One closer look for a surface, where the lattice has met none."""
    points = model.surface.box.spread(2**17)
    is_outside = model.surface.excess(points) > 0
    if is_outside.all() or not is_outside.any():
        raise _nothing_found(model)
    return np.asarray(points[is_outside != (is_outside.mean() > 0.5)][:_MOST_REPAIRS])


def _missed_points(
    model: SampledModel, vertices: Array, faces: Array, tolerance: float, threads: int, rng: np.random.Generator
) -> Array:
    """Points of the surface that are far from the mesh, found by as many evaluations again as the mesh took."""
    grids = range(1 + model.evaluations // _SPECK_GRID**3)
    points = np.concatenate([model.grid_crossings(_SPECK_GRID, tolerance / 20, rng) for _ in grids])
    return np.asarray(points[distances_to(points, vertices, faces, threads) > _SAMPLING_SHARE * tolerance])


def _measure(
    model: SampledModel, vertices: Array, faces: Array, tolerance: float, threads: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Fresh points of the mesh and of the surface, and the distance of each from the other."""
    surface, box = model.surface, model.surface.box
    on_mesh, normals = sample_points(vertices, faces, _MESH_SAMPLES, rng)
    # A cap is right wherever the solid is behind it.
    is_cap = surface.is_on_wall(on_mesh)
    is_cap[is_cap] = surface.excess(on_mesh[is_cap] - tolerance * normals[is_cap]) <= 0
    on_mesh, normals = on_mesh[~is_cap], normals[~is_cap]
    to_surface = farthest(surface.excess, on_mesh, normals, tolerance, box.size) if len(on_mesh) else np.empty(0)

    # Segments that leave the mesh meet the thin parts and bubbles beside it, and a shifted grid the larger ones.
    starts, outward = on_mesh[:_PROBES, None], normals[:_PROBES, None]
    lengths = tolerance * 2 ** rng.uniform(1, 5, (len(starts), 1, 1)) * rng.choice([-1, 1], (len(starts), 1, 1))
    probes = np.clip(
        starts + outward * np.concatenate([np.sign(lengths) * tolerance, lengths], axis=1), box.low, box.high
    )
    on_surface = np.concatenate(
        [model.crossings(probes, tolerance / 50), model.grid_crossings(_GRID, tolerance / 50, rng)]
    )
    to_mesh = distances_to(on_surface, vertices, faces, threads)
    return np.concatenate([on_mesh, on_surface]), np.concatenate([to_surface, to_mesh])
