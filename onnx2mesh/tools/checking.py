"""Is a mesh still a model's surface?"""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import UsageError
from ..base.settings import Settings, require_positive, thread_count
from ..cpu import kernel_layers, native, native_net, runner, simd_level
from ..formats import EXTENSIONS
from ..frontend import ModelSource, NotPiecewiseLinear
from ..frontend.network import Network, binder_of, box_of, load
from ..mesh import Mesh, read_mesh
from ..mesh.mesh import geometry_of
from ..mesh.placement import Z_TO_Y_UP, has_y_up, world_matrix
from ..mesh.sampling import distances_to, sample_points
from ..mesh.topology import topology_of
from ..meshing.distances import distances_along, farthest
from ..meshing.sampled import SampledModel
from ..meshing.surface import Surface
from ..seeds.lines import bisect


def is_mesh(surface: object) -> bool:
    return isinstance(surface, Mesh) or (
        isinstance(surface, str | os.PathLike) and Path(surface).suffix.lower() in EXTENSIONS
    )


def check(
    model: ModelSource | Network, mesh: Any, *, tolerance: float | None = None, samples: int = 5000, **options: Any
) -> dict[str, Any]:
    """Whether a mesh, or a mesh file, is the model's surface: `ok`, and `failures` to say why not.

    The model is only evaluated, never meshed, so this is independent of the marching and works for
    smooth models too. `tolerance` defaults to 1e-5 of the box's size; `options` are those of `extract`.
    """
    Settings.check_names(options)
    require_positive(tolerance=tolerance, samples=samples)
    if not is_mesh(mesh):
        raise UsageError(f"The second argument must be a mesh: one of {' '.join(EXTENSIONS)}.")
    settings, network, rng = Settings(**options), load(model), np.random.default_rng(0)
    vertices, faces, rounding = _in_model_space(mesh, settings)
    surface = _surface_of(network, settings)
    box, excess, tolerance = surface.box, surface.excess, tolerance or 1e-5 * surface.box.size

    points, normals = sample_points(vertices, faces, samples, rng)
    # A cap lies on a wall, and is right wherever the solid is behind it.
    is_cap = (np.minimum(np.abs(points - box.low), np.abs(points - box.high)) <= tolerance).any(axis=1)
    is_cap[is_cap] = excess(points[is_cap] - 2 * tolerance * normals[is_cap]) <= 0
    points, normals, reach = points[~is_cap], normals[~is_cap], max(box.size / 16, tolerance)
    to_model = distances_along(excess, points, normals, reach, finest=tolerance / 64)
    _look_around(surface, points, normals, to_model, tolerance)
    to_mesh = distances_to(_surface_points(surface, samples, rng), vertices, faces)

    # Rounded coordinates are put back on the walls, so that a rim there is not taken for a hole.
    for wall in (box.low, box.high):
        vertices = np.where(np.abs(vertices - wall) <= 1e-6 * np.abs(wall) + rounding, wall, vertices)
    found = topology_of(vertices, faces, box)
    failures = list(found.faults)
    if (off := to_model > tolerance).any():
        failures.append(f"{off.sum()} of {len(to_model)} mesh points are off the model's surface, or face inward")
    if (
        off.sum() > len(off) / 2
        and (distances_along(excess, points[off], -normals[off], tolerance, tolerance / 2) <= tolerance).mean() > 0.9
    ):
        failures.append(
            f"the mesh is inside out, since the solid is {surface.side.describe(surface.level)}; "
            f"if it is the other side, give --inside {surface.side.other}"
        )
    if missed := int((to_mesh > tolerance).sum()):
        failures.append(f"{missed} of {len(to_mesh)} points of the model's surface are not on the mesh")
    return {
        "ok": not failures,
        "failures": failures,
        "watertight": found.facts["watertight"],
        "solid": surface.side.describe(surface.level),
        "mesh_to_model": float(np.minimum(to_model, 2 * reach).max(initial=0)),
        "model_to_mesh": float(to_mesh.max(initial=0)),
        "tolerance": tolerance,
    }


def _look_around(surface: Surface, points: Array, normals: Array, distances: Array, tolerance: float) -> None:
    """Shortens the distances of a few points whose normal passes the surface by, as near an edge or on a cap's rim."""
    rows = np.flatnonzero(distances > tolerance)
    if not 0 < len(rows) <= len(points) / 5:
        return
    ahead, behind = (surface.excess(points[rows] + step * normals[rows]) for step in (tolerance, -tolerance))
    gaps = np.minimum(np.abs(points[rows] - surface.box.low), np.abs(points[rows] - surface.box.high))
    rows = rows[(ahead >= behind) | (gaps.min(axis=1) <= tolerance)]
    if len(rows):
        distances[rows] = np.minimum(
            distances[rows], farthest(surface.excess, points[rows], normals[rows], tolerance, 1.1 * tolerance)
        )


def _in_model_space(source: Any, settings: Settings) -> tuple[Array, Array, float]:
    """Vertices and faces, and how far float32 in world space may have moved them."""
    geometry, matrix = geometry_of(source if isinstance(source, Mesh) else read_mesh(source)), world_matrix(settings)
    if settings.up == "z" and not isinstance(source, Mesh) and has_y_up(source):
        geometry = geometry.transformed(Z_TO_Y_UP.T)
    if matrix is None:
        return geometry.vertices, geometry.faces, 0
    inverse = np.linalg.inv(matrix)
    rounding = 2.0**-23 * np.abs(geometry.vertices).max() * np.abs(inverse[:3, :3]).sum(axis=1).max()
    geometry = geometry.transformed(inverse)
    return geometry.vertices, geometry.faces, min(rounding, 1e-4 * np.ptp(geometry.vertices))


def _surface_of(network: Network, settings: Settings) -> Surface:
    """In float64 if the model can be lowered, else as onnxruntime runs it."""
    binder, box, threads = (
        binder_of(network, settings),
        box_of(network, settings.bounds),
        thread_count(settings.threads),
    )
    try:
        field = binder.field(box)
    except NotPiecewiseLinear:
        return SampledModel(binder, box, replace(settings, device="cpu"), threads).surface
    kernel = native.Problem(native_net(kernel_layers(field)), box.bounds, simd_level())
    level = field.head.default_level if settings.level is None else float(settings.level)

    def output(points: Array) -> Array:
        return field.head.apply(native.values_at(runner(threads), kernel, np.ascontiguousarray(points)))

    return Surface(output, box, level, binder.side(lambda points: output(points) - level))


def _surface_points(surface: Surface, count: int, rng: np.random.Generator) -> Array:
    cloud = surface.box.at(rng.random((20 * count, 3)))
    is_outside = surface.excess(cloud) > 0
    if is_outside.all() or not is_outside.any():
        return np.empty((0, 3))
    pairs = np.stack([rng.choice(cloud[~is_outside], count), rng.choice(cloud[is_outside], count)], axis=1)
    return bisect(surface.excess, pairs, 36).mean(axis=1)
