"""Finds the other side of the level from points near it, even a sliver at the bottom of a narrow valley.

Each step goes to where the last three tangent planes all pass the level. Two of them are usually a
valley's walls, so it runs along the floor, where steps down the gradient would only zigzag.
"""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from .lines import Function

# Lengths are fractions of the box.
_DIFFERENCE = 1e-4
_STENCIL = _DIFFERENCE * np.eye(4, 3, -1)
_LONGEST_STEP = 0.02
_OUT_OF_REACH = 0.3
_OVERSHOOT = 0.1


def dive(field: Function, points: Array, steps: int) -> Array:
    """Segments, from inside to outside, for the steps that crossed the surface."""
    values = field(points[:, None] + _STENCIL)
    sides = np.where(values[:, :1] > 0, 1.0, -1.0)
    # The planes, newest first. One that is below the level everywhere stands for none.
    gradients, heights = np.zeros((len(points), 3, 3)), np.full((len(points), 3), -1e30)
    segments = [np.empty((0, 2, 3))]
    for _ in range(steps):
        if not len(points):
            break
        values = values * sides
        height = values[:, :1]
        gradients = np.concatenate([(values[:, None, 1:] - height[:, None]) / _DIFFERENCE, gradients[:, :2]], axis=1)
        # The field is not convex, so an old plane may lie above it here.
        heights = np.concatenate([height, np.minimum(heights[:, :2], height)], axis=1)
        step = _step_below(gradients, heights, _OVERSHOOT * height)
        length = np.sqrt(_dot(step, step))
        step *= np.minimum(1, _LONGEST_STEP / length)[:, None]
        heights += _dot(gradients, step[:, None])

        rows = np.flatnonzero(length < _OUT_OF_REACH)
        before, points = points[rows], np.clip(points[rows] + step[rows], 0, 1)
        values = field(points[:, None] + _STENCIL)
        crossed = (values[:, 0] > 0) != (sides[rows, 0] > 0)
        pairs = np.stack([before[crossed], points[crossed]], axis=1)
        segments.append(np.where(values[crossed, :1, None] > 0, pairs, pairs[:, ::-1]))
        points, values, rows = points[~crossed], values[~crossed], rows[~crossed]
        sides, gradients, heights = sides[rows], gradients[rows], heights[rows]
    return np.concatenate(segments)


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...k,...k->...", a, b)


def _step_below(gradients: Array, heights: Array, depth: Array) -> Array:
    """To `depth` below the level on the newest plane, then along it for the higher of the other two, then
    along both for the last. It puts those two in that order, so the one that matters less is forgotten."""
    newest = gradients[:, 0]
    inverse = newest / _dot(newest, newest)[:, None]
    step = -(heights[:, :1] + depth) * inverse
    excess = heights[:, 1:] + depth + _dot(gradients[:, 1:], step[:, None])
    swapped = excess[:, 1] > excess[:, 0]
    gradients[swapped, 1:], heights[swapped, 1:] = gradients[swapped, :0:-1], heights[swapped, :0:-1]
    second, third, most = gradients[:, 1], gradients[:, 2], np.maximum(np.maximum(*excess.T), 0)
    across = second - _dot(second, newest)[:, None] * inverse
    step -= (most / (_dot(across, across) + 1e-30))[:, None] * across
    along = np.cross(newest, second)
    rest = np.maximum(heights[:, 2] + depth[:, 0] + _dot(third, step), 0) * (most > 0)
    return step - (rest / (_dot(third, along) + 1e-30))[:, None] * along
