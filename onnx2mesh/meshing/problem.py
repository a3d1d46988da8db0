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
from ..field.solid import above_level, capped, negated, oriented
from ..frontend import Binder
from ..seeds import Sampler
from .surface import Surface


@dataclass(frozen=True, eq=False)
class Problem:
    field: Field  # the model's output
    surface: Surface
    solid: Field  # at most zero in the solid; or outside it, if the side is strict
    sampler: Sampler  # of the field before its head, less `offset`
    offset: float

    @classmethod
    def of(cls, field: Field, binder: Binder, box: Box, settings: Settings, threads: int) -> Problem:
        level = field.head.default_level if settings.level is None else float(settings.level)
        offset = field.head.invert(level)
        # A level that the head never reaches still needs a sampler, for the range in the error.
        shift = offset if abs(offset) < 1e30 else 0
        excess = above_level(presolve(field, box.size), shift)
        sampler = Sampler(excess, box, threads)
        side = binder.side(sampler.at_positions)

        def output(points: Array) -> Array:
            return field.head.apply(sampler.at_positions(points).astype(float) + shift)

        solid = oriented(excess, side.other if side.is_strict else side.inside)
        return cls(field, Surface(output, box, level, side), solid, sampler, offset)

    @property
    def box(self) -> Box:
        return self.surface.box

    @property
    def marched_side(self) -> str:
        """The kernel's solid includes the level. One that does not is marched from outside, and turned around."""
        side = self.surface.side
        return side.other if side.is_strict else side.inside

    def capped_solid(self) -> Field:
        if self.surface.side.is_strict:
            return negated(capped(negated(self.solid), self.box))
        return capped(self.solid, self.box)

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
