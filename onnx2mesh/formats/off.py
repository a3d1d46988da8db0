"""Reads OFF, whose header may announce normals, colours and texture coordinates after each vertex."""

from __future__ import annotations

import re

import numpy as np

from .geometry import Geometry, from_polygons
from .text import decoded


def read(data: bytes) -> Geometry:
    text = re.sub(r"#.*", "", decoded(data))
    # ModelNet's files have the counts on the keyword's line, with no space.
    keyword = re.match(r"\s*((?:ST)?C?N?OFF)?", text, re.IGNORECASE)
    rows = [words for line in text[keyword.end() if keyword else 0 :].splitlines() if (words := line.split())]
    vertex_count, face_count = map(int, rows[0][:2])
    if min(vertex_count, face_count) < 0 or len(rows) < 1 + vertex_count + face_count:
        raise ValueError("it has fewer lines than its header says")
    vertices = np.array([row[:3] for row in rows[1 : 1 + vertex_count]], float).reshape(vertex_count, 3)
    faces = rows[1 + vertex_count : 1 + vertex_count + face_count]
    sizes = np.array([row[0] for row in faces], int)
    corners = np.array([word for row, size in zip(faces, sizes) for word in row[1 : 1 + size]], float)
    if len(corners) != sizes.sum() or (sizes < 0).any():
        raise ValueError("a face has fewer corners than it says")
    return from_polygons(vertices, sizes, corners)
