"""Nastran bulk data. meshio fails on a negative number that fills its field, and on a file as Gmsh writes it."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from ...base.arrays import Array
from ..geometry import Chunks, Geometry, Unsupported, from_polygons, in_chunks
from ..text import decoded

_CORNERS = {"CTRIA3": 3, "CTRIA6": 3, "CTRIAR": 3, "CQUAD4": 4, "CQUAD8": 4, "CQUADR": 4, "CQUAD": 4, "CSHEAR": 4}
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+])")


def with_short_exponents(vertices: Array) -> Array:
    if np.abs(vertices).max(initial=0) >= 1e99:
        raise ValueError("its fields are too narrow for this mesh; use .ply")
    return np.where(np.abs(vertices) < 1e-99, 0, vertices)


def write(geometry: Geometry) -> Chunks:
    """In large fields of 16 letters. Every element has the property 1, since Gmsh takes no blank there."""
    if len(geometry.faces) >= 10**8:
        raise ValueError("its fields are too narrow for this mesh; use .ply")
    points = with_short_exponents(geometry.vertices)

    def grids(rows: Array) -> bytes:
        return "".join(
            f"GRID*   {at + 1:<16d}{0:<16d}{x:16.9E}{y:16.9E}\n*       {z:16.9E}\n"
            for at, (x, y, z) in zip(rows.tolist(), points[rows].tolist())
        ).encode()

    def triangles(rows: Array) -> bytes:
        return "".join(
            f"CTRIA3  {at + 1:<8d}{1:<8d}{a:<8d}{b:<8d}{c:<8d}\n"
            for at, (a, b, c) in zip(rows.tolist(), (geometry.faces[rows] + 1).tolist())
        ).encode()

    body = in_chunks(grids, np.arange(len(points))) + in_chunks(triangles, np.arange(len(geometry.faces)))
    return [lambda: b"BEGIN BULK\n", *body, lambda: b"ENDDATA\n"]


def read(data: bytes) -> Geometry:
    text = decoded(data).upper()
    if re.search(r"(?m)^\s*INCLUDE\b", text):
        raise Unsupported("it includes another file, which is not opened; save it as one file")
    *before, bulk = re.split(r"(?m)^\s*BEGIN\s+BULK.*", text, maxsplit=1)
    bulk, *after = re.split(r"(?m)^\s*ENDDATA", bulk, maxsplit=1)
    if before and not after:
        raise ValueError("it is cut short, before ENDDATA")
    places, points, faces = dict[int, int](), list[list[float]](), []
    for name, *fields in _cards(bulk):
        if name in ("GRID", "GRDSET") and int(fields[1] or 0):
            raise Unsupported("its points lie in a local coordinate system; save it in the basic one")
        if name == "GRID":
            places[int(fields[0])] = len(points)
            points.append([float(_BARE_EXPONENT.sub("E", word.replace("D", "E")) or 0) for word in fields[2:5]])
        elif name in _CORNERS:
            faces.append([int(word) for word in fields[2 : 2 + _CORNERS[name]]])
    if not points:
        raise ValueError("it has no GRID")
    corners = np.array([places.get(corner, -1) for face in faces for corner in face], int)
    return from_polygons(np.array(points), np.array([len(face) for face in faces], int), corners)


def _cards(bulk: str) -> Iterator[list[str]]:
    """Each one's name and fields, from small, large or free fields, with its continuations."""
    card: list[str] = []
    for line in bulk.splitlines():
        if not (line := line.partition("$")[0].expandtabs(8)).strip():
            continue
        name = line.partition(",")[0][:8].strip()
        width = 16 if "*" in name else 8
        fields = line.split(",")[1:] if "," in line else [line[at : at + width] for at in range(8, 72, width)]
        fields = [*(field.strip() for field in fields), *[""] * 8][: 64 // width]
        if name[:1].isalpha():
            yield from [card + [""] * 4] * bool(card)
            card = [name.rstrip("* "), *fields]
        elif card:
            card += fields
    yield from [card + [""] * 4] * bool(card)
