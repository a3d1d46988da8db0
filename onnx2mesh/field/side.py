"""Which side of the level is solid, judged from samples where the user does not say."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..base.options import Inside
from ..base.reports import SurfaceFacts

# A floor alone covers a sixth of a cube's walls.
_CLEAR_MINORITY = 1 / 8
# Of the walls. Ground that fills from a quarter to three quarters of a cube's height gives one side no larger lead.
_CLEAR_LEAD = 1 / 3


@dataclass(frozen=True)
class Side:
    inside: Inside
    is_strict: bool  # the field is flat at the level outside the solid, as a density is, so the level is not solid
    wall_share: float  # of the walls' area that is solid
    volume_share: float
    is_guessed: bool
    has_blanks: bool = False  # it takes both signs, and yet is flat at the level on most of the walls

    @property
    def sign(self) -> int:
        """What makes the output, less the level, positive outside."""
        return 1 if self.inside == "negative" else -1

    @property
    def other(self) -> Inside:
        return "positive" if self.inside == "negative" else "negative"

    def excess_of(self, above_level: Array) -> Array:
        """Positive outside the solid."""
        values = self.sign * above_level
        return np.where(values == 0, 1e-250, values) if self.is_strict else values

    def describe(self, level: float) -> str:
        return f"output {'<' if self.sign > 0 else '>'}{'=' * (not self.is_strict)} {level:g}"

    def facts(self, level: float, box: Box) -> SurfaceFacts:
        return {"level": level, "inside": self.inside, "solid": self.describe(level), "bounds": box.bounds}

    def warnings(self, level: float) -> list[str]:
        if self.has_blanks:
            return [
                f"The field is exactly {level:g} on most of the walls, as a map is where nothing was seen. That is "
                f"taken to be empty, and the solid to be {self.describe(level)}, so the mesh has false walls where the "
                "data ends. --mask leaves those out."
            ]
        if not self.is_guessed or self.wall_share < _CLEAR_MINORITY:
            return []
        return [
            f"The solid is taken to be {self.describe(level)}, but the walls do not settle that: it covers "
            f"{self.wall_share:.0%} of them. If the mesh is inside out, or is the air, give --inside {self.other}."
        ]


def wall_points(box: Box, across: int = 12) -> tuple[Array, Array]:
    """Points spread over the six walls, and the share of the area that each stands for."""
    ticks = (np.arange(across) + 0.5) / across
    square = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    walls = np.concatenate([np.insert(square, axis, end, axis=1) for axis in range(3) for end in (0, 1)])
    areas = np.repeat(box.size / box.extent, 2 * len(square))
    return box.at(walls), areas / areas.sum()


def _finite(values: Array) -> Array:
    return np.asarray(np.clip(values[~np.isnan(values)], -1e100, 1e100))


def choose_side(on_walls: Array, areas: Array, within: Array, inside: Inside | None, usual: Inside | None) -> Side:
    """The side that holds less of the box's walls, unless `inside` names one.

    `on_walls` and `within` hold the field less the level, on shares `areas` of the walls and all over the box, and NaN
    where it is unknown. The `usual` side is taken, if there is one, unless the walls clearly favour the other.
    """
    areas, on_walls = areas[~np.isnan(on_walls)], _finite(on_walls)
    within = _finite(within) if not np.isnan(within).all() else np.ones(1)
    # Where the surface lies on a wall, the sign there is only rounding.
    signs = np.sign(on_walls) * (np.abs(on_walls) > 1e-5 * np.quantile(np.abs(within), 1 / 16))
    inner_signs, flat_sign = np.sign(within), 0
    seen = set(np.unique(np.concatenate([signs, inner_signs])).tolist())
    # A flat region at the level stands in for the side that the field never reaches.
    if (within == 0).sum() > 8 and len(seen) < 3:
        flat_sign = 1 if -1 in seen else -1
        signs, inner_signs = (np.where(values == 0, flat_sign, values) for values in (signs, inner_signs))

    balance = (signs * areas).sum() if signs.any() else -np.median(within)
    chosen: Inside = inside or ("positive" if balance < -1e-9 else "negative")
    if usual and not inside and abs((signs * areas).sum()) < _CLEAR_LEAD:
        chosen = usual
    solid_sign = -1 if chosen == "negative" else 1
    has_blanks = bool(len(seen) == 3 and (within == 0).sum() > 8 and areas[on_walls == 0].sum() > 0.5)
    wall_share, volume_share = areas[signs == solid_sign].sum(), (inner_signs == solid_sign).mean()
    return Side(
        chosen,
        has_blanks or flat_sign == -solid_sign,
        float(wall_share),
        float(volume_share),
        inside is None,
        has_blanks,
    )
