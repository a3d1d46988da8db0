"""Fills a solid's voids, for printing."""

from __future__ import annotations

import numpy as np

from ..base.errors import Error
from ..formats.geometry import AnyGeometry
from .parts import component_of_faces, only_faces
from .sampling import area_vectors, winding_numbers
from .topology import rim_edges


def without_cavities(geometry: AnyGeometry) -> AnyGeometry:
    """Drops each closed shell that faces inward, and whatever lies within one. The rest is untouched."""
    vertices, faces = geometry.vertices, geometry.faces
    part, vectors = component_of_faces(vertices, faces), area_vectors(vertices, faces)
    areas = np.linalg.norm(vectors, axis=1)
    by_size = np.lexsort((-areas, part))
    largest = by_size[np.unique(part[by_size], return_index=True)[1]]
    anchors = vertices[faces[largest]].mean(axis=1)
    volumes = np.bincount(part, ((vertices[faces[:, 0]] - anchors[part]) * vectors).sum(axis=1))

    has_rim = np.isin(faces[:, 0], rim_edges(faces))
    is_void = (volumes < 0) & (np.bincount(part, has_rim) == 0)
    if not is_void.any():
        return geometry
    kept = ~is_void & (winding_numbers(anchors, vertices, faces[is_void[part]]) == 0)
    if not kept.any():
        raise Error(
            "--fill-cavities leaves nothing: every shell encloses a void.\n"
            "If the solid fills the box, add --cap. If the mesh is inside out, change --inside."
        )
    return only_faces(geometry, kept[part])
