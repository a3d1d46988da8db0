"""The result of a job."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error, UsageError, quoted
from ..base.files import PathLike
from ..base.progress import Stages
from ..base.settings import Edits, Progress, thread_count
from .formats import read_geometry, write_mesh
from .polygons import Polygons
from .topology import topology_of


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """An indexed surface whose faces run counterclockwise, seen from outside the solid."""

    vertices: Array  # float64, [n, 3]
    faces: Array  # int32, [m, 3]: triangles
    report: dict[str, Any] = field(default_factory=dict)
    _cells: Polygons | None = None
    _saves_polygons: bool = False

    def __repr__(self) -> str:
        return f"<Mesh: {len(self.vertices):,} vertices, {len(self.faces):,} triangles>"

    @property
    def polygons(self) -> Polygons:
        """One convex face for each cell; the triangles, if the mesh is not straight from exact meshing."""
        return self._cells or Polygons.of_triangles(self.faces)

    def save(self, path: PathLike, *, polygons: bool | None = None) -> None:
        """Writes the format that the extension names. `polygons` defaults to what `extract` was given."""
        as_polygons = self._saves_polygons if polygons is None else polygons
        write_mesh(path, self.vertices, self.faces, self.polygons if as_polygons else None)

    def preview(self, path: PathLike) -> None:
        """Writes a shaded picture as PNG. It needs no display."""
        from .preview import write_preview

        write_preview(path, self.vertices, self.faces)

    def simplify(
        self,
        ratio: float | None = None,
        *,
        faces: int | None = None,
        smooth: int = 0,
        fill_holes: bool = False,
        min_component: float = 0.0,
        tolerance: float | str | None = None,
        threads: int | None = None,
        progress: Progress | None = None,
    ) -> Mesh:
        """A post-processed copy, whose report gives the error introduced. docs/toolkit.md has the details."""
        from .editing import edit

        edits = Edits(
            simplify=ratio,
            faces=faces,
            smooth=smooth,
            fill_holes=fill_holes,
            min_component=min_component,
            tolerance=tolerance,
        )
        if not edits.wants_edits:
            raise UsageError(
                "Nothing to do: give --tolerance, --simplify, --faces, --smooth, --fill-holes or --min-component."
            )
        return Mesh(*edit(self.vertices, self.faces, self.report, edits, thread_count(threads), Stages(progress)))


def read_mesh(path: PathLike) -> Mesh:
    """Reads any format that `Mesh.save` writes."""
    vertices, faces = read_geometry(path)
    if not len(faces):
        raise Error(f"{quoted(path)} has no faces.")
    return mesh_of(vertices, faces)


def mesh_of(vertices: Array, faces: Array) -> Mesh:
    """Joins the seams that formats such as STL leave, but keeps apart what a closed mesh keeps apart."""
    found = topology_of(vertices, faces, None)
    if found.is_open:
        vertices, merged = np.unique(vertices + 0.0, axis=0, return_inverse=True)
        faces = merged.reshape(-1)[faces]
        faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    used, faces = np.unique(faces, return_inverse=True)
    if not len(used):
        raise Error("The mesh has no face with three distinct corners.")
    vertices, faces = vertices[used], faces.reshape(-1, 3).astype(np.int32)
    return Mesh(vertices, faces, topology_of(vertices, faces, None).facts | {"warnings": []})
