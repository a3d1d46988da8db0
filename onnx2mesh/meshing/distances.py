"""How far points are from a field's surface, by searching for a change of sign."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array
from ..sources.surface import Surface

Excess = Callable[[Array], Array]

_DIRECTIONS = 48


def steps_to_surface(surface: Surface, points: Array, normals: Array, reach: float, precision: float) -> Array:
    """How far along its normal each point must go to the surface: inward, as a negative step, if it is outside the
    solid. Infinite if the surface is not within `reach` that way."""
    here = surface.excess(points)
    toward = np.where(here[:, None] > 0, -normals, normals)
    ends, values = np.stack([points, points], axis=1), np.stack([here, here], axis=1)
    # In ever longer steps, since a long one could pass through a thin part.
    for step in reach * 4.0 ** -np.arange(max(1, np.log2(reach / precision) // 2 - 1))[::-1]:
        rows = np.flatnonzero((values[:, 1] > 0) == (here > 0))
        ends[rows, 0], values[rows, 0] = ends[rows, 1], values[rows, 1]
        ends[rows, 1] = points[rows] + step * toward[rows]
        values[rows, 1] = surface.excess(ends[rows, 1])
    steps, rows = np.full(len(points), np.inf), (values[:, 1] > 0) != (here > 0)
    steps[rows] = ((surface.crossings(ends, precision, values) - points[rows]) * normals[rows]).sum(axis=1)
    return steps


def farthest(excess: Excess, points: Array, normals: Array, scale: float, size: float) -> Array:
    """A distance at which the sign has changed around each point, tight for the farthest ones only.

    Most points are settled by one step of half of `scale`. The rest look along their normals in ever longer
    steps, and in all directions once that fails. A point with no surface within `size` gets infinity.
    """
    is_outside = excess(points) > 0
    toward = np.where(is_outside[:, None], -normals, normals)
    distances, rows = np.full(len(points), np.inf), np.arange(len(points))

    def settle(directions: Array, step: float, rows: Array) -> Array:
        values = excess((points[rows, None] + step * directions).reshape(-1, 3)).reshape(directions.shape[:2])
        crossed = ((values > 0) != is_outside[rows, None]).any(axis=1)
        distances[rows[crossed]] = step
        return np.asarray(rows[~crossed])

    step = scale / 2
    while len(rows := settle(toward[rows, None], step, rows)) == 0 and step > scale / 2**12:
        rows, step = np.arange(len(points)), step / 4  # all are closer than that
    rng = np.random.default_rng(0)
    while len(rows) and step < size:
        step = min(step + scale / 16, step * 1.25, scale) if step < scale else step * 1.125
        rows = settle(toward[rows, None], step, rows)
        if step >= scale and len(rows):
            # Shorter steps too, since a long one can pass through a thin part.
            around = rng.standard_normal((len(rows), _DIRECTIONS, 3))
            around[:, :16] = toward[rows, None] * np.tile([1, -1], 8)[:, None]
            lengths = np.r_[np.arange(2, 18) // 2 / 8, rng.random(_DIRECTIONS - 16) ** 0.25]
            rows = settle(around * (lengths / np.linalg.norm(around, axis=2))[..., None], step, rows)
    return distances
