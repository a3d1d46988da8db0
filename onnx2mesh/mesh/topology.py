"""The topology and measures of a triangle mesh, found without trusting how it was made."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import Error
from ..base.reports import Report
from ..cpu import native, runner

OPEN_AT_BOX = "The surface reaches the box, so the mesh is open there."
_FAULTS = {
    "hole_edges": "edges border a hole",
    "repeated_edges": "edges are not manifold or not consistently oriented",
    "pinched_vertices": "vertices are pinched",
    "unused_vertices": "vertices are unused",
}


@dataclass(frozen=True)
class Topology:
    facts: Report
    faults: list[str]  # none if the mesh is manifold, oriented, and closed except on the box's walls
    is_open: bool
    is_tangled: bool  # at some edge or vertex
    is_open_at_box: bool

    def require_sound(self) -> None:
        if self.faults:
            raise broken_mesh("; ".join(self.faults))


def broken_mesh(detail: str) -> Error:
    return Error(
        f"The mesh failed its own topology check ({detail}), so it is not written.\n"
        "This is a fault in onnx2mesh: please report it with the model and options."
    )


def for_kernel(vertices: Array, faces: Array) -> tuple[Array, Array]:
    return np.ascontiguousarray(vertices, float), np.ascontiguousarray(faces, np.int32)


def topology_of(vertices: Array, faces: Array, box: Box | None, is_masked: bool = False) -> Topology:
    """Without a box, every rim is a hole. With a mask, none is."""
    walls = box or bounding_box(vertices, 0.1)
    found = native.topology_of(runner(), *for_kernel(vertices, faces), walls.bounds)
    allowed = ["hole_edges"] * is_masked
    faults = [
        f"{count} {text}" for name, text in _FAULTS.items() if name not in allowed and (count := getattr(found, name))
    ]
    watertight = not (found.rim_edges or found.repeated_edges or found.pinched_vertices)
    facts: Report = {
        "vertices": len(vertices),
        "faces": len(faces),
        "components": found.components,
        "euler": len(vertices) - found.unused_vertices - (3 * len(faces) + found.rim_edges) // 2 + len(faces),
        "area": found.area,
        "volume": found.volume if watertight else None,
        "watertight": watertight,
    }
    is_tangled = found.repeated_edges + found.pinched_vertices > 0
    return Topology(facts, faults, found.rim_edges > 0, is_tangled, found.rim_edges > found.hole_edges)


def rim_edges(faces: Array) -> Array:
    """[n, 2]: the edges that have a face on one side only."""
    starts, ends = faces.ravel().astype(np.int64), faces[:, [1, 2, 0]].ravel().astype(np.int64)
    return np.c_[starts, ends][~np.isin(ends << 32 | starts, starts << 32 | ends)]


def bounding_box(points: Array, margin: float = 0.0) -> Box:
    """With a margin as a fraction of its longest side."""
    box = Box(points.min(axis=0), points.max(axis=0))
    return box.grown(margin * box.size)
