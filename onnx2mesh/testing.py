"""Assertions for test suites that guard a model's conversion."""

from __future__ import annotations

from typing_extensions import Unpack

from .base.options import MeshingOptions, Options
from .base.run import running
from .base.settings import Settings, tolerance_in
from .mesh import Mesh
from .mesh.topology import bounding_box
from .sources.network import Source
from .tools.comparison import Shape, compare_shapes, exceeded

__all__ = ["assert_same_surface"]


def assert_same_surface(
    a: Source | Mesh,
    b: Source | Mesh,
    *,
    tolerance: float | str | None = None,
    threshold: float = 0.005,
    **options: Unpack[MeshingOptions],
) -> None:
    """Fails unless each surface, a mesh or a model, lies within `tolerance` of the other.

    `tolerance` bounds the Hausdorff distance, and defaults to 1e-5 of the first surface's size.
    Models are meshed with `options`, as by `onnx2mesh.extract`; a smooth one is then measured on its own field.
    """
    __tracebackhide__ = True
    with running(Settings.of(options).threads):
        first, second = (Shape.of(each, Options(**options)) for each in (a, b))
        if tolerance is None or isinstance(tolerance, str):
            tolerance = tolerance_in(bounding_box(first.mesh.vertices).size, tolerance or "0.001%")
        metrics = compare_shapes(first, second, threshold, samples=20_000)
    if failures := exceeded(metrics, {"max_hausdorff": tolerance}):
        raise AssertionError(f"The surfaces differ: {failures[0]}. All metrics: {metrics}")
