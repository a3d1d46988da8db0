"""Fewer triangles, by the kernel's decimator."""

from __future__ import annotations

from ..base.arrays import Array
from ..base.run import tell
from ..cpu import native, runner
from .topology import for_kernel


def decimated(
    vertices: Array, faces: Array, *, count: int = 0, distance: float = 0, pins_border: bool = False
) -> tuple[Array, Array]:
    """Down to `count` faces, or as far as stays within `distance`, both ways."""
    return native.decimate(
        runner(lambda left: tell(f"{left:,} faces")), *for_kernel(vertices, faces), count, distance, pins_border
    )
