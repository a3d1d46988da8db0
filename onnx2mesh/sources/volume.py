"""An array of samples, which may be too large to read at once."""

from __future__ import annotations

import io
import itertools
import os
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import ModelError, UsageError, quoted
from ..base.reports import SurfaceFacts
from ..base.settings import Settings
from ..field.side import Side, choose_side
from ..formats.binary_arrays import mapped_npy
from .libraries import in_numpy, is_array

Part = tuple[slice, ...]

# Cubes along a part's side. So small a part stays in the cache, and is often skipped whole.
_PART = 64
_SAMPLES_ACROSS_A_WALL = 32


def is_volume(source: object) -> bool:
    if isinstance(source, bytes):
        return source.startswith(b"\x93NUMPY")
    return Path(source).suffix.lower() == ".npy" if isinstance(source, str | os.PathLike) else is_array(source)


def _opened(source: Any, name: str) -> Any:
    if isinstance(source, bytes):
        source = np.lib.format.read_array(io.BytesIO(source), allow_pickle=False)
    array = source if is_array(source) else mapped_npy(Path(source))
    if (
        not any(kind in str(array.dtype) for kind in ("bool", "int", "float"))
        and getattr(array.dtype, "kind", "c") not in "iuf"
    ):
        raise ModelError(f"{name} holds {quoted(array.dtype)}, not real numbers or truth values.")
    return array


def _read(array: Any, part: Part) -> Array:
    """Of the three axes that are longer than 1. A masked array stays one."""
    slices = iter(part)
    values = array[tuple(slice(None) if size == 1 else next(slices) for size in array.shape)]
    values = values.compute() if hasattr(values, "compute") else values
    values = values if isinstance(values, np.ndarray) else in_numpy(values)
    return values.squeeze(tuple(axis for axis, size in enumerate(array.shape) if size == 1))


class Volume:
    def __init__(self, source: Any, settings: Settings) -> None:
        self._array, mask = _opened(source, "The array"), settings.mask
        self.shape = tuple(int(size) for size in self._array.shape if size != 1)
        if len(self.shape) != 3 or not min(self.shape):
            advice = " Take one channel, as in array[..., 0]." * (len(self.shape) > 3)
            raise ModelError(
                f"The array has shape {list(self._array.shape)}, and a volume has three axes longer than 1.{advice}"
            )
        self._mask = None
        if is_volume(mask):
            self._mask = _opened(mask, "The mask")
            if tuple(size for size in self._mask.shape if size != 1) != self.shape:
                raise UsageError(
                    f"The mask has shape {list(self._mask.shape)}, and the array {list(self._array.shape)}."
                )
        elif mask is not None and mask != "finite":
            raise UsageError("For an array, --mask takes another array of its shape, or a .npy file of one.")
        self.box = Box.of(settings.bounds) if settings.bounds is not None else self._spaced(settings.spacing)
        is_truth = "bool" in str(self._array.dtype)
        self._inside = settings.inside or ("positive" if is_truth else None)
        self.level = 0.5 * is_truth if settings.level is None else float(settings.level)

    def _spaced(self, spacing: Any) -> Box:
        try:
            steps = np.broadcast_to(np.array(1 if spacing is None else spacing, float), 3)
        except (TypeError, ValueError):
            steps = np.zeros(3)
        if not ((steps > 1e-30) & (steps < 1e20)).all():
            raise UsageError(f"--spacing takes one positive number, or three, not {quoted(spacing)}.")
        return Box(np.zeros(3), steps * (np.array(self.shape) - 1))

    def parts(self) -> Iterator[Part]:
        """Neighbours share a layer of samples."""
        for start in itertools.product(*(range(0, size - 1, _PART) for size in self.shape)):
            yield tuple(slice(first, min(first + _PART + 1, size)) for first, size in zip(start, self.shape))

    def above_level(self, part: Part) -> Array:
        """The samples less the level, and NaN where they are unknown."""
        given = _read(self._array, part)
        kind = np.float32 if given.dtype.itemsize <= 4 and given.dtype.name not in ("int32", "uint32") else float
        values = np.subtract(np.ma.getdata(given), self.level, dtype=kind, order="C")
        if np.ma.is_masked(given):
            values[np.ma.getmaskarray(given)] = np.nan
        if self._mask is not None:
            values[~(_read(self._mask, part) > 0)] = np.nan
        return values

    def extremes(self) -> tuple[float, float]:
        """Of `above_level`. This reads the whole array."""
        ends = [
            (np.fmin.reduce(each, None), np.fmax.reduce(each, None)) for each in map(self.above_level, self.parts())
        ]
        return float(np.fmin.reduce(ends, None)), float(np.fmax.reduce(ends, None))

    @cached_property
    def side(self) -> Side:
        sparse = [slice(None, None, size // _SAMPLES_ACROSS_A_WALL + 1) for size in self.shape]
        walls = [
            self.above_level((*sparse[:axis], slice(end, end + 1), *sparse[axis + 1 :])).ravel()
            for axis in range(3)
            for end in (0, self.shape[axis] - 1)
        ]
        areas = np.concatenate(
            [np.full(len(wall), 1 / len(wall) / self.box.extent[at // 2]) for at, wall in enumerate(walls)]
        )
        within = on_walls = np.concatenate(walls).astype(float)
        if (on_walls == 0).mean() > 0.5:  # labels, a density or a map: it depends on which signs there are
            within = np.r_[np.zeros(16), self.extremes()]
        return choose_side(on_walls, areas / areas.sum(), within, self._inside, "negative")

    def facts(self) -> SurfaceFacts:
        return self.side.facts(self.level, self.box)
