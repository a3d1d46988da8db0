"""Seeds by bisection: between grid points of opposite sign, and across the field's valleys.

A part thinner than the grid shows only as a valley: three points in a line whose middle one is
nearest to the other side. Small components are mostly scraps of such parts, so they lie where a
valley's floor is close to the level. The search follows valleys there, in rounds.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array

Function = Callable[[Array], Array]
import os
P=lambda k,d: type(d)(os.environ.get(k,d))
_GRID = P('G',24)
_ROUNDS = P('R',4)
_PROBES = P('PR',2000)


@dataclass(frozen=True)
class _Valleys:
    """Lines whose ends have the same sign, `side`, and whose middle is nearer to the other."""

    points: Array  # [n, 3, 3]: end, middle, end
    heights: Array  # [n, 3], times `side`
    side: Array

    def __getitem__(self, rows: Array) -> _Valleys:
        return _Valleys(self.points[rows], self.heights[rows], self.side[rows])

    @property
    def crosses(self) -> Array:
        return self.heights[:, 1] <= 0


def _is_valley(before: Array, middle: Array, after: Array) -> Array:
    """Deep enough, against its steeper wall, that its floor may come near zero."""
    side = np.where(before > 0, np.float32(1), np.float32(-1))
    before, middle, after = side * before, side * middle, side * after
    return (after > 0) & (middle < before) & (middle < after) & (P('D',1.5) * middle < np.maximum(before, after))


def _valleys(points: Array, values: Array) -> _Valleys:
    side = np.where(values[:, 0] > 0, 1.0, -1.0)
    return _Valleys(points, values * side[:, None], side)


def _descend(field: Function, valleys: _Valleys, steps: int) -> _Valleys:
    """Narrows each line to its floor, taking the valley for a V with walls as steep as its steeper one."""
    points, heights = valleys.points.copy(), valleys.heights.copy()
    for _ in range(steps):
        rows = np.flatnonzero(heights[:, 1] > 0)
        p, h = points[rows], heights[rows]
        lengths = np.sqrt(np.square(p[:, ::2] - p[:, 1:2]).sum(axis=2)) + 1e-12
        slopes = (h[:, ::2] - h[:, 1:2]) / lengths
        gentle = slopes.argmin(axis=1)
        fraction = np.clip(0.5 - 0.5 * slopes.min(axis=1) / (slopes.max(axis=1) + 1e-30), 0.05, 0.5)
        end = 2 * gentle
        trial = p[:, 1] + fraction[:, None] * (points[rows, end] - p[:, 1])
        height = valleys.side[rows] * field(trial)
        better = height < h[:, 1]
        replaced = np.where(better, 2 - end, end)
        points[rows, replaced] = np.where(better[:, None], p[:, 1], trial)
        heights[rows, replaced] = np.where(better, h[:, 1], height)
        points[rows[better], 1], heights[rows[better], 1] = trial[better], height[better]
    return _Valleys(points, heights, valleys.side)


def _spread_out(points: Array, cells: float, priority: Array) -> Array:
    """The indices of one point, the lowest in priority, from each cell of a grid."""
    order = np.argsort(priority, kind="stable")
    keys = (points[order] * cells).astype(np.int64) @ np.array([2**40, 2**20, 1])
    return order[np.sort(np.unique(keys, return_index=True)[1])]


def bisect(field: Function, segments: Array, steps: int) -> Array:
    """Halves segments that run from inside to outside."""
    rows = np.arange(len(segments))
    for _ in range(steps):
        middles = (segments[:, 0] + segments[:, 1]) / 2
        segments[rows, (field(middles) > 0).astype(int)] = middles
    return segments


def _scan_grid(field: Function, size: int) -> tuple[Array, _Valleys]:
    # Off round numbers, where hand-made models have their creases, but on the walls at both ends.
    ticks = [np.r_[0, (np.arange(1, size - 1) + shift) / (size - 1), 1] for shift in (0.0731, -0.0457, 0.0213)]
    points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, 3)
    values = field(points).reshape(size, size, size)
    index = np.arange(size**3).reshape(values.shape)
    edges, lines = [], []
    for axis, step in enumerate((size**2, size, 1)):
        value, at = np.moveaxis(values, axis, 0), np.moveaxis(index, axis, 0)
        edges.append(at[:-1][(value[:-1] > 0) != (value[1:] > 0)][:, None] + [0, step])
        lines.append(at[:-2][_is_valley(value[:-2], value[1:-1], value[2:])][:, None] + [0, step, 2 * step])
    edge, line, values = np.concatenate(edges), np.concatenate(lines), values.ravel()
    edge = np.where(values[edge[:, :1]] > 0, edge[:, ::-1], edge)
    return points[edge], _valleys(points[line], values[line])


def dichotomy(field: Function, rng: np.random.Generator) -> tuple[Array, Array]:
    """Segments across the grid's edges, which sample the surface evenly, and those across thin parts."""
    edges, valleys = _scan_grid(field, _GRID)
    floors, directions, nearness, thin, depth = [], [], [], [], []
    for turn in range(_ROUNDS + 1):
        across = valleys.points[:, 2] - valleys.points[:, 0]
        width = np.linalg.norm(across, axis=1) + 1e-12
        slope = (valleys.heights[:, 0] + valleys.heights[:, 2] - 2 * valleys.heights[:, 1]) / width + 1e-30
        valleys = _descend(field, valleys, P('S',3))
        floors.append(valleys.points[:, 1])
        directions.append(across / width[:, None])
        nearness.append(np.abs(valleys.heights[:, 1]) / slope * np.where(valleys.crosses, P('X',2.0), 1))
        found = valleys[valleys.crosses]
        thin.append(np.where(found.side[:, None, None] > 0, found.points[:, [1, 0]], found.points[:, :2]))
        depth.append(nearness[-1][valleys.crosses])
        floor, direction, near = map(np.concatenate, (floors, directions, nearness))
        if turn == _ROUNDS or not len(floor):
            break
        parents = _spread_out(floor, P('C',40.), near)[: _PROBES // P('K',2)]
        parents = np.resize(parents, min(_PROBES, 8 * len(parents)))
        jitter = rng.normal(size=(len(parents), 3)) * P('J',0.012)
        along = direction[parents]
        jitter -= 0.9 * along * (jitter * along).sum(axis=1, keepdims=True)
        along = along + P('T',0.3) * rng.normal(size=along.shape)
        points = np.clip((floor[parents] + jitter)[:, None] + along[:, None] * P('W',0.012) * np.array([[-1], [0], [1]]), 0, 1)
        values = field(points)
        keep = _is_valley(*values.T)
        valleys = _valleys(points[keep], values[keep])
    crossings = np.concatenate(thin)
    crossings = crossings[_spread_out(crossings.mean(axis=1), P('U',64.), np.concatenate(depth))[:P('NS',1500)]]
    return bisect(field, edges, 3), bisect(field, crossings, 3)
