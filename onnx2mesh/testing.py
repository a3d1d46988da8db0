"""Assertions for test suites that guard a model's conversion."""

from __future__ import annotations

from typing import Any

from .mesh.topology import bounding_box
from .tools.comparison import Surface, as_mesh, compare, exceeded

__all__ = ["assert_same_surface"]


def assert_same_surface(a: Surface, b: Surface, *, tolerance: float | None = None, **options: Any) -> None:
    """Fails unless each surface, a mesh or a model, lies within `tolerance` of the other.

    `tolerance` bounds the Hausdorff distance, and defaults to 1e-5 of the first surface's size.
    Models are meshed with `options`, as by `onnx2mesh.extract`.
    """
    __tracebackhide__ = True
    first = as_mesh(a, options)
    if tolerance is None:
        tolerance = 1e-5 * bounding_box(first.vertices).size
    metrics = compare(first, b, samples=20_000, **options)
    if failures := exceeded(metrics, {"max_hausdorff": tolerance}):
        raise AssertionError(f"The surfaces differ: {failures[0]}. All metrics: {metrics}")
