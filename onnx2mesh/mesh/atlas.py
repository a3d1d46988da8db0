"""Lays a mesh's faces out in a square image, and tells which face each texel belongs to."""

from __future__ import annotations

import math

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error
from ..base.run import tell
from ..cpu import native, runner
from ..formats.corners import split_vertices
from .topology import bounding_box, for_kernel

# Bilinear filtering reads this far beyond a chart's edge, in texels.
MARGIN = 1.5
_PADDING, _MOST_PACKINGS = 2, 2
# xatlas's time grows faster than a mesh's faces, and than an image's texels. So it gets pieces, and a small image.
_MOST_FACES_OF_A_PIECE, _LARGEST_PACKED = 1500, 1024
_NEVER_CROSSED = 1001  # as a weight of xatlas's


def unwrapped(vertices: Array, faces: Array, size: int, normals: Array | None) -> tuple[Array, bool]:
    """[faces, 3, 2], and whether the charts keep their padding. With the corners' `normals`, none crosses a crease."""
    # xatlas pads in an image of its own size, which for many charts is several times the one asked for.
    padding = _PADDING
    for _ in range(_MOST_PACKINGS):
        uv, side = _packed(vertices, faces, size, normals, padding)
        if padding * size / side >= MARGIN:
            return uv, True
        padding = math.ceil(_PADDING * side / size)
    return uv, False


def _packed(vertices: Array, faces: Array, size: int, normals: Array | None, padding: int) -> tuple[Array, int]:
    """And the longer side of xatlas's own image."""
    import xatlas

    box = bounding_box(vertices)
    points = (vertices - box.center) * (1000 / box.size)  # it takes tiny faces for degenerate
    atlas, pieces = xatlas.Atlas(), _pieces(points[faces].mean(axis=1), np.arange(len(faces)))
    for piece in pieces:
        corners, own = split_vertices(faces[piece], *([] if normals is None else [normals[piece]]))
        arrays = [points[faces[piece].ravel()[corners]].astype(np.float32), own.astype(np.uint32)]
        atlas.add_mesh(
            *arrays, *([] if normals is None else [normals[piece].reshape(-1, 3)[corners].astype(np.float32)])
        )
    charts, packing = xatlas.ChartOptions(), xatlas.PackOptions()
    charts.normal_seam_weight = _NEVER_CROSSED
    packing.resolution, packing.padding, packing.bilinear = min(size, _LARGEST_PACKED), padding, True
    tell("charts")
    atlas.generate(charts, packing)
    if atlas.atlas_count != 1:
        raise Error(f"The mesh's charts do not fit in one {size} x {size} image.\nRaise --texture, or lower --faces.")
    uv = np.empty((len(faces), 3, 2))
    for number, piece in enumerate(pieces):
        _, own, places = atlas[number]
        uv[piece] = places[own]
    return uv, max(atlas.width, atlas.height)


def _pieces(centers: Array, faces: Array) -> list[Array]:
    if len(faces) <= _MOST_FACES_OF_A_PIECE:
        return [np.sort(faces)]
    ranked = faces[np.argsort(centers[faces, centers[faces].std(axis=0).argmax()], kind="stable")]
    return [piece for half in np.array_split(ranked, 2) for piece in _pieces(centers, half)]


def faces_of_texels(uv: Array, size: int) -> tuple[Array, Array]:
    """With the bottom row first: each texel's face, or -1 beyond the charts' margins; and the flat index of the nearest
    texel that a face covers."""
    from scipy.ndimage import distance_transform_edt

    corners = np.pad(size * uv.reshape(-1, 2), ((0, 0), (0, 1)))
    owners = native.rasterize(runner(), *for_kernel(corners, np.arange(len(corners)).reshape(-1, 3)), size)[
        ..., 0
    ].copy()
    # A thin face may cover no texel's middle, so each face also claims the free texels along its edges.
    starts, ends = size * uv.reshape(-1, 2), size * uv[:, [1, 2, 0]].reshape(-1, 2)
    counts = np.linalg.norm(ends - starts, axis=1).astype(int) + 1
    edge = np.repeat(np.arange(len(starts)), counts)
    parts = (np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]) / counts[edge]
    columns, rows = np.clip(starts[edge] + parts[:, None] * (ends - starts)[edge], 0, size - 1).astype(int).T
    is_free = owners[rows, columns] < 0
    owners[rows[is_free], columns[is_free]] = edge[is_free] // 3

    rows, columns = distance_transform_edt(owners < 0, return_distances=False, return_indices=True)
    ticks = np.arange(size, dtype=np.int32)
    is_near = (rows - ticks[:, None]) ** 2 + (columns - ticks) ** 2 <= MARGIN**2
    nearest = rows * np.int32(size) + columns
    return np.where(is_near, owners.ravel()[nearest], np.int32(-1)), nearest
