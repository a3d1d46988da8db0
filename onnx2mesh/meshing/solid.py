"""A surface made ready for exact meshing: its layers, rewritten so that the solid is where they give at most zero."""

from __future__ import annotations

import math

import numpy as np

from ..base.arrays import Array
from ..field.ir import LayerIR
from ..field.presolve import presolve
from ..field.solid import above_level, capped, negated, oriented
from ..seeds import Sampler
from ..sources.surface import Surface


class Solid:
    def __init__(self, surface: Surface, output: LayerIR) -> None:
        """`output` is the surface's field as layers."""
        self.surface, self.box, self.output = surface, surface.box, output
        offset = output.head.invert(surface.level)
        self.can_reach_level = abs(offset) < 1e30
        # A level that the head never reaches still needs a sampler, for the range in the error.
        self._offset = offset if self.can_reach_level else 0
        excess = above_level(presolve(output, self.box.size), self._offset)
        # The kernel's solid includes the level. One that does not is marched from outside, and turned around.
        self.marched_side = surface.side.other if surface.side.is_strict else surface.side.inside
        self.sampler, self.layers = Sampler(excess, self.box), oriented(excess, self.marched_side)

    def capped(self) -> LayerIR:
        if self.surface.side.is_strict:
            return negated(capped(negated(self.layers), self.box))
        return capped(self.layers, self.box)

    def value_range(self) -> tuple[float, float]:
        """Of the model's output, over all the points sampled so far."""
        low, high = self.output.head.apply(np.array([self.sampler.lowest, self.sampler.highest]) + self._offset)
        return float(low), float(high)

    def distances(self, points: Array, normals: Array) -> Array:
        """From points near the surface to it, by the field's value over its steeper slope along the normal."""
        step = 1e-7 * self.box.size + 1e-11 * math.hypot(*self.box.center)
        here, ahead, behind = self.layers.before_head(
            np.concatenate([points, points + step * normals, points - step * normals])
        ).reshape(3, -1)
        return np.abs(here) * step / np.maximum(np.maximum(np.abs(ahead - here), np.abs(behind - here)), 1e-300)
