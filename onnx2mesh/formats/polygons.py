"""Faces with any number of corners, in two flat arrays."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array


@dataclass(frozen=True, eq=False)
class Polygons:
    """Polygon `i`, also `polygons[i]`, has the vertices `corners[starts[i]:starts[i + 1]]`."""

    starts: Array
    corners: Array

    @classmethod
    def of_triangles(cls, faces: Array) -> Polygons:
        return cls(np.arange(0, faces.size + 1, 3, dtype=np.int32), faces.reshape(-1))

    def reversed(self) -> Polygons:
        """Each still starts at its first corner."""
        sizes = np.diff(self.starts)
        first, size = np.repeat(self.starts[:-1], sizes), np.repeat(sizes, sizes)
        return Polygons(self.starts, self.corners[first + (first - np.arange(len(first))) % size])

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, index: int) -> Array:
        index = range(len(self))[index]
        return self.corners[self.starts[index] : self.starts[index + 1]]

    def __iter__(self) -> Iterator[Array]:
        return map(self.__getitem__, range(len(self)))
