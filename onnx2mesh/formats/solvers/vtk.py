"""Reads legacy VTK, as text or binary. meshio takes neither POLYDATA nor NORMALS, which is how VTK saves a surface."""

from __future__ import annotations

import re

import numpy as np

from ...base.arrays import Array
from ..geometry import Geometry, Unsupported, from_polygons
from ..text import as_utf8, wide_encoding

_TYPES = {
    "float": ">f4", "double": ">f8", "int": ">i4", "unsigned_int": ">u4", "short": ">i2", "unsigned_short": ">u2",
    "long": ">i8", "unsigned_long": ">u8", "vtktypeint32": ">i4", "vtktypeint64": ">i8", "vtkidtype": ">i4",
}  # fmt: skip
_SECTIONS = "POINTS|POLYGONS|TRIANGLE_STRIPS|CELLS|CELL_TYPES|POINT_DATA|CELL_DATA|NORMALS"
_STRIP, _POLYGON, _PIXEL = 6, 7, 8
# For each type of cell that is a surface, how many of its first points are corners.
_CORNERS = {5: 3, _POLYGON: None, 9: 4, 22: 3, 23: 4, 28: 4, 34: 3, 69: 3, 70: 4}


class _Reader:
    def __init__(self, data: bytes, start: int, is_binary: bool) -> None:
        self._data, self._at, self._is_binary = data, start, is_binary

    def next_line(self, keywords: str) -> list[str]:
        """The words of the next line that starts with one of those."""
        pattern = re.compile(rf"(?im)^[ \t]*((?:{keywords})[ \t][\t -~]*)\r?\n".encode())
        if not (found := pattern.search(self._data, self._at)):
            return []
        self._at = found.end()
        return found[1].decode().lower().split()

    def numbers(self, count: int, kind: str) -> Array:
        dtype = np.dtype(_TYPES[kind])
        if self._is_binary:
            values = np.frombuffer(self._data, dtype, count, self._at)
            self._at += values.nbytes
        else:
            values = np.array(self._data[self._at :].split(None, count)[:count], float)
        if len(values) < count or count < 0:
            raise ValueError("it is cut short")
        return values.astype(float if dtype.kind == "f" else np.int64)

    def cells(self, count: int, size: int) -> list[list[int]]:
        if self._data[self._at : self._at + 64].lstrip().upper().startswith(b"OFFSETS"):  # since version 5
            starts = self.numbers(count, self.next_line("OFFSETS")[1]).tolist()
            points = self.numbers(size, self.next_line("CONNECTIVITY")[1]).tolist()
            return [points[start:end] for start, end in zip(starts, starts[1:])]
        numbers, cells, at = self.numbers(size, "int").tolist(), [], 0
        for _ in range(count):
            if not (at < size and 0 <= numbers[at] < size - at):
                raise ValueError("a cell has fewer points than it says")
            cells.append(numbers[at + 1 : at + 1 + numbers[at]])
            at += 1 + numbers[at]
        return cells


def read(data: bytes) -> Geometry:
    is_binary = not wide_encoding(data) and bool(re.search(rb"(?im)^BINARY\s+DATASET", data[:1024]))
    data = data if is_binary else as_utf8(data) + b"\n"
    if not (opening := re.search(rb"(?im)^\s*(?:ASCII|BINARY)\s+DATASET\s+(\w+)", data)):
        raise ValueError("it has no VTK header")
    if opening[1].upper() not in (b"POLYDATA", b"UNSTRUCTURED_GRID"):
        raise Unsupported(f"it holds {opening[1].decode()}, and no surface; save it as POLYDATA")
    reader, points, normals, owner = _Reader(data, opening.end(), is_binary), np.empty((0, 3)), None, ""
    cells: list[list[int]] = []
    kinds: list[int] = []
    while words := reader.next_line(_SECTIONS):
        if words[0] == "points":
            points = reader.numbers(3 * int(words[1]), words[2]).reshape(-1, 3)
        elif words[0] in ("polygons", "triangle_strips", "cells"):
            cells += (more := reader.cells(int(words[1]), int(words[2])))
            kinds += [_POLYGON if words[0] == "polygons" else _STRIP] * len(more) * (words[0] != "cells")
        elif words[0] == "cell_types":
            kinds += reader.numbers(int(words[1]), "int").tolist()
        elif words[0] != "normals":
            owner = words[0]
        elif owner == "point_data":
            normals = reader.numbers(points.size, words[2])
    if len(kinds) != len(cells):
        raise ValueError("it lacks the types of its cells")
    faces = [face for kind, cell in zip(kinds, cells) for face in _faces_of(kind, cell)]
    corners = np.array([corner for face in faces for corner in face], int)
    return from_polygons(points, np.array([len(face) for face in faces], int), corners, normals=normals)


def _faces_of(kind: int, cell: list[int]) -> list[list[int]]:
    if kind == _STRIP:
        return [[cell[at], cell[at + 1 + at % 2], cell[at + 2 - at % 2]] for at in range(len(cell) - 2)]
    if kind == _PIXEL:
        return [[cell[at] for at in (0, 1, 3, 2)]]
    return [cell[: _CORNERS[kind]]] if kind in _CORNERS else []
