"""Searches along lines: bisection to a crossing, and descent to the floor of a valley."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array

# Takes [..., 3] points of the unit cube, and is positive outside the solid.
Function = Callable[[Array], Array]


def bisect(field: Function, segments: Array, steps: int) -> Array:
    """Halves segments that run from inside to outside."""
    segments, rows = segments.copy(), np.arange(len(segments))
    for _ in range(steps):
        middles = (segments[:, 0] + segments[:, 1]) / 2
        segments[rows, (field(middles) > 0).astype(int)] = middles
    return segments


def is_valley(before: Array, middle: Array, after: Array) -> Array:
    """Whether the ends share a sign, and the middle is so much nearer the other that the floor may reach it."""
    side = np.where(before > 0, np.float32(1), np.float32(-1))
    before, middle, after = side * before, side * middle, side * after
    return (after > 0) & (middle < np.minimum(before, after)) & (1.3 * middle < np.maximum(before, after))


def descend(field: Function, points: Array, values: Array, steps: int) -> Array:
    """Narrows valleys, [n, 3] points in line each, taking each for a V as steep as its steeper wall.

    Gives how far each floor stays short of the other side: at most 0 where it gets there."""
    points, side = points.copy(), np.where(values[:, 0] > 0, 1.0, -1.0)
    heights = values * side[:, None]
    for _ in range(steps):
        rows = np.flatnonzero(heights[:, 1] > 0)
        middle, height = points[rows, 1], heights[rows, 1]
        lengths = np.abs(points[rows, ::2] - middle[:, None]).sum(axis=2) + 1e-12
        left, right = ((heights[rows, ::2] - height[:, None]) / lengths + 1e-30).T
        end = np.where(left < right, 0, 2)
        fraction = np.clip(0.5 - 0.5 * np.minimum(left, right) / np.maximum(left, right), 0.05, 0.5)
        trial = middle + fraction[:, None] * (points[rows, end] - middle)
        reached = side[rows] * field(trial)
        better = reached < height
        replaced = np.where(better, 2 - end, end)
        points[rows, replaced], heights[rows, replaced] = (
            np.where(better[:, None], middle, trial),
            np.maximum(reached, height),
        )
        points[rows[better], 1], heights[rows[better], 1] = trial[better], reached[better]
    return np.asarray(heights[:, 1])
