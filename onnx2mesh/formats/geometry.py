"""What a mesh file holds, and the pieces in which it is written."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..base.arrays import Array
from ..base.machine import usable_cores
from ..cpu import native, runner
from .polygons import Polygons

# Each makes the next part of a file. They are called on several threads.
Chunks = list[Callable[[], bytes]]

_CHUNK = 2**15


@dataclass(frozen=True, eq=False)
class Geometry:
    vertices: Array
    faces: Array  # triangles
    polygons: Polygons | None = None  # to be written in their place
    colors: Array | None = None  # sRGB, from 0 to 1
    normals: Array | None = None

    @classmethod
    def of_polygons(
        cls, vertices: Array, sizes: Array, corners: Array, colors: Array | None = None, normals: Array | None = None
    ) -> Geometry:
        """Polygons may be concave. Colours and normals are kept if there is one for each vertex."""
        vertices = np.ascontiguousarray(vertices, float).reshape(-1, 3)
        if not ((corners >= 0) & (corners < len(vertices)) & (corners % 1 == 0)).all():
            raise ValueError("a face names a vertex that does not exist")
        if (sizes == 3).all():
            faces = corners.astype(np.int32).reshape(-1, 3)
        else:
            starts = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
            faces = native.triangles_of(runner(usable_cores()), vertices, corners.astype(np.int32), starts)
        colors, normals = (
            None if rows is None or rows.size != vertices.size else rows.reshape(-1, 3).astype(float)
            for rows in (colors, normals)
        )
        return cls(vertices, faces, None, colors, normals)

    @classmethod
    def joined(cls, parts: Sequence[Geometry]) -> Geometry:
        offsets = np.cumsum([0, *(len(part.vertices) for part in parts)])
        colors, normals = ([getattr(part, name) for part in parts] for name in ("colors", "normals"))
        return cls(
            np.concatenate([np.empty((0, 3)), *(part.vertices for part in parts)]),
            np.concatenate([np.empty((0, 3), int), *(part.faces + at for part, at in zip(parts, offsets))]).astype(
                np.int32
            ),
            None,
            *(
                np.concatenate(rows) if rows and all(row is not None for row in rows) else None
                for rows in (colors, normals)
            ),
        )

    def transformed(self, matrix: Array) -> Geometry:
        """By a 4 x 4 matrix. Behind a mirror, the faces are turned so that they still look outward."""
        linear = matrix[:3, :3]
        is_mirror = np.linalg.det(linear) < 0
        normals = self.normals
        if normals is not None:
            normals = normals @ np.linalg.pinv(linear)
            normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        polygons = self.polygons.reversed() if self.polygons and is_mirror else self.polygons
        faces = np.ascontiguousarray(self.faces[:, [0, 2, 1]]) if is_mirror else self.faces
        # Term by term: a matrix product may round one point in two ways, and parts that touch would come apart.
        x, y, z = self.vertices.T[:, :, None]
        return Geometry(
            x * linear[:, 0] + y * linear[:, 1] + z * linear[:, 2] + matrix[:3, 3],
            faces,
            polygons,
            self.colors,
            normals,
        )

    @property
    def written_faces(self) -> Polygons:
        return self.polygons or Polygons.of_triangles(np.ascontiguousarray(self.faces, np.int32))


def in_chunks(encode: Callable[[Array], bytes], rows: Array, overlap: int = 0) -> Chunks:
    return [partial(encode, rows[at : at + _CHUNK + overlap]) for at in range(0, len(rows) - overlap, _CHUNK)]


def lines(pattern: str, rows: Array) -> Chunks:
    """In the pattern, % stands for a double, ~ for a float32 and # for a whole number."""
    return in_chunks(lambda some: native.format_rows(pattern, np.ascontiguousarray(some, float)), rows)
