"""Strictly increasing functions on the output. They move the level, not the surface."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array


@dataclass(frozen=True)
class Curve:
    apply: Callable[[Array], Array]
    invert: Callable[[float], float]
    low: float = -math.inf
    high: float = math.inf


CURVES = {
    "Tanh": Curve(np.tanh, math.atanh, -1, 1),
    "Sigmoid": Curve(lambda z: np.exp(-np.logaddexp(0, -z)), lambda y: math.log(y / (1 - y)), 0, 1),
    "Softplus": Curve(lambda z: np.logaddexp(0, z), lambda y: y + math.log(-math.expm1(-y)), 0),
    "Softsign": Curve(lambda z: z / (1 + np.abs(z)), lambda y: y / (1 - abs(y)), -1, 1),
    "Exp": Curve(np.exp, math.log, 0),
    "Atan": Curve(np.arctan, math.tan, -math.pi / 2, math.pi / 2),
}

# A curve's name, or a scale and a shift.
Step = str | tuple[float, float]


@dataclass(frozen=True)
class Head:
    """A chain of steps that is increasing as a whole. The empty chain is the identity."""

    steps: tuple[Step, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.steps)

    def __str__(self) -> str:
        return ", ".join(step if isinstance(step, str) else f"x{step[0]:g} {step[1]:+g}" for step in self.steps)

    def then(self, step: Step) -> Head:
        """With a negative scale, the caller must negate the head's argument."""
        if isinstance(step, str) or step[0] > 0:
            return Head((*self.steps, step))
        return Head(((-1.0, 0.0), *self.steps, step))

    def apply(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            for step in self.steps:
                values = CURVES[step].apply(values) if isinstance(step, str) else values * step[0] + step[1]
        return values

    def invert(self, value: float) -> float:
        """Infinite where the head never gets to `value`."""
        for step in reversed(self.steps):
            if not isinstance(step, str):
                value = (value - step[1]) / step[0]
            elif CURVES[step].low < value < CURVES[step].high:
                value = CURVES[step].invert(value)
            else:
                value = -math.inf if value <= CURVES[step].low else math.inf
        return value
