"""Is a mesh still a model's surface?"""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
from typing_extensions import Unpack

from ..base.arrays import Array
from ..base.errors import UsageError, log_warnings
from ..base.files import PathLike
from ..base.options import MeshingOptions, SurfaceOptions
from ..base.reports import Verdict
from ..base.run import running
from ..base.settings import Settings, flag_of, require_positive, tolerance_in
from ..cpu import native
from ..formats import EXTENSIONS, transformed
from ..frontend import NotPiecewiseLinear
from ..mesh import Mesh, read_mesh
from ..mesh.mesh import as_mesh, has_mesh_arrays
from ..mesh.placement import upright_in, world_matrix
from ..mesh.reading import MIXED_WINDING
from ..mesh.sampling import distances_to, sample_points, vertex_normals
from ..mesh.topology import rim_edges, topology_of
from ..meshing.advice import require_samplable
from ..meshing.distances import distances_to_surface, steps_to_surface, widest_gaps
from ..meshing.noise import reachable_tolerance
from ..meshing.sampling import sample_finely
from ..sources.network import Source, load, surface_of
from ..sources.surface import Surface

# The surface is searched as the adaptive method would at this tolerance, which finds the same parts as a finer one.
_SEARCH_TOLERANCE = "0.15%"
# Beside a rim, the search for the widest gap overstates it by up to this factor.
_SEARCH_SLACK = 1.15


def is_mesh(surface: object) -> bool:
    return has_mesh_arrays(surface) or (
        isinstance(surface, str | os.PathLike) and Path(surface).suffix.lower() in EXTENSIONS
    )


def check(
    model: Source,
    mesh: Mesh | PathLike,
    *,
    tolerance: float | str | None = None,
    samples: int = 5000,
    **options: Unpack[MeshingOptions],
) -> Verdict:
    """Whether a mesh, or a mesh file, is the model's surface: `ok`, and `failures` to say why not.

    The model is only evaluated, never marched, so this is independent of exact meshing and works for
    smooth models too. `tolerance` defaults to a `Mesh`'s own, or else to 1e-5 of the box's size;
    `options` are those of `extract`.
    """
    settings = Settings.of(options)
    require_positive(samples=samples)
    if not is_mesh(mesh):
        raise UsageError(f"The second argument must be a mesh: one of {' '.join(EXTENSIONS)}.")
    mesh = as_mesh(mesh) if has_mesh_arrays(mesh) else mesh
    meaningful = SurfaceOptions.__optional_keys__ | {"feature_size", "cap"}
    if idle := [flag_of(name) for name, value in options.items() if name not in meaningful and value]:
        log_warnings([f"A check takes the mesh as it is, so {', '.join(idle)} has no effect."])
    with running(settings.threads, settings.progress):
        surface = surface_of(load(model), settings)
        own = mesh.report.get("tolerance") if isinstance(mesh, Mesh) else None
        tolerance = tolerance_in(surface.box.size, (own or "0.001%") if tolerance is None else tolerance)
        try:
            precise = surface if surface.is_masked else surface.in_float64(surface.lowered())
        except NotPiecewiseLinear:
            precise = surface
            require_samplable(surface, "cpu")
        read = mesh if isinstance(mesh, Mesh) else read_mesh(mesh)
        vertices, faces, rounding = _in_model_space(read, mesh, settings)
        # Rounded coordinates are put back on the walls, so that a rim there is not taken for a hole.
        for wall in (surface.box.low, surface.box.high):
            vertices = np.where(np.abs(vertices - wall) <= 1e-6 * np.abs(wall) + rounding, wall, vertices)
        step = reachable_tolerance(surface, tolerance_in(surface.box.size, _SEARCH_TOLERANCE))[0]
        fine = sample_finely(surface, step, Settings(feature_size=settings.feature_size))
        verdict = _verdict(precise, vertices, faces, fine, step, tolerance, samples)
    if read is not mesh and any(warning.startswith(MIXED_WINDING) for warning in read.report["warnings"]):
        verdict.update(
            {"ok": False, "failures": [*verdict["failures"], "the file's faces are not consistently oriented"]}
        )
    return verdict


