"""A model's level set as every method knows it: by the field's values alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..field.side import Side


@dataclass(frozen=True, eq=False)
class Surface:
    output: Callable[[Array], Array]  # the model's, at [n, 3] points
    box: Box
    level: float
    side: Side

    def excess(self, points: Array) -> Array:
        """Positive outside the solid, at [..., 3] points."""
        return self.excess_of(self.output(points.reshape(-1, 3))).reshape(points.shape[:-1])

    def excess_of(self, outputs: Array) -> Array:
        values = self.side.sign * (outputs - self.level)
        return np.where(values == 0, 1e-250, values) if self.side.is_strict else values

    def is_on_wall(self, points: Array) -> Array:
        gaps = np.minimum(np.abs(points - self.box.low), np.abs(points - self.box.high))
        return np.asarray((gaps <= 1e-12 * (self.box.size + math.hypot(*self.box.center))).any(axis=-1))

    def facts(self) -> dict[str, Any]:
        """For a report."""
        return {
            "level": self.level,
            "inside": self.side.inside,
            "solid": self.side.describe(self.level),
            "bounds": self.box.bounds,
        }
