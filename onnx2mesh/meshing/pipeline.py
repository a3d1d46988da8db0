"""The main job: one set of options in, one `Mesh` out."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from typing_extensions import Unpack

from ..base.arrays import Array, unit
from ..base.blas import serial_blas
from ..base.errors import Error, UsageError, log_warnings
from ..base.options import Options
from ..base.run import running, stage
from ..base.settings import Edits, Settings, tolerance_in
from ..cuda import require_gpu
from ..formats import transformed
from ..mesh import Mesh
from ..mesh.editing import require_pymeshlab
from ..mesh.mesh import edited, remeasured, with_normals
from ..mesh.placement import world_matrix
from ..mesh.sampling import vertex_normals
from ..sources.network import Source, is_callers, load, surface_of, with_default_output
from ..sources.surface import Surface
from ..sources.volume import Volume, is_volume
from .adaptive import mesh_adaptively, mesh_within_budget
from .advice import require_samplable
from .baking import baked, require_room_for_texture
from .colors import Painter
from .exact import mesh_exactly
from .grid import mesh_of_samples, mesh_on_grid
from .plan import Plan, make_plan
from .solid import Solid

# With --edge-length, the share of the tolerance for sampling. Remeshing has the rest.
_SAMPLING_SHARE = 0.45
_SAME_WAY = 0.985  # the cosine of ten degrees


def extract(model: Source | Any, **options: Unpack[Options]) -> Mesh:
    """The mesh of a model's level set.

    `model` is an ONNX model (a path, bytes or a `ModelProto`), a `Network` from `load`, a PyTorch module, a function of
    [n, 3] points, or an array of samples. Without a tolerance, a face count or an edge length, a network's mesh is
    exact or it is refused. A distance is a number, or a share of the box such as "0.05%". docs/cli.md has the details.

    Which surface
        level: the output on the surface; 0, or 0.5 after a Sigmoid.
        inside: "negative" or "positive", the solid side; the one that holds less of the walls.
        bounds: the box, as (x0, y0, z0, x1, y1, z1), or r for -r to r.
        mask: where the field is known: a function, an output's name, "finite", or for an array another array.
        spacing: the distance between an array's samples.

    How the model is called
        input: its other inputs or keywords, as {"latent": code}.
        point_input, coordinates, view_input: which input takes the point, where in it, and which a direction.
        output, channel: which output is the field, and which of its channels.
        like: an array of the library, type and device that a function takes.
        batch_size: the most points in one call.
        dequantize: leave a quantised model's values unrounded.

    Meshing
        tolerance: any field, within this distance, in few triangles.
        feature_size: find every part that holds a ball this wide.
        cap: close the mesh where the box cuts the solid.
        certify: always, or never, prove that no component is missing.
        method, resolution: "exact", "adaptive" or "grid", and the grid's points along an axis.
        polygons, weld, seeding: for an exact mesh, a face for each cell; the shortest edge; how it is started.
        device, threads, max_cells: where it runs, and its limits.
        progress: True to show it, or a function of (stage, detail).

    Fewer or cleaner faces
        faces, simplify: this many faces, or this fraction of them.
        edge_length: well-shaped triangles, with no edge longer than this.
        smooth, fill_holes, fill_cavities, min_component: steps of smoothing, and what to close or drop.

    Looks and placement
        colors, normals, texture: an output or a function for the colours; normals; the side of baked images.
        scale, translate, transform, up: from model space to world space.
    """
    settings = Settings.of(options)
    if settings.smooth or settings.fill_holes:
        require_pymeshlab()
    if settings.texture:
        require_room_for_texture(int(settings.texture))
    matrix = world_matrix(settings)
    blas = nullcontext() if is_callers(model) else serial_blas()  # the caller's own function keeps its threads
    with running(settings.threads, settings.progress) as run, _memory_explained(), blas:
        mesh, surface, painter = (_of_array if is_volume(model) else _of_model)(model, settings)
        mesh = _finished(replace(mesh, _given_up=settings.up), surface, painter, matrix, settings)
    mesh.report.update({"up": settings.up or "y", "seconds": run.seconds})
    log_warnings(mesh.report["warnings"])
    return mesh


def _of_model(model: Source, settings: Settings) -> tuple[Mesh, Surface | None, Painter | None]:
    with stage("reading"):
        network = load(model)
        if painter := Painter(network, settings) if settings.colors is not None else None:
            network = with_default_output(network, painter.other_output)
        surface = surface_of(network, settings)
    return _carried_out(make_plan(surface, settings), surface, settings), surface, painter


def _of_array(array: Any, settings: Settings) -> tuple[Mesh, Surface | None, Painter | None]:
    with stage("reading"):
        volume, colors = Volume(array, settings), settings.colors
        painter = Painter(load(colors), Settings(colors=colors, bounds=volume.box.bounds)) if callable(colors) else None
    return mesh_of_samples(volume, settings), None, painter


@contextmanager
def _memory_explained() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise Error(
            "The job ran out of memory.\nRaise --tolerance, mesh it in parts with --bounds, or use fewer --threads."
        ) from None


def _carried_out(plan: Plan, surface: Surface, settings: Settings) -> Mesh:
    """Meshed and edited."""
    edits, tolerance = replace(settings, tolerance=None), plan.tolerance
    if settings.edge_length is not None:
        edits = replace(edits, edge_length=tolerance_in(surface.box.size, settings.edge_length, "--edge-length"))
    if plan.solid is not None:
        return _exact(plan.solid, tolerance, edits)
    with stage("sampling"):
        warnings = require_samplable(surface, settings.device)
    if plan.method == "grid":
        mesh = mesh_on_grid(surface, settings)
    elif tolerance is None:
        assert settings.faces
        # Other edits come before the last decimation, and may remove faces.
        is_last = not replace(edits, faces=None).wants_edits
        mesh = mesh_within_budget(surface, settings.faces * (1 if is_last else 4), settings)
        edits = replace(edits, faces=None) if is_last else edits
    elif settings.edge_length is None:
        mesh = mesh_adaptively(surface, tolerance, settings)
    else:
        mesh = mesh_adaptively(surface, _SAMPLING_SHARE * tolerance, settings, promised=tolerance)
        edits = replace(edits, tolerance=mesh.report["tolerance"] * (1 / _SAMPLING_SHARE - 1))
    mesh.report.update({"method": plan.method, "exact": False, "certified": False})
    mesh.report.update({"evaluations": surface.evaluations, "device": surface.field.traits.device})
    mesh.report["warnings"] += warnings
    return edited(mesh, edits)


def _exact(solid: Solid, tolerance: float | None, settings: Settings) -> Mesh:
    if settings.device == "cuda":
        require_gpu()
    mesh = mesh_exactly(solid, replace(settings, tolerance=tolerance))
    with stage("checking"):
        solid.surface.require_layers_hold_at(mesh.vertices)
    if tolerance is None:
        return edited(mesh, settings)
    # Welding has used up its own part of the tolerance.
    if mesh.report["weld"] > tolerance / 2:
        raise UsageError(
            f"The tolerance {tolerance:.3g} leaves no room beside the weld distance, {mesh.report['weld']:.3g}.\n"
            "Raise --tolerance, or give --weld 0."
        )
    rest = tolerance - mesh.report["weld"]
    if settings.edge_length is None:
        mesh = edited(mesh, Edits(tolerance=rest))
        mesh.report["tolerance"] = tolerance
        mesh = edited(mesh, settings)
    elif "tolerance" in (mesh := edited(mesh, replace(settings, tolerance=rest))).report:
        mesh.report["tolerance"] = tolerance
    mesh.report["evaluations"] = solid.sampler.evaluations + solid.surface.evaluations
    return mesh


def _along_gradient(surface: Surface, points: Array, normals: Array, step: float) -> Array:
    """A small face can tilt a vertex's normal by degrees. The field's own is taken where the two roughly agree."""
    ahead, behind = surface.excess(points[:, None] + step * np.array([np.eye(3), -np.eye(3)])[:, None])
    own = unit(ahead - behind)
    return np.where((own * normals).sum(axis=1, keepdims=True) > _SAME_WAY, own, normals)


def _finished(
    mesh: Mesh, surface: Surface | None, painter: Painter | None, matrix: Array | None, settings: Settings
) -> Mesh:
    """With its colours, normals and textures, and in world space."""
    if painter:
        with stage("colouring"):
            reach = 2 * (mesh.report.get("tolerance") or mesh.report.get("max_distance") or 0)
            points = surface.where_known(mesh.vertices, reach or surface.box.size / 100) if surface else mesh.vertices
            outward = vertex_normals(mesh.vertices, mesh.faces)
            if surface and settings.view_input and mesh.report["method"] == "adaptive" and "tolerance" in mesh.report:
                outward = _along_gradient(surface, points, outward, mesh.report["tolerance"])
            mesh = replace(mesh, colors=painter.paint(points, -outward))
            mesh.report["warnings"] += painter.warnings
    if matrix is not None:
        with stage("placing"):
            mesh = remeasured(transformed(mesh, matrix))
            mesh.report["transform"] = matrix.tolist()
    mesh = with_normals(mesh) if settings.normals else mesh
    if settings.texture and surface:
        with stage("baking"):
            mesh = baked(mesh, surface, painter, int(settings.texture), matrix)
    return mesh