def _verdict(
    surface: Surface,
    vertices: Array,
    faces: Array,
    fine: native.SampledMesh,
    step: float,
    tolerance: float,
    samples: int,
) -> Verdict:
    box, rng = surface.box, np.random.default_rng(0)
    points, normals = sample_points(vertices, faces, samples, rng)
    is_cap = surface.is_cap(points, normals, 2 * tolerance)
    points, normals, reach = points[~is_cap], normals[~is_cap], max(box.size / 8, 2 * tolerance)
    to_model = np.abs(steps_to_surface(surface, points, normals, reach, tolerance / 256))
    _look_around(surface, points, normals, to_model, tolerance)
    leads = _farthest_from(surface, fine, step, vertices, faces, samples)
    roots = surface.crossings(leads, tolerance / 256)
    to_mesh = distances_to(roots[~np.isnan(roots[:, 0])], vertices, faces)

    found = topology_of(vertices, faces, box, surface.is_masked)
    failures = list(found.faults)
    if surface.is_masked:
        middles = vertices[rim_edges(faces)].mean(axis=1)
        if holes := len(surface.beside(middles[~box.is_on_wall(middles)], 2 * tolerance, is_known=False)[1]):
            failures.append(f"{holes} edges border a hole where the field is known")
    if (off := to_model > tolerance).any():
        failures.append(f"{off.sum()} of {len(to_model)} mesh points are off the model's surface, or face inward")
    if (
        off.sum() > len(off) / 2
        and np.isfinite(steps_to_surface(surface, points[off], -normals[off], tolerance, tolerance / 8)).mean() > 0.9
    ):
        failures.append(
            f"the mesh is inside out, since the solid is {surface.side.describe(surface.level)}; "
            f"if it is the other side, give --inside {surface.side.other}"
        )
    # Even samples pass by a small miss, which the adaptive method's own search climbs to.
    widest = 0.0
    if len(fine) and not off.any():
        widest = float(widest_gaps(surface, vertices, faces, fine, tolerance, np.empty((0, 3)), 1)[2].max(initial=0))
    if widest > _SEARCH_SLACK * tolerance:
        failures.append(f"in one place the mesh and the model's surface are {widest:.3g} apart")
    if missed := int((to_mesh > tolerance).sum()):
        failures.append(f"{missed} of {len(to_mesh)} points of the model's surface are not on the mesh")
    return {
        "ok": not failures,
        "failures": failures,
        "watertight": found.facts["watertight"],
        "solid": surface.side.describe(surface.level),
        "mesh_to_model": float(np.minimum(to_model, reach).max(initial=widest * (widest > _SEARCH_SLACK * tolerance))),
        "model_to_mesh": float(to_mesh.max(initial=0)),
        "tolerance": tolerance,
    }


def _look_around(surface: Surface, points: Array, normals: Array, distances: Array, tolerance: float) -> None:
    """Shortens the distances of a few points whose normal passes the surface by, as near an edge or on a cap's rim."""
    rows = np.flatnonzero(distances > tolerance)
    if not 0 < len(rows) <= len(points) / 5:
        return
    ahead, behind = (surface.excess(points[rows] + step * normals[rows]) for step in (tolerance, -tolerance))
    rows = rows[(ahead >= behind) | surface.box.is_on_wall(points[rows], tolerance)]
    if len(rows):
        distances[rows] = np.minimum(
            distances[rows], distances_to_surface(surface, points[rows], normals[rows], tolerance, 1.1 * tolerance)
        )


def _in_model_space(geometry: Mesh, source: Mesh | PathLike, settings: Settings) -> tuple[Array, Array, float]:
    """Vertices and faces, and how far float32 in world space may have moved them."""
    matrix = world_matrix(settings)
    if not isinstance(source, Mesh) and (turn := upright_in(source, settings.up)) is not None:
        geometry = transformed(geometry, turn.T)
    if matrix is None:
        return geometry.vertices, geometry.faces, 0
    inverse = np.linalg.inv(matrix)
    rounding = 2.0**-23 * np.abs(geometry.vertices).max() * np.abs(inverse[:3, :3]).sum(axis=1).max()
    geometry = transformed(geometry, inverse)
    return geometry.vertices, geometry.faces, min(rounding, 1e-4 * np.ptp(geometry.vertices))


def _farthest_from(
    surface: Surface, fine: native.SampledMesh, step: float, vertices: Array, faces: Array, count: int
) -> Array:
    """Short segments across the model's surface: half of them where it is farthest from the mesh, and half anywhere."""
    points, triangles = fine.arrays()
    if not len(points):
        return np.empty((0, 2, 3))
    ranked = np.argsort(-distances_to(points, vertices, faces), kind="stable")
    chosen = np.r_[ranked[: count // 2], np.random.default_rng(0).permutation(ranked[count // 2 :])[: (count + 1) // 2]]
    across = step / 4 * vertex_normals(points, triangles)[chosen, None] * [[-1], [1]]
    return surface.box.clamped(points[chosen, None] + across)
