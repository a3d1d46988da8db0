"""Conversion regression: is a mesh still a model's surface, and how far apart are two surfaces?"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import UsageError
from ..base.settings import Settings
from ..frontend import ModelSource, NotPiecewiseLinear
from ..frontend.network import Network, binder_of, box_of, load
from ..mesh import EXTENSIONS, Mesh, read_mesh
from ..mesh.sampling import contains, distances_to, sample_points
from ..mesh.topology import bounding_box, topology_of
from ..meshing.pipeline import extract
from ..meshing.sampled import distances_along, level_and_side
from ..seeds.lines import bisect

Surface = ModelSource | Network | Mesh

_MATCHED_POINTS = 2048  # an optimal matching costs the cube of this


def _is_mesh(surface: Surface) -> bool:
    return isinstance(surface, Mesh) or (
        isinstance(surface, str | os.PathLike) and Path(surface).suffix.lower() in EXTENSIONS
    )


def as_mesh(surface: Any, options: Mapping[str, Any]) -> Mesh:
    if isinstance(surface, Mesh):
        return surface
    return read_mesh(surface) if _is_mesh(surface) else extract(surface, **options)


def _require_positive(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not 0 < value < np.inf:
            raise UsageError(f"--{name} must be a positive number.")


def compare(
    a: Surface, b: Surface, *, threshold: float = 0.005, samples: int = 100_000, **options: Any
) -> dict[str, Any]:
    """The distances between two surfaces, each a mesh or a model; docs/toolkit.md defines them.

    Models are meshed with `options`, as by `extract`. `threshold` is the F-score's.
    """
    Settings.check_names(options)
    _require_positive(threshold=threshold, samples=samples)
    meshes = [as_mesh(surface, options) for surface in (a, b)]
    rng = np.random.default_rng(0)
    points = [sample_points(mesh.vertices, mesh.faces, samples, rng)[0] for mesh in meshes]
    gaps, farthest = [], 0.0
    for own, mesh, other in zip(points, meshes, meshes[::-1]):
        # Vertices too, since the farthest point is often a corner, or on a speck that no sample hits.
        distances = distances_to(np.concatenate([own, mesh.vertices]), other.vertices, other.faces)
        gaps.append(distances[:samples])
        farthest = max(farthest, float(distances.max()))
    precision, recall = (float((gap <= threshold).mean()) for gap in gaps)
    return {
        "chamfer": float((gaps[0].mean() + gaps[1].mean()) / 2),
        "hausdorff": farthest,
        "emd": _earth_movers_distance(meshes[0], meshes[1], rng),
        "iou": _intersection_over_union(meshes, 2 * samples, rng),
        "f_score": 2 * precision * recall / (precision + recall) if precision + recall else 0.0,
        "threshold": threshold,
    }


def _earth_movers_distance(a: Mesh, b: Mesh, rng: np.random.Generator) -> float:
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    costs = cdist(*(sample_points(mesh.vertices, mesh.faces, _MATCHED_POINTS, rng)[0] for mesh in (a, b)))
    return float(costs[linear_sum_assignment(costs)].mean())


def _intersection_over_union(meshes: list[Mesh], samples: int, rng: np.random.Generator) -> float | None:
    from scipy.stats import qmc

    box = bounding_box(np.concatenate([mesh.vertices for mesh in meshes]))
    points = box.at(qmc.Sobol(3, seed=rng).random_base2(int(np.ceil(np.log2(samples)))))
    a, b = (contains(points, mesh.vertices, mesh.faces) for mesh in meshes)
    return float((a & b).sum() / (a | b).sum()) if (a | b).any() else None


LIMITS = {
    "max_chamfer": "chamfer",
    "max_hausdorff": "hausdorff",
    "max_emd": "emd",
    "min_iou": "iou",
    "min_f_score": "f_score",
}


def exceeded(metrics: Mapping[str, Any], limits: Mapping[str, float | None]) -> list[str]:
    """A line for each limit, such as `max_chamfer`, that the result of `compare` breaks."""
    lines = []
    for name, limit in limits.items():
        value, is_most = metrics[LIMITS[name]], name.startswith("max")
        if limit is not None and (value is None or not (value <= limit if is_most else value >= limit)):
            shown = "undefined" if value is None else f"{value:.6g}"
            lines.append(f"{LIMITS[name]} is {shown}, and may be at {'most' if is_most else 'least'} {limit:g}")
    return lines


def check(
    model: ModelSource | Network, mesh: Any, *, tolerance: float | None = None, samples: int = 5000, **options: Any
) -> dict[str, Any]:
    """Whether a mesh, or a mesh file, is the model's surface: `ok`, and `failures` to say why not.

    The model is only evaluated, never meshed, so this is independent of the marching and works for
    smooth models too. `tolerance` defaults to 1e-5 of the box's size; `options` are those of `extract`.
    """
    Settings.check_names(options)
    _require_positive(tolerance=tolerance, samples=samples)
    if not _is_mesh(mesh):
        raise UsageError(f"The second argument must be a mesh: one of {' '.join(EXTENSIONS)}.")
    settings, network, mesh = Settings(**options), load(model), as_mesh(mesh, {})
    box, rng = box_of(network, settings.bounds), np.random.default_rng(0)
    excess, tolerance = _excess(network, box, settings), tolerance or 1e-5 * box.size

    points, normals = sample_points(mesh.vertices, mesh.faces, samples, rng)
    # A cap lies on a wall, and is right wherever the solid is behind it.
    is_cap = (np.minimum(np.abs(points - box.low), np.abs(points - box.high)) <= tolerance).any(axis=1)
    is_cap &= excess(points - 2 * tolerance * normals) <= 0
    reach = max(box.size / 16, tolerance)
    to_model = distances_along(excess, points[~is_cap], normals[~is_cap], reach, finest=tolerance / 64)
    to_mesh = distances_to(_surface_points(excess, box, samples, rng), mesh.vertices, mesh.faces)

    # Rounded coordinates are put back on the walls, so that a rim there is not taken for a hole.
    snapped = mesh.vertices
    for wall in (box.low, box.high):
        snapped = np.where(np.abs(snapped - wall) <= 1e-6 * np.abs(wall), wall, snapped)
    found = topology_of(snapped, mesh.faces, box)
    failures = list(found.faults)
    if off := int((to_model > tolerance).sum()):
        failures.append(f"{off} of {len(to_model)} mesh points are off the model's surface, or face inward")
    if missed := int((to_mesh > tolerance).sum()):
        failures.append(f"{missed} of {len(to_mesh)} points of the model's surface are not on the mesh")
    return {
        "ok": not failures,
        "failures": failures,
        "watertight": found.facts["watertight"],
        "mesh_to_model": float(np.minimum(to_model, 2 * reach).max(initial=0)),
        "model_to_mesh": float(to_mesh.max(initial=0)),
        "tolerance": tolerance,
    }


def _excess(network: Network, box: Box, settings: Settings) -> Callable[[Array], Array]:
    """Positive outside the solid: in float64 if the model can be lowered, else as onnxruntime runs it."""
    binder = binder_of(network, settings)
    try:
        field = binder.field(box)
    except NotPiecewiseLinear:
        evaluate, default_level = binder.__call__, 0.5 * binder.ends_in_sigmoid
    else:
        evaluate, default_level = field.__call__, field.head.default_level
    level, inside = level_and_side(evaluate, default_level, box, settings)
    return lambda points: (evaluate(points) - level) * (1 if inside == "negative" else -1)


def _surface_points(excess: Callable[[Array], Array], box: Box, count: int, rng: np.random.Generator) -> Array:
    cloud = box.at(rng.random((20 * count, 3)))
    is_outside = excess(cloud) > 0
    if is_outside.all() or not is_outside.any():
        return np.empty((0, 3))
    pairs = np.stack([rng.choice(cloud[~is_outside], count), rng.choice(cloud[is_outside], count)], axis=1)
    return bisect(excess, pairs, 36).mean(axis=1)
