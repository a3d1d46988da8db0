"""What a face's corner has that its vertex does not: a place in the texture, and its side of a crease."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array, distinct_rows, unit
from .geometry import Geometry


def split_vertices(faces: Array, *of_corners: Array) -> tuple[Array, Array]:
    """A vertex for each set of corners that agree in all the [faces, 3, k] arrays: one of each one's corners, and the
    faces in their terms."""
    rows = np.concatenate([faces[..., None], *of_corners], axis=2, dtype=float)
    corners, places = distinct_rows(rows.reshape(-1, rows.shape[2]))
    return corners, places.reshape(-1, 3)


def corner_tangents(geometry: Geometry) -> Array:
    """[faces, 3, 4], as in glTF: the direction in which u grows, and the sign that makes its cross product with the
    normal the one in which v does."""
    uv, normals = geometry.uv, geometry.corner_normals
    assert uv is not None and normals is not None
    corners = geometry.vertices[geometry.faces]
    (first, second), (u, v) = (corners[:, 1:] - corners[:, :1]).swapaxes(0, 1), (uv[:, 1:] - uv[:, :1]).T
    signs = np.where(u[0] * v[1] < u[1] * v[0], -1.0, 1.0)[:, None]
    of_faces = signs * (first * v[1, :, None] - second * v[0, :, None])
    signs = np.repeat(signs[:, None], 3, axis=1)
    places = split_vertices(geometry.faces, uv, normals, signs)[1]
    sums = np.stack([np.bincount(places.ravel(), np.repeat(column, 3)) for column in of_faces.T], axis=1)[places]
    across = unit(np.cross(normals, unit(sums)))
    # A face with no area in the texture has no direction of its own.
    spare = unit(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=2)]))
    across = np.where((across * across).sum(axis=2, keepdims=True) > 0.5, across, spare)
    return np.concatenate([unit(np.cross(across, normals)), signs], axis=2)


def polygon_normals(geometry: Geometry) -> tuple[Array, Array]:
    """The distinct normals, and the number of the one that each corner of each polygon has."""
    assert geometry.corner_normals is not None
    corners, places = split_vertices(geometry.faces, geometry.corner_normals)
    normals, polygons = geometry.corner_normals.reshape(-1, 3)[corners], geometry.cells
    if polygons is None:
        return normals, places.ravel()
    # Of its vertex's normals, a corner takes the nearest to its polygon's own.
    sizes, points = np.diff(polygons.starts), geometry.vertices[polygons.corners]
    points = points - np.repeat(points[polygons.starts[:-1]], sizes, axis=0)
    own = np.repeat(np.add.reduceat(np.cross(points, np.roll(points, -1, axis=0)), polygons.starts[:-1]), sizes, axis=0)
    owners = geometry.faces.ravel()[corners]
    order, counts = np.argsort(owners, kind="stable"), np.bincount(owners, minlength=len(geometry.vertices))
    first = (np.cumsum(counts) - counts)[polygons.corners]
    best = order[first]
    for rank in range(1, counts.max()):
        rows = np.flatnonzero(counts[polygons.corners] > rank)
        other = order[first[rows] + rank]
        is_nearer = ((normals[other] - normals[best[rows]]) * own[rows]).sum(axis=1) > 0
        best[rows[is_nearer]] = other[is_nearer]
    return normals, best
