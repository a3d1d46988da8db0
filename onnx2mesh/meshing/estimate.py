"""How large a mesh will be, from the density of creases at a sample of surface points."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import Error
from ..base.machine import available_memory
from ..field.ir import LayerIR
from ..seeds import sample_surface
from .solid import Solid

_NEAREST = 12
BYTES_PER_CELL = 300
BASE_BYTES = 300 * 2**20
_MOST_CELLS = 350_000_000  # the corners of their triangles are counted in int32


def cell_limit(requested: int | None, most_bytes: int | None = None) -> int:
    if requested is not None:
        return min(int(requested), _MOST_CELLS)
    memory = min(available_memory(), most_bytes or 2**63)
    return int(np.clip((memory - BASE_BYTES // 2) // BYTES_PER_CELL, 10_000, _MOST_CELLS))


def too_many_cells(count: str, limit: int, requested: int | None) -> Error:
    cause = "--max-cells allows" if requested == limit else f"memory, at {BYTES_PER_CELL} bytes a cell, holds"
    return Error(
        f"The surface has {count} cells, and {cause} only {limit:,}.\n"
        "Mesh it in parts with --bounds, approximate it with --tolerance 0.05%, or raise --max-cells."
    )


def cells_and_area(solid: Solid) -> tuple[int, float]:
    """Rough figures for the exact mesh."""
    points, area = sample_surface(solid.sampler, solid.marched_side)
    return cell_count(solid.layers, points, area, solid.box) if solid.can_reach_level else 0, area


def cell_count(field: LayerIR, points: Array, area: float, box: Box) -> int:
    """To two digits; it is usually right within a factor of two. `points` are spread evenly over the surface."""
    if not len(points):
        return 0
    densities = cell_densities(field, points, box, samples=128)
    return max(1, int(float(f"{area * np.minimum(densities, np.quantile(densities, 0.95)).mean():.2g}")))


def cell_densities(field: LayerIR, points: Array, box: Box, samples: int) -> Array:
    """Cells per unit area, at some of `points`, which must be near the zero set of `field`.

    Creases are taken for random lines on the tangent plane: if k of them pass within r of a point,
    there are about k^2 / (4 pi r^2) cells per unit area.
    """
    points = points[np.linspace(0, len(points) - 1, min(samples, len(points))).astype(int)]
    is_unit = np.concatenate([layer.off != layer.on for layer in field.layers])
    nearest = min(_NEAREST, int(is_unit.sum()))
    if nearest < 3:
        return np.full(len(points), 1 / box.size**2)
    planes = _planes(field, points)
    units, surface = planes[is_unit], planes[-1]
    with np.errstate(all="ignore"):
        along_normal = np.einsum("upk,pk->up", units[..., :3], surface[:, :3]) / np.square(surface[:, :3]).sum(axis=1)
        lines = units - along_normal[..., None] * surface
        distances = np.abs(lines[..., 3]) / np.linalg.norm(lines[..., :3], axis=-1)
    radius = np.partition(np.where(distances > 0, distances, np.inf), nearest - 1, axis=0)[nearest - 1]
    return (nearest - 1) * (nearest - 2) / (4 * np.pi * np.clip(radius, 1e-6 * box.size, box.size) ** 2)


def typical_cell_size(densities: Array) -> float:
    """To a few digits, so that the last bits of a matrix product cannot change the kernel's plan."""
    return float(2 ** (np.round(-4 * np.log2(np.median(densities))) / 8))


def _planes(field: LayerIR, points: Array) -> Array:
    """Each node's gradient and value, before its bend: [nodes, points, 4]."""
    outputs = np.zeros((field.nodes, len(points), 4))
    outputs[:3, :, :3], outputs[:3, :, 3] = np.eye(3)[:, None], points.T
    planes = []
    for nodes, layer in field.placed():
        z = np.tensordot(layer.weights, outputs[layer.sources], (0, 0))
        z[..., 3] += layer.bias[:, None]
        outputs[nodes] = z * np.where(z[..., 3] > 0, layer.on[:, None], layer.off[:, None])[..., None]
        planes.append(z)
    return np.concatenate(planes)
