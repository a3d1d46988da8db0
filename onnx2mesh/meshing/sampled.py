"""A model that is only run, never lowered: fast, on all threads, and counted."""

from __future__ import annotations

import threading
from functools import cached_property

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import Error, ModelError
from ..base.progress import Stages
from ..base.settings import Settings
from ..cpu import native, runner
from ..frontend import Binder
from .surface import Surface


class OverBudget(Exception):
    """The model has been evaluated more often than was allowed."""


class SampledModel:
    def __init__(
        self,
        binder: Binder,
        box: Box,
        settings: Settings,
        threads: int,
        stages: Stages | None = None,
        budget: float = np.inf,
    ) -> None:
        self._binder, self._box, self._threads, self._budget = binder, box, threads, budget
        self._stages = stages or Stages(None)
        self._session = binder.fast_session(try_gpu=settings.device == "cuda")
        if settings.device == "cuda" and not self._session.is_on_gpu:
            raise Error("--device cuda cannot be used: onnxruntime's CUDA provider does not load.\nUse --device cpu.")
        self.device = "cuda" if self._session.is_on_gpu else "cpu"
        self.batch, self.point_type = self._session.batch, self._session.point_type
        self.evaluations, self.lowest, self.highest = 0, np.inf, -np.inf
        self._counting = threading.Lock()

    @cached_property
    def surface(self) -> Surface:
        level = self._binder.level
        side = self._binder.side(lambda points: self(points) - level)
        return Surface(self, self._box, level, side)

    def __call__(self, points: Array) -> Array:
        return native.evaluate(self.runner(), self._one_batch, self.batch, np.ascontiguousarray(points, float))

    def runner(self) -> native.Runner:
        return runner(self._threads, lambda _: self._stages.tell(f"{self.evaluations:,} evaluations"))

    def _one_batch(self, points: Array) -> Array:
        values = self._session(points)
        low, high = float(values.min()), float(values.max())
        if np.isnan(low):
            return self._without_nan(points, values)
        with self._counting:
            self.evaluations += len(points)
            if self.evaluations > self._budget:
                raise OverBudget
            self.lowest, self.highest = min(self.lowest, low), max(self.highest, high)
        return values if max(-low, high) < 1e100 else np.clip(values, -1e100, 1e100)

    def _without_nan(self, points: Array, values: Array) -> Array:
        """Beyond the box, which is only looked at for advice and measures, NaN counts as empty space."""
        bad = points[np.isnan(values)]
        within = bad[((bad >= self._box.low) & (bad <= self._box.high)).all(axis=1)]
        if len(within):
            place = " ".join(f"{value:g}" for value in within[0])
            raise ModelError(
                f"The model's output is NaN at {place}, in the box {self._box}.\n"
                "Check its weights and inputs, or choose --bounds where it is defined."
            )
        return np.nan_to_num(values, nan=1e100 * self.surface.side.sign, posinf=1e100, neginf=-1e100)

    def straightened(self, points: Array) -> Array:
        """One batch of `surface.excess`, with a final Sigmoid undone: its tails hide where the surface is."""
        values, surface = self._one_batch(points), self.surface
        if not (self._binder.ends_in_sigmoid and 1e-6 < surface.level < 1 - 1e-6):
            return surface.excess_of(values)
        odds = np.clip(values, 1e-30, None) / np.clip(1 - values, 1e-8, None)
        return np.asarray(surface.side.sign * np.log(odds / (surface.level / (1 - surface.level))))

    def crossings(self, segments: Array, precision: float) -> Array:
        """Where the surface cuts those of the [n, 2, 3] segments whose ends lie on opposite sides."""
        points = np.ascontiguousarray(segments.reshape(-1, 3))
        return self._roots(segments, self._straight_values(points).reshape(-1, 2), precision)

    def grid_crossings(self, size: int, precision: float, rng: np.random.Generator) -> Array:
        """Points of the surface, on the edges of a grid that is shifted at random."""
        points = self._box.at((np.indices((size,) * 3).reshape(3, -1).T + rng.random(3)) / size)
        values, index = self._straight_values(points), np.arange(size**3).reshape(size, size, size)
        edges = np.concatenate(
            [np.delete(index, -1, axis).reshape(-1, 1) + np.array([0, size ** (2 - axis)]) for axis in range(3)]
        )
        edges = edges[(values[edges[:, 0]] > 0) != (values[edges[:, 1]] > 0)]
        return self._roots(points[edges], values[edges], precision)

    def _straight_values(self, points: Array) -> Array:
        self.surface  # noqa: B018 (decided before several threads ask for it)
        return native.evaluate(self.runner(), self.straightened, self.batch, points)

    def _roots(self, segments: Array, values: Array, precision: float) -> Array:
        cut = (values[:, 0] > 0) != (values[:, 1] > 0)
        ends = np.ascontiguousarray(segments[cut])
        parts = native.roots_between(self.runner(), self.straightened, self.batch, ends, values[cut], precision)
        return np.asarray(ends[:, 0] + parts[:, None] * (ends[:, 1] - ends[:, 0]))
