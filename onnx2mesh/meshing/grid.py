"""Approximate meshing, for models with no exact mesh: marching cubes over onnxruntime's values."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import Error
from ..base.machine import available_memory
from ..base.run import stage, tell
from ..base.settings import Settings
from ..mesh import Mesh
from ..mesh.sampling import sample_points
from ..mesh.topology import topology_of
from ..sources.surface import Surface
from .advice import mesh_warnings, no_surface
from .distances import distances_to_surface

DEFAULT_RESOLUTION = 256
_BYTES_PER_POINT = 12


def mesh_on_grid(surface: Surface, settings: Settings) -> Mesh:
    resolution = settings.resolution or DEFAULT_RESOLUTION
    if _BYTES_PER_POINT * resolution**3 > available_memory():
        raise Error(
            f"A grid of {resolution}^3 points needs about {_BYTES_PER_POINT * resolution**3 / 1e9:.1f} GB, "
            "which is not free.\nLower --resolution."
        )
    with stage("sampling"):
        box = surface.box
        spacing = box.size / (resolution - 1)
        values = _sample(surface.excess, box, resolution)
    if values.min() > 0 or (values.max() <= 0 and not settings.cap):
        raise no_surface(
            surface, (surface.lowest, surface.highest), "A finer --resolution may find a small one.", spacing
        )
    with stage("marching"):
        vertices, faces = _marching_cubes(values, box, settings.cap)
    with stage("checking"):
        found = topology_of(vertices, faces, box)
        if found.faults:
            raise Error(f"Marching cubes left a faulty mesh: {'; '.join(found.faults)}.\nTry another --resolution.")
        points, normals = sample_points(vertices, faces, 512, np.random.default_rng(0))
        free = ~surface.is_cap(points, normals, spacing / 8)
        distances = distances_to_surface(surface, points[free], normals[free], spacing / 8, 2 * box.size)
        warnings = mesh_warnings(surface, vertices, found, spacing)
    largest = float(distances.max(initial=0)) if np.isfinite(distances).all() else None
    report = found.facts | surface.facts() | {"resolution": resolution, "max_distance": largest, "warnings": warnings}
    return Mesh(vertices, faces, report)


def _sample(excess: Callable[[Array], Array], box: Box, resolution: int) -> Array:
    x, y, z = np.linspace(box.low, box.high, resolution).T
    plane = np.stack(np.meshgrid([0.0], y, z, indexing="ij"), axis=-1).reshape(-1, 3)
    values = np.empty((resolution,) * 3, np.float32)
    for index in range(resolution):
        tell(f"{index / resolution:.0%}")
        plane[:, 0] = x[index]
        row = excess(plane).reshape(resolution, resolution)
        values[index] = np.sign(row) * np.clip(np.abs(row), 1e-30, 1e30)  # float32 must keep each sign
    return values


def _marching_cubes(values: Array, box: Box, cap: bool) -> tuple[Array, Array]:
    from skimage.measure import marching_cubes

    # A value of exactly zero is solid, and would otherwise make several vertices at one grid point.
    last, scale = len(values) - 1, float(max(values.max(), -values.min(), 1e-30))
    is_outside = values > 0
    values /= scale
    tiny = np.abs(values) < 1e-7
    values[tiny] = np.where(is_outside[tiny], 1e-7, -1e-7)
    if cap:
        values = np.pad(values, 1, constant_values=1)
    places, faces = marching_cubes(values, 0)[:2]
    places = np.clip(places.astype(float) - cap, 0, last)
    return np.where(places == last, box.high, box.at(places / last)), faces.astype(np.int32)
