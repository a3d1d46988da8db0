"""Wavefront OBJ, with the usual extension for colours: three more numbers after a vertex."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..cpu import native
from .geometry import Chunks, Geometry, from_polygons, in_chunks, lines
from .text import as_utf8


def write(geometry: Geometry) -> Chunks:
    if geometry.colors is None:
        chunks = lines("v % % %\n", geometry.vertices)
    else:
        chunks = lines("v % % % ~ ~ ~\n", np.hstack([geometry.vertices, geometry.colors.round(4)]))
    if geometry.normals is not None:
        chunks += lines("vn ~ ~ ~\n", geometry.normals)
    faces = geometry.polygons
    return chunks + in_chunks(
        partial(native.obj_faces, faces.corners, geometry.normals is not None), faces.starts, overlap=1
    )


def read(data: bytes) -> Geometry:
    points, colors, normals, starts, corners = native.parse_obj(as_utf8(data))
    colors = colors / 255 if colors.max(initial=0) > 2 else colors
    return from_polygons(points, np.diff(starts), corners, colors, normals)
