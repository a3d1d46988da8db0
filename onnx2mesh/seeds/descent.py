"""Seeds by walking down from random points: sphere tracing, and gradient descent on |field|."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from .lines import Function, bisect

_WALKERS = 4096
_DIFFERENCE = 1e-3


def sphere_tracing(field: Function, rng: np.random.Generator) -> Array:
    """Steps by the field's own estimate of the distance, and a little further so as to cross."""
    return walk(field, rng, rng.random((_WALKERS, 3)), steps=16)


def gradient_descent(field: Function, rng: np.random.Generator) -> Array:
    """Steps by a falling learning rate, so it needs no distance field."""
    return walk(field, rng, rng.random((_WALKERS, 3)), steps=48, rate=0.08)


def walk(field: Function, rng: np.random.Generator, points: Array, steps: int, rate: float | None = None) -> Array:
    """The steps that cross the surface. Without a rate, they are those of sphere tracing."""
    values, segments = field(points), []
    for step in range(steps):
        gradients = (field(points[:, None] + _DIFFERENCE * np.eye(3)) - values[:, None]).astype(float) / _DIFFERENCE
        slopes = np.linalg.norm(gradients, axis=1)
        # On a plateau there is no way down, so any way will do.
        is_flat = ~(slopes > 0)
        gradients[is_flat], slopes[is_flat] = rng.standard_normal((is_flat.sum(), 3)), 1
        lengths = np.minimum(1.05 * np.abs(values) / slopes + 1e-4, 0.5) if rate is None else rate * 0.92**step
        moved = np.clip(points - (np.where(values > 0, 1, -1) * lengths / slopes)[:, None] * gradients, 0, 1)
        reached = field(moved)
        crossed = (reached > 0) != (values > 0)
        pairs = np.stack([points, moved], axis=1)[crossed]
        segments.append(np.where(values[crossed, None, None] > 0, pairs[:, ::-1], pairs))
        points, values = moved[~crossed], reached[~crossed]
        if not len(points):
            break
    return bisect(field, np.concatenate(segments), 6)
