"""A field that is only evaluated: its level and side, and how far a point is from its surface."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..base.settings import Settings
from ..field.solid import side_with_less_wall


def level_and_side(
    evaluate: Callable[[Array], Array], default_level: float, box: Box, settings: Settings
) -> tuple[float, str]:
    """The defaults of exact meshing, for a model that is only run."""
    level = default_level if settings.level is None else float(settings.level)
    return level, settings.inside or side_with_less_wall(lambda points: evaluate(points) - level, box)


def distances_along(
    excess: Callable[[Array], Array], points: Array, normals: Array, reach: float, finest: float
) -> Array:
    """How far along its normal each point is from a change of sign; infinite beyond twice `reach`."""
    is_outside = excess(points) > 0
    directions = np.where(is_outside[:, None], -normals, normals)
    near, far = np.zeros(len(points)), np.full(len(points), np.inf)
    for step in reach * 2.0 ** np.arange(np.floor(np.log2(finest / reach)), 2):
        rows = np.flatnonzero(np.isinf(far))
        crossed = (excess(points[rows] + step * directions[rows]) > 0) != is_outside[rows]
        far[rows[crossed]], near[rows[~crossed]] = step, step
    rows = np.flatnonzero(np.isfinite(far))
    for _ in range(8):
        middle = (near[rows] + far[rows]) / 2
        crossed = (excess(points[rows] + middle[:, None] * directions[rows]) > 0) != is_outside[rows]
        far[rows[crossed]], near[rows[~crossed]] = middle[crossed], middle[~crossed]
    return far
