"""Chooses among the three ways to seed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from .descent import gradient_descent, sphere_tracing
from .diving import dive
from .grid import scan_grid
from .lines import Function, bisect, descend
from .sampler import Sampler

_EVEN_GRID = 16
_MOST_DIVES = 1200
_AREA_GRID = 24


@dataclass(frozen=True)
class Seeds:
    segments: Array  # [n, 2, 3], from inside to outside
    typical: Array  # points near the surface, as evenly spread as the scheme allows


def _outward(sampler: Sampler, inside: str) -> Function:
    return sampler if inside == "negative" else lambda points: -sampler(points)


def find_seeds(
    sampler: Sampler, inside: str, scheme: str, find_leads: Callable[[], tuple[Array, Array, int]] | None
) -> Seeds:
    """`find_leads` is the kernel's search for small components. Without it, they are left to the caller."""
    field, rng = _outward(sampler, inside), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        if scheme == "dichotomy":
            even = segments = bisect(field, scan_grid(field, _EVEN_GRID)[0], 2)
            if find_leads:
                crossings, pits, evaluations = find_leads()
                sampler.evaluations += evaluations
                segments = np.concatenate([even, crossings, dive(field, pits[:_MOST_DIVES], steps=6)])
        else:
            even = segments = (sphere_tracing if scheme == "sphere-tracing" else gradient_descent)(field, rng)
    return Seeds(sampler.box.at(segments), sampler.box.at((even if len(even) else segments).mean(axis=1)))


def sample_surface(sampler: Sampler, inside: str) -> tuple[Array, float]:
    """Points on the surface, and a rough figure for its area from how many grid edges cross it."""
    field = _outward(sampler, inside)
    edges = scan_grid(field, _AREA_GRID)[0]
    return sampler.box.at(bisect(field, edges, 6).mean(axis=1)), _area_across(edges, sampler)


def grazing_area(sampler: Sampler, inside: str, distance: float) -> float:
    """Roughly, that of the valleys whose floors come within a distance of the level, as in very thin sheets."""
    field = _outward(sampler, inside)
    _, lines, values = scan_grid(field, _AREA_GRID)
    slopes = np.abs(np.diff(values)).max(axis=1) * (_AREA_GRID - 1) / sampler.box.size
    floors = descend(field, lines, values, steps=6)
    return _area_across(lines[np.abs(floors) < slopes * distance / 2], sampler)


def _area_across(lines: Array, sampler: Sampler) -> float:
    """Of a surface that these lines of the grid cross. One of random direction has 1.5 times its area in its three
    projections."""
    spacing = sampler.box.extent / (_AREA_GRID - 1)
    return float((spacing.prod() / spacing[np.abs(lines[:, 1] - lines[:, 0]).argmax(axis=1)]).sum() / 1.5)
