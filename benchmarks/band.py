"""Marching cubes refined only near the surface, as careful users run it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from skimage import measure

_OFFSETS = np.indices((2, 2, 2)).reshape(3, -1).T
_COARSEST_GRID = 24


class _Values:
    """A field on the finest grid of the unit cube, asked for once at each point that is needed."""

    def __init__(self, field: Callable[[np.ndarray], np.ndarray], resolution: int) -> None:
        self._field, self._resolution, self.evaluations = field, resolution, 0
        # Zero stands for unknown, so the pages that the band never touches are never made.
        self.volume = np.zeros((resolution + 1,) * 3, np.float32)
        self.strides = np.array(self.volume.strides) // self.volume.itemsize

    def is_outside(self, places: np.ndarray) -> np.ndarray:
        flat = self.volume.reshape(-1)
        unknown = np.sort(places[flat[places] == 0])
        unknown = unknown[np.diff(unknown, prepend=-1) > 0]
        if len(unknown):
            values = self._field(np.column_stack(np.unravel_index(unknown, self.volume.shape)) / self._resolution)
            flat[unknown] = np.where(values > 0, np.maximum(values, 1e-30), np.minimum(values, -1e-30))
            self.evaluations += len(unknown)
        return flat[places] > 0


def narrow_band(field: Callable[[np.ndarray], np.ndarray], resolution: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Vertices in the unit cube, faces and the number of evaluations."""
    values, width = _Values(field, resolution), resolution & -resolution  # a power of two, so that cubes halve evenly
    while width > 1 and resolution < _COARSEST_GRID * width:
        width //= 2
    candidates = width * np.indices((resolution // width,) * 3).reshape(3, -1).T @ values.strides
    while width > 1:
        cubes, width = _flood(values, candidates, width), width // 2
        candidates = (cubes[:, None] + width * _OFFSETS @ values.strides).ravel()
    mask = np.zeros(values.volume.shape, bool)
    mask.reshape(-1)[_flood(values, candidates, 1) + values.strides.sum()] = True
    places, faces = measure.marching_cubes(values.volume, 0, mask=mask)[:2]
    return places.astype(float) / resolution, faces, values.evaluations


def _flood(values: _Values, cubes: np.ndarray, width: int) -> np.ndarray:
    """Those of the cubes that the surface cuts, and all that it goes on into through their faces."""
    is_tried, found, last = np.zeros(values.volume.size, bool), [], len(values.volume) - 1 - width
    while len(cubes):
        is_tried[cubes] = True
        outside = values.is_outside(cubes[:, None] + width * _OFFSETS @ values.strides)
        is_cut = outside.sum(axis=1) % 8 != 0
        cubes, outside = cubes[is_cut], outside[is_cut].reshape(-1, 2, 2, 2)
        found.append(cubes)
        neighbours = []
        for axis, places in enumerate(np.unravel_index(cubes, values.volume.shape)):
            faces_cut = np.moveaxis(outside, 1 + axis, 1).sum(axis=(2, 3)) % 4 != 0
            neighbours.append(cubes[faces_cut[:, 0] & (places > 0)] - width * values.strides[axis])
            neighbours.append(cubes[faces_cut[:, 1] & (places < last)] + width * values.strides[axis])
        cubes = np.concatenate(neighbours)
        cubes = np.unique(cubes[~is_tried[cubes]])
    return np.concatenate(found)
