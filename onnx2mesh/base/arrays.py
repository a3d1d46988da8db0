"""Array types, and tests of whether float64 arithmetic was exact."""

from __future__ import annotations

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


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
