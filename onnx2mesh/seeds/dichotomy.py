"""Seeds by bisection: between grid points of opposite sign, and across parts too thin for the grid.

Small components are mostly scraps and bubbles where the field stays close to the level over a
whole region, instead of passing through it. So after the grid, little tetrahedra of points are
spread near the surface and inside the solid, and then, round by round, near the ones whose values
were flattest. From the flattest of all, the search dives for the other side.
"""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from .diving import dive
from .lines import Function, bisect, descend, is_valley

_GRID = 24
_FIRST_PROBES = 2000
_PROBES = 500
_PARENTS = 60
_MOST_ROUNDS = 4
_MOST_DIVES = 1200
_FLAT = 0.5  # of the median

# Lengths are fractions of the box.
_SPREAD = 0.012
_PROBE = 0.005 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])


def dichotomy(field: Function, rng: np.random.Generator) -> tuple[Array, Array]:
    """Segments on the grid's edges, which sample the surface evenly, and segments across thin parts."""
    edges, line_points, line_values, pits = scan_grid(field, _GRID)
    floors = descend(field, line_points, line_values)
    flat = _flat_places(field, rng, np.concatenate([edges.mean(axis=1), floors.points]))
    return bisect(field, edges, 2), np.concatenate(
        [floors.crossings, dive(field, np.concatenate([pits, flat]), steps=6)]
    )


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


def _flat_places(field: Function, rng: np.random.Generator, starts: Array) -> Array:
    def probe(around: Array, count: int) -> tuple[Array, Array]:
        """Centres scattered around the points, and the values on their tetrahedra as [4, count]."""
        centers = np.clip(np.resize(around, (count, 3)) + _SPREAD * rng.standard_normal((count, 3)), 0, 1)
        return centers, field(centers + _PROBE[:, None])

    if not len(starts):
        return starts
    centers, values = probe(rng.permutation(starts), _FIRST_PROBES)
    flat = _FLAT * np.median(np.abs(values).mean(axis=0))
    # Bubbles also form in the middle of thick parts, out of reach of probes on the surface.
    inside = np.flatnonzero(values[0] <= 0)
    parents = centers[inside[_best_in_each_cell(centers[inside], values[0, inside], 20)]]
    places, scores = np.empty((0, 3)), np.empty(0)
    for turn in range(_MOST_ROUNDS + 2):
        if turn:
            if not len(parents):
                continue
            centers, values = probe(parents, _PROBES)
        flatness = np.abs(values).mean(axis=0)
        places = np.concatenate([places, centers[flatness < flat]])
        scores = np.concatenate([scores, flatness[flatness < flat]])
        if turn:
            parents = places[_best_in_each_cell(places, scores, 30)[:_PARENTS]]
    return places[_best_in_each_cell(places, scores, 200)[:_MOST_DIVES]]
