"""Reads OFF, whose header may announce normals, colours and texture coordinates after each vertex."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from .geometry import Geometry, Unsupported, from_polygons
from .text import decoded


def read(data: bytes) -> Geometry:
    text = re.sub(r"#.*", "", decoded(data))
    # ModelNet's files have the counts on the keyword's line, with no space.
    keyword = re.match(r"\s*((?:ST)?C?N?OFF)?", text, re.IGNORECASE)
    if unread := re.match(r"\s*(\w*(4|4n)OFF|\w*nOFF|\w*OFF\s+BINARY)\b", text):
        raise Unsupported(f"it is {unread[1]}; save it as plain OFF")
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
    geometry, letters = from_polygons(vertices, sizes, corners), ((keyword and keyword[1]) or "").upper()
    first = 6 if "N" in letters else 3
    has_normals = "N" in letters and all(len(row) >= 6 for row in rows[1 : 1 + vertex_count])
    normals = np.array([row[3:6] for row in rows[1 : 1 + vertex_count]], float) if has_normals else None
    colors = _colors_in([row[first : first + 3] for row in rows[1 : 1 + vertex_count]]) if "C" in letters else None
    if (
        colors is None
        and (of_faces := _colors_in([row[1 + size : 4 + size] for row, size in zip(faces, sizes)])) is not None
    ):
        colors = np.zeros((vertex_count, 3))
        np.add.at(colors, corners.astype(int), np.repeat(of_faces, sizes, axis=0))
        colors /= np.maximum(np.bincount(corners.astype(int), minlength=vertex_count), 1)[:, None]
    return replace(geometry, colors=colors, normals=normals)


def _colors_in(rows: list[list[str]]) -> Array | None:
    """From 0 to 1, or to 255. A single number is a place in a colour map that the file does not hold."""
    if not rows or any(len(row) < 3 for row in rows):
        return None
    colors = np.array(rows, float)
    return np.asarray(np.clip(colors / 255 if colors.max() > 1 else colors, 0, 1))
