"""How far a model's own rounding moves its surface."""

from __future__ import annotations

import numpy as np

from .sampled import SampledModel

_PLACES = 32
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 70**0.5  # leaves noise as large as it was, and no smooth trend


def rounding_noise(model: SampledModel, tolerance: float) -> float:
    """A typical distance. Roughness counts as noise where it is a good part of the steps at which it is seen,
    which a real crease is only in a few places."""
    surface, rng = model.surface, np.random.default_rng(0)
    size = surface.box.size
    points = rng.permutation(model.grid_crossings(10, 1e-5 * size, rng))[:_PLACES]
    if not len(points):
        return 0.0
    # Rounding the point alone is off by an even share of the gap between two numbers.
    gaps = np.spacing(np.abs(points).max(axis=1).astype(model.point_type)).astype(float)
    noise = float(np.median(gaps)) / 12**0.5

    wide = 4e-3 * size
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
    return noise
