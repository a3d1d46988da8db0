"""Assertions for test suites that guard a model's conversion."""

from __future__ import annotations

from typing import Any

from .base.settings import Settings
from .mesh.topology import bounding_box
from .tools.comparison import Shape, Source, compare_shapes, exceeded

__all__ = ["assert_same_surface"]


def assert_same_surface(a: Source, b: Source, *, tolerance: float | None = None, **options: Any) -> None:
    """Fails unless each surface, a mesh or a model, lies within `tolerance` of the other.

    `tolerance` bounds the Hausdorff distance, and defaults to 1e-5 of the first surface's size.
    Models are meshed with `options`, as by `onnx2mesh.extract`; a smooth one is then measured on its own field.
    """
    __tracebackhide__ = True
    threshold = options.pop("threshold", 0.005)
    Settings.check_names(options)
    first = Shape.of(a, options)
    if tolerance is None:
        tolerance = 1e-5 * bounding_box(first.mesh.vertices).size
    metrics = compare_shapes(first, Shape.of(b, options), threshold, samples=20_000)
    if failures := exceeded(metrics, {"max_hausdorff": tolerance}):
        raise AssertionError(f"The surfaces differ: {failures[0]}. All metrics: {metrics}")
