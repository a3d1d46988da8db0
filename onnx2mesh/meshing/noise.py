"""How far a model's own rounding moves its surface."""

from __future__ import annotations

import numpy as np

from ..base.errors import Error
from ..sources.surface import Surface
from .advice import rounded_up

_PLACES = 32
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 70**0.5  # leaves noise as large as it was, and no smooth trend
# The noise is a standard deviation. Its peaks are four times that, and may take half of the tolerance.
_MARGIN = 8


def reachable_tolerance(surface: Surface, tolerance: float) -> tuple[float, list[str]]:
    """The tolerance to work to, which is wider if the one asked for would only trace noise; and a warning if so."""
    traits, box = surface.field.traits, surface.box
    finest = np.finfo(traits.point_type).eps if np.dtype(traits.point_type).kind == "f" else 2.0**-7
    finest = max(float(finest), 2.0**-23)  # whatever it is given, it may compute in float32
    if not traits.is_coarse and tolerance > _MARGIN * finest * np.abs(box.bounds).max():
        return tolerance, []
    gap, roughness = _rounding(surface, tolerance)
    least = _MARGIN * max(gap / 12**0.5, roughness)
    if tolerance >= least:
        return tolerance, []
    cause = f"The tolerance {tolerance:.3g} is lost in the model's own rounding noise"
    if tolerance < gap / 2:
        raise Error(
            f"{cause}: its type cannot tell apart points that are {gap:.1g} from each other.\n"
            f"Use --tolerance {rounded_up(1.5 * least):g} or more, or export the model in a wider type."
        )
    remedy = "add --dequantize" if traits.is_quantised else "export the model in a wider type"
    return rounded_up(least), [f"{cause}, so the mesh keeps {rounded_up(least):g}. For a closer one, {remedy}."]


def _rounding(surface: Surface, tolerance: float) -> tuple[float, float]:
    """Near the surface: the gap between two coordinates of the model's type, and the roughness of its values as a
    distance. Roughness counts where it is a good part of the steps at which it is seen, as a crease's seldom is."""
    rng, size = np.random.default_rng(0), surface.box.size
    points = rng.permutation(surface.grid_crossings(10, 1e-5 * size, rng))[:_PLACES]
    if not len(points):
        return 0.0, 0.0
    point_type, single = surface.field.traits.point_type, points.astype(np.float32).astype(float)
    if np.dtype(point_type) == np.float64 and np.array_equal(*surface.excess(np.stack([points, single]))):
        # It rounds the points itself, unless it is merely flat.
        point_type = np.float32 if len(np.unique(surface.excess(points))) > len(points) / 2 else point_type
    gaps = np.spacing(np.abs(points).max(axis=1).astype(point_type)).astype(float)
    wide, noise = 4e-3 * size, 0.0
    ahead, behind = surface.excess(points[:, None] + wide * np.array([np.eye(3), -np.eye(3)])[:, None])
    gradients = (ahead - behind) / (2 * wide)
    slopes = np.maximum(np.linalg.norm(gradients, axis=1), 1e-300)
    for step in tolerance / 2 * 4.0 ** np.arange(max(1, np.log(wide / tolerance) / np.log(4))):
        # Beside the surface, so that a jump there is not taken for noise.
        along = gradients / slopes[:, None] + 0.3 * rng.standard_normal(points.shape)
        start = points + 2e-5 * size * along
        values = surface.excess(start[:, None] + along[:, None] * step * np.arange(2, 7)[:, None])
        roughness = 1.5 * float(np.median(np.abs(values @ _FOURTH_DIFFERENCE) / slopes))
        if roughness > step / 8:
            noise = max(noise, roughness)
    return float(np.median(gaps)), noise
