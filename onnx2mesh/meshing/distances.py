"""How far points are from a field's surface, by searching for a change of sign."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from ..cpu import native
from ..mesh.topology import for_kernel
from ..sources.surface import Surface


def steps_to_surface(surface: Surface, points: Array, normals: Array, reach: float, precision: float) -> Array:
    """How far along its normal each point must go to the surface: inward, as a negative step, if it is outside the
    solid. Infinite if the surface is not within `reach` that way."""
    here = surface.excess(points)
    toward = np.where(here[:, None] > 0, -normals, normals)
    ends, values = np.stack([points, points], axis=1), np.stack([here, here], axis=1)
    # In ever longer steps, since a long one could pass through a thin part.
    for step in reach * 4.0 ** -np.arange(max(1, np.log2(reach / precision) // 2 - 1))[::-1]:
        rows = np.flatnonzero((values[:, 1] > 0) == (here > 0))
        ends[rows, 0], values[rows, 0] = ends[rows, 1], values[rows, 1]
        ends[rows, 1] = points[rows] + step * toward[rows]
        values[rows, 1] = surface.excess(ends[rows, 1])
    steps, rows = np.full(len(points), np.inf), (values[:, 1] > 0) != (here > 0)
    steps[rows] = ((surface.crossings(ends, precision, values) - points[rows]) * normals[rows]).sum(axis=1)
    return np.where(np.isnan(steps), np.inf, steps)


def distances_to_surface(surface: Surface, points: Array, normals: Array, scale: float, reach: float) -> Array:
    """Each is a distance within which the sign changes, or infinite if that is beyond `reach`.

    One that exceeds `scale` along the normal is also searched for in all other directions.
    """
    points, normals = np.ascontiguousarray(points, float), np.ascontiguousarray(normals, float)
    gaps = native.gaps_at(surface.runner(), surface.for_kernel(), points, normals, surface.box.bounds, scale, reach)
    return np.asarray(gaps[2])


def widest_gaps(
    surface: Surface,
    vertices: Array,
    faces: Array,
    sampled: native.SampledMesh,
    tolerance: float,
    suspects: Array,
    seed: int,
) -> tuple[Array, Array, Array]:
    """Where a mesh and the surface are furthest apart, the widest first: points of each, and their distances.

    Each seed takes other samples. The mesh is also measured beside the points of `suspects`.
    """
    return native.widest_gaps(
        surface.runner(),
        surface.for_kernel(),
        *for_kernel(vertices, faces),
        sampled,
        surface.box.bounds,
        tolerance,
        suspects,
        seed,
    )
