"""A shaded picture of a mesh, by ray casting, so that it needs no display or OpenGL."""

from __future__ import annotations

import igl
import numpy as np
from PIL import Image

from ..base.arrays import Array
from ..base.files import PathLike, check_destination, replacing
from .sampling import area_vectors

_SIZE = 720
_OVERSAMPLING = 2
_SURFACE = np.array([0.42, 0.62, 0.86])
_BACK = np.array([0.86, 0.5, 0.36])  # the inside of an open mesh


def write_preview(destination: PathLike, vertices: Array, faces: Array) -> None:
    check_destination(destination, [".png"])
    with replacing(destination) as path:
        render(vertices, faces).save(path)


def render(vertices: Array, faces: Array, size: int = _SIZE) -> Image.Image:
    """From the front right and above, with y up."""
    toward = _unit(np.array([0.55, 0.45, 1.0]))
    right = _unit(np.cross([0, 1, 0], toward))
    seen = vertices @ np.array([right, np.cross(toward, right), toward]).T
    seen = (seen - (seen.min(axis=0) + seen.max(axis=0)) / 2) / (0.54 * np.ptp(seen[:, :2], axis=0).max())

    pixels = size * _OVERSAMPLING
    ticks = (np.arange(pixels) + 0.5) / pixels * 2 - 1
    origins = np.stack([*np.meshgrid(ticks, -ticks), np.full((pixels, pixels), seen[:, 2].max() + 1)], axis=-1).reshape(
        -1, 3
    )
    # The ray test ignores triangles whose area is small in absolute terms.
    seen, origins = seen * 1e5, origins * 1e5
    tree, triangles = igl.AABB(), faces.astype(np.int64)
    tree.init(seen, triangles)
    hit = tree.intersect_ray_first(seen, triangles, origins, np.tile([0.0, 0.0, -1.0], (len(origins), 1)))[0]

    normals = _unit(area_vectors(seen, faces[hit[hit >= 0]]))
    is_back = normals[:, 2:] < 0
    normals = np.where(is_back, -normals, normals)
    key, fill, glint = (
        np.maximum(normals @ _unit(np.array(light)), 0)[:, None]
        for light in ([-0.5, 0.7, 0.6], [0.8, -0.1, 0.5], [-0.27, 0.38, 0.88])
    )
    colors = np.ones((len(hit), 3))
    colors[hit >= 0] = np.where(is_back, _BACK, _SURFACE) * (0.28 + 0.72 * key + 0.2 * fill) + 0.22 * glint**40
    image = Image.fromarray((np.clip(colors, 0, 1) * 255).astype(np.uint8).reshape(pixels, pixels, 3))
    return image.resize((size, size), Image.Resampling.LANCZOS)


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)
