"""What every method says about the surface that it finds, or does not find. Advice is tried before it is given."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import Error, ModelError, NoSurfaceError
from ..field.protocol import batch_dependence
from ..field.side import wall_points
from ..mesh.topology import OPEN_AT_BOX, Topology
from ..seeds.grid import scan_grid
from ..seeds.lines import descend
from ..sources.surface import Surface

NO_FIELD = (
    "The model's value at a point depends on the other points of its batch, or on chance, so it has no surface.\n"
    "Call eval() before exporting it, and look for a mean, a maximum or a norm over the batch."
)


def rounded_up(value: float) -> float:
    """To one digit."""
    unit = 10.0 ** math.floor(math.log10(abs(value))) if value else 1
    return float(f"{math.ceil(value / unit) * unit:g}")


def mixes_points(surface: Surface) -> bool:
    """Kernels give the same bits for the same place in a batch, but for sums that a GPU adds up in any order."""
    return batch_dependence(surface.channels, surface.box) > 1e-4


def require_samplable(surface: Surface, device: str) -> list[str]:
    """Refuses at once what no method that samples could mesh. Returns warnings about the way that the field is run."""
    traits = surface.field.traits
    if device == "cuda" and traits.why_not_on_gpu:
        raise Error(f"--device cuda cannot be used: {traits.why_not_on_gpu}.\nUse --device cpu.")
    warnings = list(traits.warnings)
    if mixes_points(surface):
        if not traits.is_quantised:
            raise ModelError(NO_FIELD)
        warnings.append("The model quantises each batch by its own scale, which moves its surface. Add --dequantize.")
    channels = surface.first_sample[1]
    if (
        channels.shape[1] > 1
        and 0 < surface.level <= 0.5
        and channels.min() >= 0
        and np.allclose(channels.sum(axis=1), 1)
    ):
        background = int(channels.mean(axis=0).argmax())
        raise NoSurfaceError(
            "These channels are probabilities that sum to 1, so their union fills the box.\n"
            f"In --channel, list all but the background. Number {background} of those chosen fills the most."
        )
    if surface.ending == "positive" and not surface.is_level_given:
        surface.excess(surface.box.spread(4096))
        raise no_surface(surface, surface.value_range)
    return warnings


def mesh_warnings(surface: Surface, vertices: Array, found: Topology, spacing: float = 0) -> list[str]:
    """`spacing` is that of the grid, if one made the mesh."""
    warnings = surface.side.warnings(surface.level)
    if found.is_open_at_box:
        warnings.append(f"{OPEN_AT_BOX} {_way_to_close(surface, vertices)}")
    if surface.side.is_strict and not surface.is_level_given and _fades_out(surface):
        warnings.append(
            "The field fades out toward 0, so the mesh may lie only where its values round to 0. Give the --level "
            "at which the solid begins."
        )
    # An unsigned distance that dips below the level here and there gives specks, or a sieve.
    is_in_pieces = found.facts["components"] > 1 or found.facts["euler"] < 0
    if is_in_pieces and not surface.side.volume_share and (valley := unsigned_valley(surface, spacing)):
        warnings.append(str(valley))
    return warnings


def _fades_out(surface: Surface) -> bool:
    """A field that meets the level with a slope has hardly any values that are a tiny share of its others."""
    heights = np.abs(surface.first_sample[1])
    heights = heights[(heights > 0) & np.isfinite(heights)]
    return bool(len(heights) and (heights < 1e-4 * heights.max()).mean() > 0.1)


def _scaled(box: Box, factor: float) -> Box:
    corners = box.center + factor * box.extent * np.array([[-0.5], [0.5]])
    return Box(*corners.round(3 - math.floor(math.log10(box.extent.min()))))


def _way_to_close(surface: Surface, vertices: Array) -> str:
    box = surface.box
    if surface.is_masked:
        return "--cap closes it there."

    def excess(points: Array) -> Array:
        return surface.side.excess_of(surface.unbounded(points) - surface.level)

    def clear_box(factors: tuple[float, ...]) -> Box | None:
        """The first whose walls are all outside the solid, and which holds some of it."""
        for factor in factors:
            other = _scaled(box, factor)
            if all((excess(wall_points(other, across)[0]) > 0).all() for across in (6, 32)):
                return other if (excess(other.spread(2048)) <= 0).any() else None
        return None

    # A network means nothing beyond where it was trained, so there a wider box only adds noise.
    wider, smaller = None, clear_box((0.9, 0.75, 0.6, 0.5, 0.4, 0.25))
    # Noise clings to the walls. If the mesh also runs through what would go, that is the scene.
    if smaller:
        is_kept, is_inner = ((each.clamped(vertices) == vertices).all(axis=1) for each in (smaller, _scaled(box, 0.9)))
        smaller = smaller if (is_inner & ~is_kept).sum() <= is_kept.sum() else None
    with suppress(ModelError):  # it may not even run there
        wider = None if surface.field.is_callers else clear_box((1.1, 1.25, 1.5, 2))
    if smaller:
        otherwise = f" If not, take it in with --bounds {wider}." if wider else ""
        return (
            f"Close it with --cap. If what reaches the box is noise, leave it out with --bounds {smaller}.{otherwise}"
        )
    if wider:
        return f"Close it with --cap, or take it all in with --bounds {wider}."
    if surface.field.is_callers:
        return "Close it with --cap, or give --bounds that hold all of the shape."
    return "Close it with --cap. If the model was trained in a smaller box, give that as --bounds."


@dataclass(frozen=True)
class Valley:
    """The floor of an unsigned distance: a sheet where the field comes to about the level, and turns back."""

    level: float  # one that gives a shell around it

    def __str__(self) -> str:
        return (
            "The field looks like an unsigned distance: it comes down to about the level and rises again, so it "
            f"has no inside. --level {self.level:g} gives a thin shell around the shape."
        )


def unsigned_valley(surface: Surface, spacing: float = 0, grid: int = 24) -> Valley | None:
    """A guess, which only ever adds advice. `spacing` is that of a grid which the shell must be thick enough for."""
    box = surface.box
    if surface.side.is_strict or surface.is_masked:
        return None
    with np.errstate(all="ignore"):
        _, points, values = scan_grid(lambda unit: surface.excess(box.at(unit)), grid)
        points, values = points[values[:, 0] > 0], values[values[:, 0] > 0]
        if len(points) < grid / 2:  # a sheet wider than a few cells crosses more of the grid's lines
            return None
        steps = np.linalg.norm((points[:, 1] - points[:, 0]) * box.extent, axis=1)
        slope = float(np.quantile(np.abs(np.diff(values)).max(axis=1) / steps, 0.8))
        floors = descend(lambda unit: surface.excess(box.at(unit)), points, values, steps=20)
    # Lines pass a thin rod or a speck at every distance, but all of them meet a sheet at its floor.
    cell = slope * box.size / grid
    near, floors = floors[floors < cell], floors[np.abs(floors) < cell / 14]
    # A thin wall is reached by nearly every line that crosses it. A solid has values far below any floor.
    deepest = surface.side.sign * (surface.level - surface.value_range[surface.side.sign < 0])
    if len(floors) < max(len(near) / 3, grid / 2) or (floors >= 0).mean() < 1 / 3 or deepest > cell / 4:
        return None
    thickness = float(np.quantile(floors, 0.98)) + slope * max(0.003 * box.size, spacing)
    return Valley(surface.level + surface.side.sign * rounded_up(thickness))


def no_surface(
    surface: Surface, seen: tuple[float, float], if_unproven: str = "", spacing: float = 0
) -> NoSurfaceError:
    level, (low, high) = surface.level, seen
    claim = f"{'Sampling finds' if if_unproven else 'There is'} no surface at level {level:g} in the box {surface.box}"
    if valley := unsigned_valley(surface, spacing) or unsigned_valley(surface, spacing, grid=64):
        return NoSurfaceError(f"{claim}.\n{valley}")
    if low > high:
        return NoSurfaceError(
            f"{claim}: the mask hides the field at every point tried.\nCheck it and --bounds. {if_unproven}"
        )
    if surface.ending == "positive" and level == 0:
        advice = "It is a density, which stays above 0 but for rounding. Choose the --level at which the solid begins."
    elif surface.side.volume_share == 1 and low < high:
        advice = "The solid fills the box. Add --cap to mesh its walls, or give wider --bounds."
    elif low == high:
        advice = "Check the model's inputs, or choose --bounds that hold the shape."
    else:
        reason = "The solid has no volume there. " * (low <= level <= high)
        advice = f"{reason}Choose a --level well inside that range, or --bounds that hold the shape."
    return NoSurfaceError(
        f"{claim}: the values seen range from {low:.6g} to {high:.6g}.\n{advice} {if_unproven}".rstrip()
    )
