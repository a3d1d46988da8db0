"""A shaded picture of a mesh, drawn by the kernel, so that it needs no display or OpenGL."""

from __future__ import annotations

import numpy as np
from PIL import Image

from ..base.arrays import Array
from ..base.files import PathLike, check_destination, replacing
from ..cpu import native, runner
from ..formats import Geometry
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
    toward = _unit(np.array([0.55, 0.45, 1.0]))
    right = _unit(np.cross([0, 1, 0], toward))
    view, pixels = np.array([right, np.cross(toward, right), toward]).T, size * _OVERSAMPLING
    seen = geometry.vertices @ view
    low, high = (np.array([extreme(column) for column in seen.T]) for extreme in (np.min, np.max))
    seen = pixels * ((seen - (low + high) / 2) / (1.08 * (high - low)[:2].max() or 1) + 0.5)
    found = native.rasterize(runner(), *for_kernel(seen, geometry.faces), pixels)[::-1]

    covered = found[..., 0] >= 0
    hits = found[covered]
    face, (second, third) = hits[:, 0], hits[:, 1:].view(np.float32).T[:, :, None]

    def blended(values: Array) -> Array:
        a, b, c = (values.astype(np.float32).take(corner, axis=0) for corner in geometry.faces.take(face, axis=0).T)
        return np.asarray(a + second * (b - a) + third * (c - a))

    normals = _unit(area_vectors(seen, geometry.faces)).astype(np.float32).take(face, axis=0)
    is_back = normals[:, 2:] < 0
    normals = normals if geometry.normals is None else _unit(blended(geometry.normals @ view))
    lights = _unit(np.array([_KEY, _FILL, _GLINT], np.float32))
    key, fill, glint = np.maximum(np.where(is_back, -normals, normals) @ lights.T, 0).T[:, :, None]
    if geometry.colors is None:
        shaded = np.where(is_back, _BACK, _SURFACE) * (0.28 + 0.72 * key + 0.2 * fill) + 0.22 * glint**40
    else:  # a network's colours have their own light in them
        shaded = blended(geometry.colors) * (0.62 + 0.38 * key + 0.12 * fill)
    picture = np.full((pixels, pixels, 3), 255, np.uint8)
    picture[covered] = np.clip(255 * shaded, 0, 255)
    return Image.fromarray(picture).reduce(_OVERSAMPLING)


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.maximum(np.sqrt(np.einsum("...k,...k", vectors, vectors)), 1e-30)[..., None])
