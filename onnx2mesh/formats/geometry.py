"""What a mesh file holds, and the pieces in which it is written."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..base.arrays import Array, unit
from ..cpu import native, runner
from .polygons import Polygons

# Each makes the next part of a file. They are called on several threads.
Chunks = list[Callable[[], bytes]]

_CHUNK = 2**15
TEXTURE_NOT_READ = "The file's texture is not read, so a mesh that is made from it has none."


class Unsupported(ValueError):
    """A sound file has a feature that is not read. The text finishes "Cannot read FILE: ..."."""


@dataclass(frozen=True, eq=False, repr=False)
class Geometry:
    """The arrays of a mesh. `Mesh` adds the report and the public methods."""

    vertices: Array  # float64, [n, 3]
    faces: Array  # int32, [m, 3]: triangles
    _: KW_ONLY
    cells: Polygons | None = None  # the same surface, as one polygon for each linear piece
    colors: Array | None = None  # [n, 3]: sRGB, from 0 to 1
    normals: Array | None = None  # [n, 3]
    corner_normals: Array | None = None  # [m, 3, 3]: one for each side of a crease
    uv: Array | None = None  # [m, 3, 2]: from the images' lower left corner
    texture: Array | None = None  # uint8, [size, size, 3]: sRGB, with the top row first
    normal_map: Array | None = None  # likewise, in tangent space
    notes: tuple[str, ...] = ()  # on what its file holds that was not read

    @property
    def polygons(self) -> Polygons:
        """One convex face for each cell; the triangles, if the mesh is not straight from exact meshing."""
        return self.cells or Polygons.of_triangles(np.ascontiguousarray(self.faces, np.int32))


AnyGeometry = TypeVar("AnyGeometry", bound=Geometry)


def from_polygons(
    vertices: Array, sizes: Array, corners: Array, colors: Array | None = None, normals: Array | None = None
) -> Geometry:
    """Polygons may be concave. Colours and normals are kept if there is one for each vertex."""
    vertices = np.ascontiguousarray(vertices, float).reshape(-1, 3)
    if not ((corners >= 0) & (corners < len(vertices)) & (corners % 1 == 0)).all():
        raise ValueError("a face names a vertex that does not exist")
    if (sizes == 3).all():
        faces = corners.astype(np.int32).reshape(-1, 3)
    else:
        starts = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
        faces = native.triangles_of(runner(), vertices, corners.astype(np.int32), starts)
    colors, normals = (
        None if rows is None or rows.size != vertices.size else rows.reshape(-1, 3).astype(float)
        for rows in (colors, normals)
    )
    return Geometry(vertices, faces, colors=colors, normals=normals)


def joined(parts: Sequence[Geometry]) -> Geometry:
    offsets = np.cumsum([0, *(len(part.vertices) for part in parts)])
    faces = np.concatenate([np.empty((0, 3), int), *(part.faces + at for part, at in zip(parts, offsets))])
    colors, normals = (
        np.concatenate(rows) if rows and all(row is not None for row in rows) else None
        for rows in ([getattr(part, name) for part in parts] for name in ("colors", "normals"))
    )
    vertices = np.concatenate([np.empty((0, 3)), *(part.vertices for part in parts)])
    return Geometry(vertices, faces.astype(np.int32), colors=colors, normals=normals)


def transformed(geometry: AnyGeometry, matrix: Array) -> AnyGeometry:
    """By a 4 x 4 matrix. Behind a mirror, the faces are turned so that they still look outward."""
    linear = matrix[:3, :3]
    for_normals = np.linalg.pinv(linear / (np.abs(linear).max() or 1))
    normals, corner_normals = (
        None if rows is None else unit(rows @ for_normals) for rows in (geometry.normals, geometry.corner_normals)
    )
    # Term by term: a matrix product may round one point in two ways, and parts that touch would come apart.
    x, y, z = geometry.vertices.T[:, :, None]
    vertices = x * linear[:, 0] + y * linear[:, 1] + z * linear[:, 2] + matrix[:3, 3]
    moved = replace(geometry, vertices=vertices, normals=normals, corner_normals=corner_normals)
    if np.linalg.det(linear) > 0:
        return moved
    return replace(with_corners(moved, np.s_[:, [0, 2, 1]]), cells=geometry.cells and geometry.cells.reversed())


def with_corners(geometry: AnyGeometry, index: Any) -> AnyGeometry:
    """With `index` applied to the faces, and to all that their corners have."""
    arrays = {name: getattr(geometry, name) for name in ("faces", "corner_normals", "uv")}
    picked: dict[str, Any] = {
        name: np.ascontiguousarray(rows[index]) for name, rows in arrays.items() if rows is not None
    }
    return replace(geometry, **picked)


def as_png(image: Array) -> bytes:
    from PIL import Image

    Image.fromarray(image).save(file := io.BytesIO(), "png", compress_level=3)
    return file.getvalue()


def in_chunks(encode: Callable[[Array], bytes], rows: Array, overlap: int = 0) -> Chunks:
    return [partial(encode, rows[at : at + _CHUNK + overlap]) for at in range(0, len(rows) - overlap, _CHUNK)]


def lines(pattern: str, rows: Array) -> Chunks:
    """In the pattern, % stands for a double, ~ for a float32 and # for a whole number."""
    return in_chunks(lambda some: native.format_rows(pattern, np.ascontiguousarray(some, float)), rows)
