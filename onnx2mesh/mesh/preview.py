"""A shaded picture of a mesh, drawn by the kernel, so that it needs no display or OpenGL."""

from __future__ import annotations

import numpy as np
from PIL import Image

from ..base.arrays import Array, unit
from ..base.files import PathLike, check_destination, replacing
from ..cpu import native, runner
from ..formats import Geometry
from ..formats.corners import corner_tangents
from .sampling import area_vectors
from .topology import for_kernel

_SIZE = 720
_OVERSAMPLING = 2
_SURFACE = np.array([0.42, 0.62, 0.86], np.float32)
_BACK = np.array([0.86, 0.5, 0.36], np.float32)  # the inside of an open mesh
_KEY, _FILL, _GLINT = [-0.5, 0.7, 0.6], [0.8, -0.1, 0.5], [-0.27, 0.38, 0.88]


def write_preview(destination: PathLike, geometry: Geometry) -> None:
    check_destination(destination, [".png"])
    with replacing(destination) as path:
        render(geometry).save(path, compress_level=3)


def render(geometry: Geometry, size: int = _SIZE) -> Image.Image:
    """From the front right and above, with y up."""
    toward = unit(np.array([0.55, 0.45, 1.0]))
    right = unit(np.cross([0, 1, 0], toward))
    view, pixels = np.array([right, np.cross(toward, right), toward]).T, size * _OVERSAMPLING
    seen = geometry.vertices @ view
    low, high = (np.array([extreme(column) for column in seen.T]) for extreme in (np.min, np.max))
    seen = pixels * ((seen - (low + high) / 2) / (1.08 * (high - low)[:2].max() or 1) + 0.5)
    found = native.rasterize(runner(), *for_kernel(seen, geometry.faces), pixels)[::-1]

    covered = found[..., 0] >= 0
    hits = found[covered]
    face, (second, third) = hits[:, 0], hits[:, 1:].view(np.float32).T[:, :, None]

    def blended(of_corners: Array) -> Array:
        a, b, c = (corner.take(face, axis=0) for corner in of_corners.astype(np.float32).swapaxes(0, 1))
        return np.asarray(a + second * (b - a) + third * (c - a))

    normals = unit(area_vectors(seen, geometry.faces)).astype(np.float32).take(face, axis=0)
    is_back = normals[:, 2:] < 0
    if geometry.corner_normals is not None:
        normals = unit(blended(geometry.corner_normals @ view))
    elif geometry.normals is not None:
        normals = unit(blended((geometry.normals @ view)[geometry.faces]))
    if geometry.normal_map is not None and geometry.uv is not None:
        tangents, bent = blended(corner_tangents(geometry)), 2 * _texels(geometry.normal_map, blended(geometry.uv)) - 1
        along = unit(tangents[:, :3] @ view)
        normals = unit(
            bent[:, :1] * along + bent[:, 1:2] * np.cross(normals, along) * tangents[:, 3:] + bent[:, 2:] * normals
        )
    lights = unit(np.array([_KEY, _FILL, _GLINT], np.float32))
    key, fill, glint = np.maximum(np.where(is_back, -normals, normals) @ lights.T, 0).T[:, :, None]
    colors = None if geometry.colors is None else blended(geometry.colors[geometry.faces])
    if geometry.texture is not None and geometry.uv is not None:
        colors = _texels(geometry.texture, blended(geometry.uv))
    if colors is None:
        shaded = np.where(is_back, _BACK, _SURFACE) * (0.28 + 0.72 * key + 0.2 * fill) + 0.22 * glint**40
    else:  # a network's colours have their own light in them
        shaded = colors * (0.62 + 0.38 * key + 0.12 * fill)
    picture = np.full((pixels, pixels, 3), 255, np.uint8)
    picture[covered] = np.clip(255 * shaded, 0, 255)
    return Image.fromarray(picture).reduce(_OVERSAMPLING)


def _texels(image: Array, uv: Array) -> Array:
    from scipy.ndimage import map_coordinates

    places = [(1 - uv[:, 1]) * image.shape[0] - 0.5, uv[:, 0] * image.shape[1] - 0.5]
    planes = [map_coordinates(plane, places, np.float32, order=1, mode="nearest") for plane in image.transpose(2, 0, 1)]
    return np.stack(planes, axis=1) / 255
