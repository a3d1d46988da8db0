"""Fewer triangles, by the kernel's decimator."""

from __future__ import annotations

from collections.abc import Callable

from ..base.arrays import Array
from ..cpu import native, runner
from .topology import for_kernel


def decimated(
    vertices: Array, faces: Array, *, count: int = 0, distance: float = 0, threads: int, tell: Callable[[str], None]
) -> tuple[Array, Array]:
    """Down to `count` faces, or as far as stays within `distance`, both ways."""
    run = runner(threads, lambda left: tell(f"{left:,} faces"))
    return native.decimate(run, *for_kernel(vertices, faces), count, distance)
