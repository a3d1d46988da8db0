"""Array types, unit vectors, distinct rows, and tests of whether float64 arithmetic was exact."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def unit(vectors: Array) -> Array:
    """Along the last axis. Zero stays zero."""
    lengths = np.sqrt(np.einsum("...k,...k", vectors, vectors))
    return np.asarray(vectors / np.where(lengths > 0, lengths, 1)[..., None])


def sum_is_exact(a: Array, b: Array) -> Array:
    total = a + b
    return (total - a == b) & (total - b == a)


def product_is_exact(a: Array, b: Array) -> Array:
    """By Dekker's product, whose halves multiply without rounding."""
    a_high, b_high = _upper_half(a), _upper_half(b)
    a_low, b_low = a - a_high, b - b_high
    return ((a_high * b_high - a * b) + a_high * b_low + a_low * b_high) + a_low * b_low == 0


def _upper_half(value: Array) -> Array:
    scaled = value * (2.0**27 + 1)
    return scaled - (scaled - value)


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The first place of each distinct row of floats, ascending, and each row's number among those."""
    keys = np.zeros(len(rows), np.uint64)
    for column in (rows + 0.0).T:
        keys = (keys ^ column.astype(float).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    # Sorting hashes is ten times faster than sorting rows, and they are checked afterwards.
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    if not (rows[first[place]] == rows).all():
        _, first, place = np.unique(rows + 0.0, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[place.reshape(-1)]
