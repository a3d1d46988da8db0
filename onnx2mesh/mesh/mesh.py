"""The result of a job."""

from __future__ import annotations

import io
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..base.errors import UsageError, log_warnings
from ..base.files import PathLike
from ..base.options import Progress, Up
from ..base.reports import Report
from ..base.run import running, stage
from ..base.settings import Edits, Settings
from ..formats import Geometry, transformed, write_mesh
from .cavities import without_cavities
from .editing import edit
from .placement import Z_TO_Y_UP, upright_in
from .sampling import corner_normals, vertex_normals
from .topology import topology_of

_NOTEBOOK_PIXELS = 480


@dataclass(frozen=True, eq=False, repr=False)
class Mesh(Geometry):
    """An indexed surface whose faces run counterclockwise, seen from outside the solid."""

    report: Report = field(default_factory=lambda: Report())
    _saves_polygons: bool = field(default=False, kw_only=True)
    _given_up: Up | None = field(default=None, kw_only=True)  # a report's `up` has a default, and this has none

    def __repr__(self) -> str:
        return f"<Mesh: {len(self.vertices):,} vertices, {len(self.faces):,} triangles>"

    def _repr_png_(self) -> bytes:
        """What a notebook shows."""
        from .preview import render

        render(with_y_up(self), _NOTEBOOK_PIXELS).save(file := io.BytesIO(), "PNG")
        return file.getvalue()

    def save(self, path: PathLike, *, polygons: bool | None = None) -> None:
        """Writes the format that the extension names. `polygons` defaults to what `extract` was given.

        If the format loses something, a sentence about it is added to the report's warnings.
        """
        as_polygons = self._saves_polygons if polygons is None else polygons
        geometry = replace(self, cells=self.polygons if as_polygons else None)
        if (turn := upright_in(path, "z" if self.report.get("up") == "z" else self._given_up)) is not None:
            geometry = transformed(geometry, turn)
        is_closed = not str(path).lower().endswith(".3mf") or not topology_of(self.vertices, self.faces, None).is_open
        scale = np.linalg.norm(np.array(self.report.get("transform", np.eye(4)))[:3, :3], 2)
        for warning in write_mesh(path, geometry, is_closed, float(scale * self.report.get("tolerance", 0))):
            if warning not in self.report.setdefault("warnings", []):
                self.report["warnings"].append(warning)
                log_warnings([warning])

    def preview(self, path: PathLike) -> None:
        """Writes a shaded picture as PNG. It needs no display."""
        from .preview import write_preview

        write_preview(path, with_y_up(self))

    def simplify(
        self,
        ratio: float | None = None,
        *,
        faces: int | None = None,
        tolerance: float | str | None = None,
        edge_length: float | str | None = None,
        smooth: int = 0,
        fill_holes: bool = False,
        fill_cavities: bool = False,
        min_component: float = 0.0,
        threads: int | None = None,
        progress: Progress | bool | None = None,
    ) -> Mesh:
        """A post-processed copy, whose report gives the error introduced. docs/toolkit.md has the details."""
        edits = Edits(
            simplify=ratio,
            faces=faces,
            tolerance=tolerance,
            edge_length=edge_length,
            smooth=smooth,
            fill_holes=fill_holes,
            fill_cavities=fill_cavities,
            min_component=min_component,
        )
        if not edits.wants_edits:
            raise UsageError(
                "Nothing to do: give --tolerance, --simplify, --faces, --edge-length, --smooth, --fill-holes, "
                "--fill-cavities or --min-component."
            )
        with running(Settings(threads=threads).threads, progress) as run:
            mesh = edited(self, edits)
        mesh.report["seconds"] = self.report.get("seconds", {}) | run.seconds
        log_warnings(text for text in mesh.report.get("warnings", []) if text not in self.report.get("warnings", []))
        return mesh


# Functions, not methods, because the members of `Mesh` are public and these are not.


def has_mesh_arrays(value: object) -> bool:
    return hasattr(value, "vertices") and hasattr(value, "faces")


def as_mesh(value: Any) -> Mesh:
    """Anything with `vertices` and `faces`, as other libraries' meshes have."""
    if isinstance(value, Mesh):
        return value
    if not has_mesh_arrays(value):
        raise UsageError(f"A mesh has vertices and faces, and a {type(value).__name__} has not.")
    vertices, faces = (
        each.detach().cpu() if hasattr(each, "detach") else each for each in (value.vertices, value.faces)
    )
    return Mesh(np.asarray(vertices), np.asarray(faces))


def with_y_up(mesh: Mesh) -> Mesh:
    return transformed(mesh, Z_TO_Y_UP) if mesh.report.get("up") == "z" else mesh


def remeasured(mesh: Mesh) -> Mesh:
    """With a report of its own, whose topology and measures are taken anew."""
    report = mesh.report | topology_of(mesh.vertices, mesh.faces, None).facts
    report["warnings"] = list(report.get("warnings", []))
    if mesh._saves_polygons:
        report["faces"] = len(mesh.polygons)
    return replace(mesh, report=report)


def edited(mesh: Mesh, edits: Edits) -> Mesh:
    if edits.fill_cavities:
        with stage("editing"):
            before, mesh = remeasured(mesh).report["components"], remeasured(without_cavities(mesh))
        if removed := before - mesh.report["components"]:
            mesh.report["removed_components"] = removed
    if edits.tolerance is None and edits.edge_length is None and not edits.moves_surface:
        return mesh
    vertices, faces, report = edit(mesh.vertices, mesh.faces, mesh.report, edits)
    colors = None
    if mesh.colors is not None:
        from scipy.spatial import KDTree

        colors = mesh.colors[KDTree(mesh.vertices).query(vertices)[1]]
    if mesh.uv is not None:
        report["warnings"].append(
            "The edit would spoil the texture, so that is dropped. Give the edit together with --texture when meshing."
        )
    result = Mesh(vertices, faces, report, colors=colors, _given_up=mesh._given_up)
    return result if mesh.normals is None else with_normals(result)


def with_normals(mesh: Mesh) -> Mesh:
    arrays = mesh.vertices, mesh.faces
    return replace(mesh, normals=vertex_normals(*arrays), corner_normals=corner_normals(*arrays))
