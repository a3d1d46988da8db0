"""Approximate meshing, for models with no exact mesh: marching cubes over onnxruntime's values."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import Error, ModelError
from ..base.machine import available_memory
from ..base.progress import Stages
from ..base.settings import Settings
from ..frontend import Binder
from ..mesh import Mesh
from ..mesh.sampling import sample_points
from ..mesh.topology import topology_of
from .messages import OPEN_WARNING, no_surface
from .sampled import distances_along, level_and_side

DEFAULT_RESOLUTION = 256
_BYTES_PER_POINT = 10


def mesh_on_grid(binder: Binder, box: Box, settings: Settings, threads: int, stages: Stages) -> Mesh:
    resolution = settings.resolution or DEFAULT_RESOLUTION
    if _BYTES_PER_POINT * resolution**3 > available_memory():
        raise Error(
            f"A grid of {resolution}^3 points needs about {_BYTES_PER_POINT * resolution**3 / 1e9:.1f} GB, "
            "which is not free.\nLower --resolution."
        )
    level, inside = level_and_side(binder, 0.5 * binder.ends_in_sigmoid, box, settings)
    sign = 1 if inside == "negative" else -1

    def excess(points: Array) -> Array:
        return sign * (binder(points) - level)

    with stages("sampling"):
        values = _sample(excess, box, resolution, stages)
    if not np.isfinite(values).all():
        raise ModelError(f"The model's output is NaN or infinite in the box {box}.\nCheck its weights and --bounds.")
    if values.min() > 0 or (values.max() <= 0 and not settings.cap):
        low, high = sorted((sign * float(values.min()) + level, sign * float(values.max()) + level))
        raise no_surface(level, box, (low, high), "A finer --resolution may find a small one.")
    with stages("marching"):
        vertices, faces = _marching_cubes(values, box, settings.cap)
    with stages("checking"):
        found = topology_of(vertices, faces, box, threads)
        if found.faults:
            raise Error(f"Marching cubes left a faulty mesh: {'; '.join(found.faults)}.\nTry another --resolution.")
        points, normals = sample_points(vertices, faces, 512, np.random.default_rng(0))
        free = ((points > box.low + 1e-9 * box.size) & (points < box.high - 1e-9 * box.size)).all(axis=1)
        spacing = box.size / (resolution - 1)
        distances = distances_along(excess, points[free], normals[free], spacing, finest=spacing / 1024)
    report = found.facts | {
        "method": "grid",
        "resolution": resolution,
        "exact": False,
        "certified": False,
        "max_distance": float(np.minimum(distances, 2 * spacing).max(initial=0)),
        "level": level,
        "inside": inside,
        "bounds": box.bounds,
        "device": "cpu",
        "warnings": [OPEN_WARNING] * found.is_open,
    }
    return Mesh(vertices, faces, report)


def _sample(excess: Callable[[Array], Array], box: Box, resolution: int, stages: Stages) -> Array:
    x, y, z = np.linspace(box.low, box.high, resolution).T
    plane = np.stack(np.meshgrid([0.0], y, z, indexing="ij"), axis=-1).reshape(-1, 3)
    values = np.empty((resolution,) * 3, np.float32)
    for index in range(resolution):
        stages.tell(f"{index / resolution:.0%}")
        plane[:, 0] = x[index]
        values[index] = excess(plane).reshape(resolution, resolution)
    return values


def _marching_cubes(values: Array, box: Box, cap: bool) -> tuple[Array, Array]:
    from skimage.measure import marching_cubes

    # A value of exactly zero is solid, and would otherwise make several vertices at one grid point.
    last, scale = len(values) - 1, float(max(values.max(), -values.min(), 1e-30))
    values /= scale
    values[values == 0] = -1e-7
    if cap:
        values = np.pad(values, 1, constant_values=1)
    places, faces = marching_cubes(values, 0)[:2]
    places = np.clip(places.astype(float) - cap, 0, last)
    return np.where(places == last, box.high, box.at(places / last)), faces.astype(np.int32)
