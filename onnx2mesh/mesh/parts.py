"""A mesh's components, and choosing among its faces."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..formats import Polygons
from ..formats.geometry import AnyGeometry, with_corners


def linked_groups(count: int, first: Array, second: Array) -> Array:
    """A label for each of `count` items, shared by those that the pairs link."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(first), bool), (first.astype(np.int32), second.astype(np.int32))), (count, count))
    return np.asarray(connected_components(links, directed=False)[1])


def component_of_faces(vertices: Array, faces: Array) -> Array:
    groups = linked_groups(len(vertices), faces[:, :2].ravel(), faces[:, 1:].ravel())
    return np.unique(groups[faces[:, 0]], return_inverse=True)[1]


def only_faces(geometry: AnyGeometry, kept: Array) -> AnyGeometry:
    """Without the vertices that are then unused. Polygons go with them, so `kept` must not split a component."""
    faces, used = geometry.faces if kept.all() else geometry.faces[kept], np.zeros(len(geometry.vertices), bool)
    used[faces] = True
    if used.all() and kept.all():
        return geometry
    place, polygons = (np.cumsum(used) - 1).astype(np.int32), geometry.cells
    if polygons is not None:
        sizes = np.diff(polygons.starts)[used[polygons.corners[polygons.starts[:-1]]]]
        polygons = Polygons(
            np.r_[0, np.cumsum(sizes)].astype(np.int32), place[polygons.corners[used[polygons.corners]]]
        )
    colors, normals = (None if rows is None else rows[used] for rows in (geometry.colors, geometry.normals))
    return replace(
        with_corners(geometry, kept),
        vertices=geometry.vertices[used],
        faces=place[faces],
        cells=polygons,
        colors=colors,
        normals=normals,
    )
