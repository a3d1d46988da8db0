"""Points on a triangle mesh, and distances to one."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error
from ..cpu import native, runner
from .topology import for_kernel, topology_of

_CREASE_DEGREES = 35


def area_vectors(vertices: Array, faces: Array) -> Array:
    a, b, c = (vertices.take(faces[:, corner], axis=0) for corner in range(3))
    return np.cross(b - a, c - a) / 2


def face_areas(vertices: Array, faces: Array) -> Array:
    return native.face_areas(runner(), *for_kernel(vertices, faces))


def sample_points(vertices: Array, faces: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Points spread evenly by area, and the unit normals there."""
    total = np.cumsum(face_areas(vertices, faces))
    if not total[-1] > 0:
        raise Error("The mesh has no area.")
    picks = rng.permutation(np.searchsorted(total, (np.arange(count) + rng.random(count)) / count * total[-1]))
    points = np.einsum("nk,nkd->nd", rng.dirichlet(np.ones(3), count), vertices[faces[picks]])
    vectors = area_vectors(vertices, faces[picks])
    return points, vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)


def distances_to(points: Array, vertices: Array, faces: Array) -> Array:
    return native.distances_to(runner(), np.ascontiguousarray(points, float), *for_kernel(vertices, faces))


def vertex_normals(vertices: Array, faces: Array) -> Array:
    """The faces' normals, weighted by their angles at each vertex."""
    return native.vertex_normals(runner(), *for_kernel(vertices, faces))


def corner_normals(vertices: Array, faces: Array) -> Array:
    """[faces, 3, 3]: as `vertex_normals`, but each side of a crease has its own."""
    return native.corner_normals(runner(), *for_kernel(vertices, faces), float(np.cos(np.radians(_CREASE_DEGREES))))


def winding_numbers(points: Array, vertices: Array, faces: Array) -> Array:
    """Of a closed mesh."""
    return native.winding_numbers(runner(), np.ascontiguousarray(points, float), *for_kernel(vertices, faces))


def contains(points: Array, vertices: Array, faces: Array) -> Array:
    """By winding number, which also gives an open mesh a sensible inside."""
    if topology_of(vertices, faces, None).facts["watertight"]:
        return np.asarray(winding_numbers(points, vertices, faces) != 0)
    import igl

    center = vertices.mean(axis=0)  # it works in float32
    return np.abs(igl.fast_winding_number(vertices - center, faces.astype(np.int64), points - center)) > 0.5
