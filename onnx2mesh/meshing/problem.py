"""A model made ready for exact meshing: lowered, with its level, side and box decided."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..base.settings import Settings
from ..field.ir import Field
from ..field.presolve import presolve
from ..field.solid import above_level, oriented, side_with_less_wall
from ..seeds import Sampler


@dataclass(frozen=True, eq=False)
class Problem:
    field: Field  # the model's output
    box: Box
    level: float
    inside: str
    solid: Field  # at most zero in the solid
    sampler: Sampler  # of the field before its head, less `offset`
    offset: float

    @classmethod
    def of(cls, field: Field, box: Box, settings: Settings, threads: int, on_gpu: bool = False) -> Problem:
        level = field.head.default_level if settings.level is None else float(settings.level)
        offset = field.head.invert(level)
        # A level that the head never reaches still needs a sampler, for the range in the error.
        excess = above_level(presolve(field, box.size), offset if abs(offset) < 1e30 else 0)
        sampler = Sampler(excess, box, threads, on_gpu)
        inside = settings.inside or side_with_less_wall(sampler.at_positions, box)
        return cls(field, box, level, inside, oriented(excess, inside), sampler, offset)

    @property
    def can_reach_level(self) -> bool:
        return abs(self.offset) < 1e30

    def value_range(self) -> tuple[float, float]:
        """Of the model's output, over all the points sampled so far."""
        seen = np.array([self.sampler.lowest, self.sampler.highest]) + (self.offset if self.can_reach_level else 0)
        low, high = self.field.head.apply(seen).tolist()
        return low, high

    def distances(self, points: Array, normals: Array) -> Array:
        """From points near the surface to it, by the field's value over its steeper slope along the normal."""
        step = 1e-7 * self.box.size + 1e-11 * math.hypot(*self.box.center)
        here, ahead, behind = self.solid.before_head(
            np.concatenate([points, points + step * normals, points - step * normals])
        ).reshape(3, -1)
        return np.abs(here) * step / np.maximum(np.maximum(np.abs(ahead - here), np.abs(behind - here)), 1e-300)
