"""The result of a job."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from ..base.arrays import Array
from ..base.errors import UsageError
from ..base.files import PathLike
from ..base.progress import Stages, cancellable
from ..base.settings import Edits, Progress, thread_count
from ..formats import Geometry, Polygons, write_mesh
from .cavities import without_cavities
from .editing import edit
from .placement import Z_TO_Y_UP, has_y_up
from .sampling import vertex_normals
from .topology import topology_of


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """An indexed surface whose faces run counterclockwise, seen from outside the solid."""

    vertices: Array  # float64, [n, 3]
    faces: Array  # int32, [m, 3]: triangles
    report: dict[str, Any] = field(default_factory=dict)
    _cells: Polygons | None = None
    _saves_polygons: bool = False
    colors: Array | None = field(default=None, kw_only=True)  # [n, 3]: sRGB, from 0 to 1
    normals: Array | None = field(default=None, kw_only=True)  # [n, 3]

    def __repr__(self) -> str:
        return f"<Mesh: {len(self.vertices):,} vertices, {len(self.faces):,} triangles>"

    @property
    def polygons(self) -> Polygons:
        """One convex face for each cell; the triangles, if the mesh is not straight from exact meshing."""
        return self._cells or Polygons.of_triangles(self.faces)

    def save(self, path: PathLike, *, polygons: bool | None = None) -> None:
        """Writes the format that the extension names. `polygons` defaults to what `extract` was given.

        If the format loses something, a sentence about it is added to the report's warnings.
        """
        as_polygons = self._saves_polygons if polygons is None else polygons
        geometry = replace(geometry_of(self, y_up=has_y_up(path)), polygons=self.polygons if as_polygons else None)
        for warning in write_mesh(path, geometry):
            if warning not in self.report.setdefault("warnings", []):
                self.report["warnings"].append(warning)

    def preview(self, path: PathLike) -> None:
        """Writes a shaded picture as PNG. It needs no display."""
        from .preview import write_preview

        write_preview(path, geometry_of(self, y_up=True))

    def simplify(
        self,
        ratio: float | None = None,
        *,
        faces: int | None = None,
        tolerance: float | str | None = None,
        smooth: int = 0,
        fill_holes: bool = False,
        fill_cavities: bool = False,
        min_component: float = 0.0,
        threads: int | None = None,
        progress: Progress | None = None,
    ) -> Mesh:
        """A post-processed copy, whose report gives the error introduced. docs/toolkit.md has the details."""
        edits = Edits(
            simplify=ratio,
            faces=faces,
            tolerance=tolerance,
            smooth=smooth,
            fill_holes=fill_holes,
            fill_cavities=fill_cavities,
            min_component=min_component,
        )
        if not edits.wants_edits:
            raise UsageError(
                "Nothing to do: give --tolerance, --simplify, --faces, --smooth, --fill-holes, --fill-cavities or "
                "--min-component."
            )
        with cancellable():
            return edited(self, edits, thread_count(threads), Stages(progress))


# Functions, not methods, because the members of `Mesh` are public and these are not.


def geometry_of(mesh: Mesh, y_up: bool = False) -> Geometry:
    geometry = Geometry(mesh.vertices, mesh.faces, mesh._cells, mesh.colors, mesh.normals)
    return geometry.transformed(Z_TO_Y_UP) if y_up and mesh.report.get("up") == "z" else geometry


def with_geometry(mesh: Mesh, geometry: Geometry, threads: int) -> Mesh:
    """With the report's topology and measures taken anew."""
    facts = topology_of(geometry.vertices, geometry.faces, None, threads).facts
    if mesh._saves_polygons and geometry.polygons:
        facts["faces"] = len(geometry.polygons)
    report = mesh.report | facts | {"warnings": list(mesh.report.get("warnings", []))}
    return Mesh(
        geometry.vertices,
        geometry.faces,
        report,
        geometry.polygons,
        mesh._saves_polygons,
        colors=geometry.colors,
        normals=geometry.normals,
    )


def edited(mesh: Mesh, edits: Edits, threads: int, stages: Stages) -> Mesh:
    if edits.fill_cavities:
        with stages("editing"):
            mesh = with_geometry(mesh, without_cavities(geometry_of(mesh)), threads)
        mesh.report["seconds"] = mesh.report.get("seconds", {}) | stages.seconds
    if edits.tolerance is None and not edits.moves_surface:
        return mesh
    vertices, faces, report = edit(mesh.vertices, mesh.faces, mesh.report, edits, threads, stages)
    colors = None
    if mesh.colors is not None:
        from scipy.spatial import KDTree

        colors = mesh.colors[KDTree(mesh.vertices).query(vertices)[1]]
    return Mesh(
        vertices,
        faces,
        report,
        colors=colors,
        normals=None if mesh.normals is None else vertex_normals(vertices, faces),
    )
