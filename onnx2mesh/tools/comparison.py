"""Conversion regression: how far apart are two surfaces?"""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from typing_extensions import Unpack

from ..base.arrays import Array
from ..base.options import Options
from ..base.reports import Comparison
from ..base.run import running
from ..base.settings import DEFAULT_TOLERANCE, Settings, require_positive
from ..frontend import NotPiecewiseLinear
from ..mesh import Mesh, read_mesh
from ..mesh.mesh import as_mesh, has_mesh_arrays
from ..mesh.sampling import contains, distances_to, sample_points, vertex_normals
from ..mesh.topology import bounding_box
from ..meshing.distances import steps_to_surface
from ..meshing.pipeline import extract
from ..sources.network import Source, load, surface_of
from ..sources.surface import Surface
from .checking import is_mesh

_MATCHED_POINTS = 2048  # an optimal matching costs the cube of this


@dataclass(frozen=True, eq=False)
class Shape:
    """A mesh and, if that is only within a tolerance of a model, the model's own surface to correct it by."""

    mesh: Mesh
    surface: Surface | None = None

    @classmethod
    def of(cls, source: Any, options: Options) -> Shape:
        if is_mesh(source):
            return cls(as_mesh(source) if has_mesh_arrays(source) else read_mesh(source))
        network, settings = load(source), Settings(**options)
        try:
            mesh = extract(network, **options)
        except NotPiecewiseLinear as refusal:
            if settings.method or settings.certify or refusal.is_quantised:
                raise
            mesh = extract(network, **(options | Options(method="adaptive", tolerance=DEFAULT_TOLERANCE, weld=None)))
        if "tolerance" not in mesh.report or "transform" in mesh.report:
            return cls(mesh)
        return cls(mesh, surface_of(network, settings))

    def points(self, samples: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Samples and then vertices, since the farthest point is often a corner, or on a speck that no sample
        hits. Then their normals, and how far each may be from the true surface."""
        vertices, faces = self.mesh.vertices, self.mesh.faces
        points, normals = (
            np.concatenate(pair)
            for pair in zip(sample_points(vertices, faces, samples, rng), (vertices, vertex_normals(vertices, faces)))
        )
        if self.surface is None:
            return points, normals, np.zeros(len(points))
        steps = self._steps_to_surface(points, normals)
        is_found = np.isfinite(steps) & ~self.surface.box.is_on_wall(points)
        return (
            points + np.where(is_found, steps, 0)[:, None] * normals,
            normals,
            ~is_found * self.mesh.report["tolerance"],
        )

    def distances(self, points: Array, normals: Array) -> Array:
        """Near a model's surface, they are taken from its field, which is far closer than the mesh."""
        to_mesh = distances_to(points, self.mesh.vertices, self.mesh.faces)
        if self.surface is None:
            return to_mesh
        slack, steps = self.mesh.report["tolerance"], np.full(len(points), np.inf)
        near = to_mesh < 2 * slack
        steps[near] = np.abs(self._steps_to_surface(points[near], normals[near]))
        return np.where(near, np.where(steps < to_mesh + slack, steps, np.maximum(to_mesh - slack, 0)), to_mesh)

    def _steps_to_surface(self, points: Array, normals: Array) -> Array:
        assert self.surface is not None
        return steps_to_surface(
            self.surface, points, normals, 4 * self.mesh.report["tolerance"], 1e-7 * self.surface.box.size
        )


def compare(
    a: Source | Mesh, b: Source | Mesh, *, threshold: float = 0.005, samples: int = 100_000, **options: Unpack[Options]
) -> Comparison:
    """The distances between two surfaces, each a mesh or a model; docs/toolkit.md defines them.

    Models are meshed with `options`, as by `extract`, and smooth ones adaptively. `threshold` is the F-score's.
    """
    require_positive(threshold=threshold, samples=samples)
    with running(Settings.of(options).threads):
        return compare_shapes(Shape.of(a, options), Shape.of(b, options), threshold, samples)


def compare_shapes(a: Shape, b: Shape, threshold: float, samples: int) -> Comparison:
    rng, gaps, farthest = np.random.default_rng(0), [], 0.0
    with ThreadPoolExecutor(1) as pool:
        matching = pool.submit(_earth_movers_distance, a.mesh, b.mesh)  # it has no threads of its own
        for own, other in ((a, b), (b, a)):
            points, normals, doubt = own.points(samples, rng)
            distances = np.maximum(other.distances(points, normals) - doubt, 0)
            gaps.append(distances[:samples])
            farthest = max(farthest, float(distances.max()))
        overlap = _intersection_over_union([a.mesh, b.mesh], 2 ** int(np.ceil(np.log2(2 * samples))))
    precision, recall = (float((gap <= threshold).mean()) for gap in gaps)
    return {
        "chamfer": float((gaps[0].mean() + gaps[1].mean()) / 2),
        "hausdorff": farthest,
        "emd": matching.result(),
        "iou": overlap,
        "f_score": 2 * precision * recall / (precision + recall) if precision + recall else 0.0,
        "threshold": threshold,
    }


def _earth_movers_distance(a: Mesh, b: Mesh) -> float:
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    rng = np.random.default_rng(1)
    ours, theirs = (sample_points(mesh.vertices, mesh.faces, _MATCHED_POINTS, rng)[0] for mesh in (a, b))
    costs = cdist(ours, theirs)
    # Taking a number from a whole column keeps the best matching. Where the shapes lie apart, this makes it
    # several times quicker to find.
    reduced = costs - costs.min(axis=1, keepdims=True)
    return float(costs[linear_sum_assignment(reduced - reduced.min(axis=0))].mean())


def _intersection_over_union(meshes: list[Mesh], samples: int) -> float | None:
    points = bounding_box(np.concatenate([mesh.vertices for mesh in meshes])).spread(samples)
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
