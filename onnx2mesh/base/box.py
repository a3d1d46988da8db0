"""The axis-aligned box that is meshed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .arrays import Array
from .errors import UsageError


@dataclass(frozen=True, eq=False)
class Box:
    low: Array
    high: Array

    @classmethod
    def of(cls, bounds: ArrayLike) -> Box:
        """From X0 Y0 Z0 X1 Y1 Z1, flat or as two corners, or from R for the box from -R to R."""
        try:
            numbers = np.array(bounds, float)
            low, high = (numbers.ravel() * np.repeat([-1, 1], 3) if numbers.size == 1 else numbers).reshape(2, 3) + 0.0
        except (TypeError, ValueError):
            raise UsageError(
                "--bounds takes six numbers, X0 Y0 Z0 X1 Y1 Z1, or one, R, for the box from -R to R."
            ) from None
        if not (np.all(low < high) and np.abs([low, high]).max() < 1e30):
            raise UsageError("--bounds takes X0 Y0 Z0 X1 Y1 Z1: finite, and each of the first three below its partner.")
        box = cls(low, high)
        if (box.extent < np.maximum(1e-9 * np.abs([low, high]).max(), 1e-30)).any():
            raise UsageError("--bounds is too thin for float64 to resolve at that distance from the origin.")
        return box

    @property
    def extent(self) -> Array:
        return self.high - self.low

    @property
    def size(self) -> float:
        return float(self.extent.max())

    @property
    def center(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def bounds(self) -> list[float]:
        return [*self.low.tolist(), *self.high.tolist()]

    def at(self, unit_points: Array) -> Array:
        """Maps the unit cube onto the box."""
        return self.low + unit_points * self.extent

    def spread(self, count: int) -> Array:
        """Points that fill the box evenly, and line up with nothing: multiples of a generalized golden ratio."""
        return self.at((0.5 + np.arange(1, count + 1)[:, None] * 1.2207440846057595 ** -np.arange(1.0, 4.0)) % 1)

    def clamped(self, points: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(points, self.low), self.high))

    def is_on_wall(self, points: Array, within: float = 0) -> Array:
        gaps = np.minimum(np.abs(points - self.low), np.abs(points - self.high))
        return np.asarray((gaps <= within + 1e-12 * np.abs([self.low, self.high]).max()).any(axis=-1))

    def rounded_inward(self, dtype: DTypeLike) -> Box:
        """The largest box within this one whose walls that type can hold, so that rounding moves no point out."""
        if np.dtype(dtype).kind != "f":
            return self
        with np.errstate(over="ignore"):
            low, high = self.low.astype(dtype), self.high.astype(dtype)
        return Box(
            np.where(low < self.low, np.nextafter(low, high), low).astype(float),
            np.where(high > self.high, np.nextafter(high, low), high).astype(float),
        )

    def grown(self, margin: float) -> Box:
        return Box(self.low - margin, self.high + margin)

    def __str__(self) -> str:
        return " ".join(f"{value:g}" for value in self.bounds)
