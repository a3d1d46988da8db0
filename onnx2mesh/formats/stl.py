"""STL: written as binary, and read as binary or text."""

from __future__ import annotations

import re

import numpy as np

from ..base.arrays import Array
from .geometry import Chunks, Geometry, from_polygons, in_chunks
from .text import as_utf8

_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attributes", "<u2")])


def write(geometry: Geometry) -> Chunks:
    def facets(rows: Array) -> bytes:
        records = np.zeros(len(rows), _FACET)
        corners = records["corners"] = geometry.vertices[rows]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        records["normal"] = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        return records.tobytes()

    header = b"onnx2mesh".ljust(80) + len(geometry.faces).to_bytes(4, "little")
    return [lambda: header, *in_chunks(facets, geometry.faces)]


def read(data: bytes) -> Geometry:
    # A binary file may start with "solid" too, so its size tells. Text read as a count gives a huge one.
    count = int.from_bytes(data[80:84], "little")
    spare = len(data) - 84 - count * _FACET.itemsize
    if count and spare >= 0 and (spare < _FACET.itemsize or not re.match(rb"(?i)\s*solid", as_utf8(data[:80]))):
        points = np.frombuffer(data, _FACET, count, 84)["corners"]
    elif re.match(rb"(?is)\s*solid.*?\s(facet|endsolid)", text := as_utf8(data)):
        facets = b" ".join(re.findall(rb"(?is)outer\s+loop(.*?)endloop", text))
        points = np.array(re.sub(rb"(?i)vertex", b" ", facets).split(), float)
        if b"endsolid" not in text.lower() or points.size % 9:
            raise ValueError("it is cut short")
    else:
        raise ValueError(f"its header promises {count:,} triangles, which is not what it holds")
    corners = np.arange(points.size // 3)
    return from_polygons(points, np.full(len(corners) // 3, 3), corners)
