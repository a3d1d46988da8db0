"""Points on a triangle mesh, and distances to one."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error


def area_vectors(vertices: Array, faces: Array) -> Array:
    a, b, c = (vertices[faces[:, corner]] for corner in range(3))
    return np.cross(b - a, c - a) / 2


def sample_points(vertices: Array, faces: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Points spread evenly by area, and the unit normals there."""
    vectors = area_vectors(vertices, faces)
    areas = np.linalg.norm(vectors, axis=1)
    total = np.cumsum(areas)
    if not total[-1] > 0:
        raise Error("The mesh has no area.")
    picks = rng.permutation(np.searchsorted(total, (np.arange(count) + rng.random(count)) / count * total[-1]))
    points = np.einsum("nk,nkd->nd", rng.dirichlet(np.ones(3), count), vertices[faces[picks]])
    return points, vectors[picks] / areas[picks, None]


def distances_to(points: Array, vertices: Array, faces: Array) -> Array:
    import igl

    return np.sqrt(igl.point_mesh_squared_distance(points, vertices, faces.astype(np.int64))[0])


def contains(points: Array, vertices: Array, faces: Array) -> Array:
    """By winding number, which also gives an open mesh a sensible inside."""
    import igl

    center = vertices.mean(axis=0)  # it works in float32
    return np.abs(igl.fast_winding_number(vertices - center, faces.astype(np.int64), points - center)) > 0.5
