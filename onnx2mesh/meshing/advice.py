"""What every method says about the surface that it finds, or does not find. Advice is tried before it is given."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..base.box import Box
from ..base.errors import NoSurfaceError
from ..field.side import wall_points
from ..mesh.topology import OPEN_AT_BOX
from ..seeds.grid import scan_grid
from ..seeds.lines import descend
from .surface import Surface


def rounded_up(value: float) -> float:
    """To one digit."""
    unit = 10.0 ** math.floor(math.log10(abs(value))) if value else 1
    return float(f"{math.ceil(value / unit) * unit:g}")


def mesh_warnings(surface: Surface, is_open: bool) -> list[str]:
    return surface.side.warnings(surface.level) + ([f"{OPEN_AT_BOX} {_way_to_close(surface)}"] if is_open else [])


def _way_to_close(surface: Surface) -> str:
    box = surface.box

    def clear_box(factors: tuple[float, ...]) -> Box | None:
        """The first whose walls are all outside the solid, and which holds some of it."""
        for factor in factors:
            corners = box.center + factor * box.extent * np.array([[-0.5], [0.5]])
            digits = 3 - math.floor(math.log10(box.extent.min()))
            other = Box(*corners.round(digits))
            if all((surface.excess(wall_points(other, across)[0]) > 0).all() for across in (8, 48)):
                return other if (surface.excess(other.spread(4096)) <= 0).any() else None
        return None

    # A network means nothing beyond where it was trained, so there a wider box only adds noise.
    with np.errstate(all="ignore"):
        wider, smaller = clear_box((1.1, 1.25, 1.5, 2)), clear_box((0.9, 0.75, 0.6, 0.5, 0.4, 0.25))
    if smaller:
        otherwise = f" If not, take it in with --bounds {wider}." if wider else ""
        return (
            f"Close it with --cap. If what reaches the box is noise, leave it out with --bounds {smaller}.{otherwise}"
        )
    if wider:
        return f"Close it with --cap, or take it all in with --bounds {wider}."
    return "Close it with --cap. If the model was trained in a smaller box, give that as --bounds."


@dataclass(frozen=True)
class Valley:
    """The floor of an unsigned distance: a sheet where the field comes to about the level, and turns back."""

    missing: float  # the share of it that does not reach the level
    level: float  # one that gives a shell around it

    def __str__(self) -> str:
        return (
            "The field looks like an unsigned distance: it comes down to about the level and rises again, so it "
            f"has no inside. --level {self.level:g} gives a thin shell around the shape."
        )


def unsigned_valley(surface: Surface, spacing: float = 0, grid: int = 24) -> Valley | None:
    """`spacing` is that of a grid which the shell must be thick enough for."""
    box = surface.box
    if surface.side.volume_share > 0.01 or surface.side.is_strict:
        return None
    with np.errstate(all="ignore"):
        edges, points, values = scan_grid(lambda unit: surface.excess(box.at(unit)), grid)
        above = values[:, 0] > 0
        points, values = points[above], values[above]
        if len(points) < 12 or len(edges) > len(points):
            return None
        steps = np.linalg.norm((points[:, 1] - points[:, 0]) * box.extent, axis=1)
        slope = float(np.quantile(np.abs(np.diff(values)).max(axis=1) / steps, 0.8))
        floors = descend(lambda unit: surface.excess(box.at(unit)), points, values, steps=8)
    # Lines pass a thin rod or a speck at every distance, but all of them meet a sheet at its floor.
    near = int((floors < slope * box.size / grid).sum())
    floors = floors[np.abs(floors) < slope * box.size / grid / 14]
    missing = float((floors >= 0).sum() / max(len(floors), 1))
    if len(floors) < max(near / 3, 12) or missing < 0.1:
        return None
    thickness = float(np.quantile(floors, 0.98)) + slope * max(0.003 * box.size, spacing)
    return Valley(missing, surface.level + surface.side.sign * rounded_up(thickness))


def refuse_if_unsigned(surface: Surface, spacing: float = 0) -> list[str]:
    """For methods that sample, which would give specks or a sieve. Returns a warning if most would be there."""
    valley = unsigned_valley(surface, spacing)
    if valley and valley.missing > 0.5:
        raise NoSurfaceError(f"There is no solid at level {surface.level:g} in the box {surface.box}.\n{valley}")
    return [str(valley)] if valley else []


def no_surface(
    surface: Surface, seen: tuple[float, float], if_unproven: str = "", spacing: float = 0
) -> NoSurfaceError:
    level, (low, high) = surface.level, seen
    claim = f"{'Sampling finds' if if_unproven else 'There is'} no surface at level {level:g} in the box {surface.box}"
    if valley := unsigned_valley(surface, spacing) or unsigned_valley(surface, spacing, grid=64):
        return NoSurfaceError(f"{claim}.\n{valley}")
    if low == high:
        advice = "Check the model's inputs, or choose --bounds that hold the shape."
    else:
        reason = "The solid has no volume there. " * (low <= level <= high)
        advice = f"{reason}Choose a --level well inside that range, or --bounds that hold the shape."
    return NoSurfaceError(
        f"{claim}: the values seen range from {low:.6g} to {high:.6g}.\n{advice} {if_unproven}".rstrip()
    )
