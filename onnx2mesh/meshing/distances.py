"""How far points are from a field's surface, by searching for a change of sign."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array

Excess = Callable[[Array], Array]

_DIRECTIONS = 48


def distances_along(excess: Excess, points: Array, normals: Array, reach: float, finest: float) -> Array:
    """How far along its normal each point is from a change of sign; infinite beyond twice `reach`."""
    is_outside = excess(points) > 0
    directions = np.where(is_outside[:, None], -normals, normals)
    near, far = np.zeros(len(points)), np.full(len(points), np.inf)
    for step in reach * 2.0 ** np.arange(np.floor(np.log2(finest / reach)), 2):
        rows = np.flatnonzero(np.isinf(far))
        crossed = (excess(points[rows] + step * directions[rows]) > 0) != is_outside[rows]
        far[rows[crossed]], near[rows[~crossed]] = step, step
    rows = np.flatnonzero(np.isfinite(far) & (near > 0))
    for _ in range(8):
        middle = (near[rows] + far[rows]) / 2
        crossed = (excess(points[rows] + middle[:, None] * directions[rows]) > 0) != is_outside[rows]
        far[rows[crossed]], near[rows[~crossed]] = middle[crossed], middle[~crossed]
    return far


def signed_steps(excess: Excess, points: Array, normals: Array, reach: float, precision: float) -> Array:
    """How far along its normal, either way, each point must go to the surface; infinite if not within `reach`."""
    here = excess(points)
    toward = np.where(here > 0, -1.0, 1.0)
    ends, values = np.zeros((2, len(points))), np.array([here, here])
    for step in reach * np.array([1 / 64, 1 / 8, 1 / 3, 1]):
        rows = np.flatnonzero((values[1] > 0) == (here > 0))
        ends[0, rows], values[0, rows] = ends[1, rows], values[1, rows]
        ends[1, rows] = step * toward[rows]
        values[1, rows] = excess(points[rows] + ends[1, rows, None] * normals[rows])
    steps = np.full(len(points), np.inf)
    rows = np.flatnonzero((values[1] > 0) != (here > 0))
    for turn in range(64):
        (a, b), (at_a, at_b) = ends[:, rows], values[:, rows]
        # A secant is all but exact over so short a way, unless the field is a step or flat at the level.
        is_halved = (turn >= 3) | (np.minimum(np.abs(at_a), np.abs(at_b)) < 1e-200)
        steps[rows] = np.where(is_halved, (a + b) / 2, a + (b - a) * at_a / (at_a - at_b))
        reached = excess(points[rows] + steps[rows, None] * normals[rows])
        end = ((reached > 0) != (at_a > 0)).astype(int)
        ends[end, rows], values[end, rows] = steps[rows], reached
        is_close = ~is_halved & (np.abs(reached * (b - a)) < precision * np.abs(at_a - at_b))
        if not len(rows := rows[~is_close & (np.abs(b - a) > precision)]):
            break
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
