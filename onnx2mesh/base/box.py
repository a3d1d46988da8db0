"""The axis-aligned box that is meshed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array
from .errors import UsageError


@dataclass(frozen=True, eq=False)
class Box:
    low: Array
    high: Array

    @classmethod
    def of(cls, bounds: ArrayLike) -> Box:
        """From X0 Y0 Z0 X1 Y1 Z1, flat or as two corners."""
        try:
            low, high = np.array(bounds, float).reshape(2, 3) + 0.0
        except (TypeError, ValueError):
            raise UsageError("--bounds takes six numbers: X0 Y0 Z0 X1 Y1 Z1.") from None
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

    def grown(self, margin: float) -> Box:
        return Box(self.low - margin, self.high + margin)

    def __str__(self) -> str:
        return " ".join(f"{value:g}" for value in self.bounds)
