"""What every method says about the surface that it finds, or does not find."""

from __future__ import annotations

from ..base.box import Box
from ..base.errors import NoSurfaceError

OPEN_WARNING = "The surface reaches the box, so the mesh is open there. Widen --bounds, or close it with --cap."


def no_surface(level: float, box: Box, seen: tuple[float, float], if_unproven: str = "") -> NoSurfaceError:
    return NoSurfaceError(
        f"{'Sampling finds' if if_unproven else 'There is'} no surface at level {level:g} in the box {box}: "
        f"the values seen range from {seen[0]:.6g} to {seen[1]:.6g}.\n"
        f"Choose a --level inside that range, or --bounds that hold the shape. {if_unproven}".rstrip()
    )
