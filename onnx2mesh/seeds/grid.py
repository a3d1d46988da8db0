"""A coarse grid, whose crossed edges sample the surface evenly."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from .lines import Function, is_valley


def scan_grid(field: Function, size: int) -> tuple[Array, Array, Array]:
    """The edges that cross the surface, from inside to outside, and the valleys' points and values."""
    # Off round numbers, where hand-made models have their creases, but on the walls at both ends.
    ticks = [np.r_[0, (np.arange(1, size - 1) + shift) / (size - 1), 1] for shift in (0.0731, -0.0457, 0.0213)]
    points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, 3)
    values: Array = field(points).reshape(size, size, size)
    index = np.arange(size**3).reshape(values.shape)
    edges, lines = [], []
    for axis, step in enumerate((size**2, size, 1)):
        value, at = np.moveaxis(values, axis, 0), np.moveaxis(index, axis, 0)
        edges.append(at[:-1][(value[:-1] > 0) != (value[1:] > 0)][:, None] + step * np.arange(2))
        lines.append(at[:-2][is_valley(value[:-2], value[1:-1], value[2:])][:, None] + step * np.arange(3))
    edge, line, values = np.concatenate(edges), np.concatenate(lines), values.ravel()
    return (points[np.where(values[edge[:, :1]] > 0, edge[:, ::-1], edge)], points[line], values[line])
