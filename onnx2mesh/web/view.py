"""Shows a mesh in a client's 3D scene."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import viser

from ..base.arrays import Array
from ..formats import glb
from ..mesh import Mesh
from ..mesh.mesh import with_y_up
from ..mesh.topology import bounding_box

# Beyond these, a browser runs out of memory or stalls.
MOST_FACES = 3_000_000
_MOST_EDGES = 1_500_000


class View:
    def __init__(self, client: viser.ClientHandle) -> None:
        self._scene = client.scene
        self._edges: viser.LineSegmentsHandle | None = None
        self._surface: viser.MeshHandle | viser.GlbHandle | None = None
        client.camera.position, client.camera.look_at = (1.0, 0.9, 1.9), (0.0, 0.0, 0.0)

    def clear(self) -> None:
        for handle in (self._edges, self._surface):
            if handle is not None:
                handle.remove()
        self._edges = self._surface = None

    def show(self, mesh: Mesh, with_edges: bool) -> None:
        self.clear()
        if len(mesh.faces) > MOST_FACES:
            return
        geometry = with_y_up(mesh)
        box = bounding_box(geometry.vertices)
        vertices = ((geometry.vertices - box.center) * (1.8 / box.size)).astype(np.float32)
        shadows: dict[str, Any] = {"cast_shadow": False, "receive_shadow": False}
        if mesh.colors is None and mesh.normals is None and mesh.texture is None:
            self._surface = self._scene.add_mesh_simple(
                "/surface", vertices, mesh.faces, color=(120, 165, 225), flat_shading=True, side="double", **shadows
            )
        else:
            data = b"".join(make() for make in glb.write(replace(geometry, vertices=vertices)))
            self._surface = self._scene.add_glb("/surface", data, **shadows)
        if len(edges := cell_edges(mesh)) <= _MOST_EDGES:
            self._edges = self._scene.add_line_segments(
                "/edges", vertices[edges], (25, 45, 85), thickness=0.7, thickness_units="screen", visible=with_edges
            )

    def show_edges(self, visible: bool) -> None:
        if self._edges is not None:
            self._edges.visible = visible


def cell_edges(mesh: Mesh) -> Array:
    starts, corners = mesh.polygons.starts, mesh.polygons.corners
    following = np.arange(1, len(corners) + 1)
    following[starts[1:] - 1] = starts[:-1]
    edges = np.column_stack([corners, corners[following]])
    return edges[edges[:, 0] < edges[:, 1]]
