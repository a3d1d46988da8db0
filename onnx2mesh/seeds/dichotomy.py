"""Seeds by bisection: between grid points of opposite sign, and across parts too thin for the grid.

Small components are mostly scraps and bubbles where the field stays close to the level over a
whole region, instead of passing through it. So after the grid, little stars of points are spread
near the surface and inside the solid, and then, round by round, near the stars whose values were
flattest. Any arm that runs through a valley is followed down to its floor.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .descent import walk
from .lines import Function, bisect, descend, is_valley

_GRID = 24
_FIRST_STARS = 2500
_STARS = 900
_MOST_ROUNDS = 10
_BROOD = 12  # stars around each promising point
_MOST_THIN_SEEDS = 1500

# Lengths are fractions of the box.
_SPREAD = 0.008
_STAR = 0.007 * np.array([[0, 0, 0], [-1, 0, 0], [1, 0, 0], [0, -1, 0], [0, 1, 0], [0, 0, -1], [0, 0, 1]])
_ARMS = np.array([[1, 0, 2], [3, 0, 4], [5, 0, 6]])


def dichotomy(field: Function, rng: np.random.Generator) -> tuple[Array, Array]:
    """Segments on the grid's edges, which sample the surface evenly, and segments across thin parts."""
    edges, line_points, line_values, pits = scan_grid(field, _GRID)
    floors = descend(field, line_points, line_values)
    islands = [walk(field, rng, pits, steps=6)] if len(pits) else []
    search = _StarSearch(field, rng, np.concatenate([*islands, floors.crossings]))
    starts = np.concatenate([edges.mean(axis=1), floors.points])
    if len(starts):
        search.run(np.resize(rng.permutation(starts), (_FIRST_STARS, 3)))
    return bisect(field, edges, 2), bisect(field, search.crossings(), 2)


def scan_grid(field: Function, size: int) -> tuple[Array, Array, Array, Array]:
    """The edges that cross the surface, from inside to outside; the valleys' points and values; and
    the pits, points nearer to the level than all their neighbours, which a small island would make."""
    # Off round numbers, where hand-made models have their creases, but on the walls at both ends.
    ticks = [np.r_[0, (np.arange(1, size - 1) + shift) / (size - 1), 1] for shift in (0.0731, -0.0457, 0.0213)]
    points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, 3)
    values: Array = field(points).reshape(size, size, size)
    index = np.arange(size**3).reshape(values.shape)
    edges, lines, is_pit = [], [], np.ones(values.shape, bool)
    for axis, step in enumerate((size**2, size, 1)):
        value, at = np.moveaxis(values, axis, 0), np.moveaxis(index, axis, 0)
        edges.append(at[:-1][(value[:-1] > 0) != (value[1:] > 0)][:, None] + step * np.arange(2))
        rise = np.diff(value, axis=0)
        np.moveaxis(is_pit, axis, 0)[:-1] &= rise * value[:-1] > 0
        np.moveaxis(is_pit, axis, 0)[1:] &= rise * value[1:] < 0
        lines.append(at[:-2][is_valley(value[:-2], value[1:-1], value[2:])][:, None] + step * np.arange(3))
    edge, line, values = np.concatenate(edges), np.concatenate(lines), values.ravel()
    return (
        points[np.where(values[edge[:, :1]] > 0, edge[:, ::-1], edge)],
        points[line],
        values[line],
        points[is_pit.ravel()],
    )


def _best_in_each_cell(points: Array, scores: Array, cells: int) -> Array:
    """The indices of the lowest score in each cell of a grid, lowest first."""
    order = np.argsort(scores, kind="stable")
    keys = (points[order] * cells).astype(np.int64) @ np.array([2**40, 2**20, 1])
    return order[np.sort(np.unique(keys, return_index=True)[1])]


class _StarSearch:
    def __init__(self, field: Function, rng: np.random.Generator, crossings: Array) -> None:
        self._field, self._rng = field, rng
        self._crossings, self._crossing_scores = [crossings], [np.zeros(len(crossings))]
        self._points, self._scores = np.empty((0, 3)), np.empty(0)  # lower is more promising

    def run(self, starts: Array) -> None:
        centers, values = self._probe(starts)
        flat = 0.25 * np.median(np.abs(values).mean(axis=1))
        # Bubbles also form in the middle of thick parts, out of reach of stars on the surface.
        depths = np.where(values[:, 0] <= 0, values[:, 0], np.inf)
        deepest = _best_in_each_cell(centers, depths, 20)
        if len(deepest := deepest[np.isfinite(depths[deepest])]):
            self._probe(centers[np.resize(deepest, _STARS)])
        for turn in range(1, _MOST_ROUNDS + 1):
            keep = self._scores < flat
            self._points, self._scores = self._points[keep], self._scores[keep]
            parents = _best_in_each_cell(self._points, self._scores, 50)
            # The larger the flat region, the longer it is worth searching.
            if len(parents) <= 12 * (turn - 1):
                break
            parents = parents[: _STARS // _BROOD]
            self._scores[parents] *= 1.2
            self._probe(self._points[np.repeat(parents, _BROOD)])

    def crossings(self) -> Array:
        found = np.concatenate(self._crossings)
        return found[
            _best_in_each_cell(found.mean(axis=1), np.concatenate(self._crossing_scores), 100)[:_MOST_THIN_SEEDS]
        ]

    def _probe(self, around: Array) -> tuple[Array, Array]:
        points = np.clip((around + _SPREAD * self._rng.standard_normal(around.shape))[:, None] + _STAR, 0, 1)
        values = self._field(points)
        flatness, on_arms = np.abs(values).mean(axis=1), values[:, _ARMS]
        star, arm = np.nonzero(is_valley(on_arms[..., 0], on_arms[..., 1], on_arms[..., 2]))
        floors = descend(self._field, points[star[:, None], _ARMS[arm]], on_arms[star, arm])
        self._crossings.append(floors.crossings)
        self._crossing_scores.append(flatness[star][floors.heights <= 0])
        self._points = np.concatenate([self._points, points[:, 0], floors.points])
        self._scores = np.concatenate([self._scores, flatness, 0.3 * flatness[star] + 2 * np.abs(floors.heights)])
        return points[:, 0], values
