"""The main job: one set of options in, one `Mesh` out."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from ..base.arrays import Array
from ..base.blas import serial_blas
from ..base.box import Box
from ..base.errors import Error, ModelError, UsageError
from ..base.progress import Stages, cancellable
from ..base.settings import DEFAULT_TOLERANCE, Edits, Settings, thread_count, tolerance_in
from ..cuda import require_gpu
from ..frontend import Binder, ModelSource
from ..frontend.network import Network, binder_of, box_of, load, with_default_output
from ..mesh import Mesh
from ..mesh.editing import require_pymeshlab
from ..mesh.mesh import edited, geometry_of, with_geometry
from ..mesh.placement import world_matrix
from ..mesh.sampling import vertex_normals
from . import estimate
from .adaptive import mesh_adaptively
from .colors import Painter
from .exact import mesh_exactly
from .grid import mesh_on_grid
from .problem import Problem
from .sampled import OverBudget, SampledModel


def extract(model: ModelSource | Network, **options: Any) -> Mesh:
    """The mesh of a model's level set.

    `model` is a path, bytes, a `ModelProto`, or a `Network` from `load`. The options have the names
    of the command's flags, such as `level`, `bounds`, `input={"latent": code}` and `certify=True`;
    docs/cli.md lists them. `progress(stage, detail)` is called as the job goes on.
    """
    Settings.check_names(options)
    settings = Settings(**options)
    if settings.smooth or settings.fill_holes:
        require_pymeshlab()
    threads, stages, matrix = thread_count(settings.threads), Stages(settings.progress), world_matrix(settings)
    with cancellable(), _memory_explained(), serial_blas():
        with stages("reading"):
            network = load(model)
            if painter := Painter(network, settings) if settings.colors else None:
                network = with_default_output(network, painter.other_output)
            binder, box = binder_of(network, settings), box_of(network, settings.bounds)
        mesh = _mesh(binder, box, settings, threads, stages)
        mesh = edited(mesh, replace(settings, tolerance=None), threads, stages)
        mesh = _finished(mesh, painter, matrix, settings, threads, stages)
    mesh.report.update(up=settings.up, seconds=stages.seconds)
    return mesh


@contextmanager
def _memory_explained() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise Error(
            "The job ran out of memory.\nMesh the shape in parts with --bounds, or use fewer --threads."
        ) from None


def _finished(
    mesh: Mesh, painter: Painter | None, matrix: Array | None, settings: Settings, threads: int, stages: Stages
) -> Mesh:
    """With its colours and normals, and in world space."""
    if painter:
        with stages("colouring"):
            colors, warnings = painter.paint(mesh.vertices, mesh.faces, threads, stages)
            mesh = replace(mesh, colors=colors)
            mesh.report["warnings"] += warnings
    if matrix is not None:
        with stages("placing"):
            mesh = with_geometry(mesh, geometry_of(mesh).transformed(matrix), threads)
            mesh.report["transform"] = matrix.tolist()
    return replace(mesh, normals=vertex_normals(mesh.vertices, mesh.faces)) if settings.normals else mesh


def _mesh(binder: Binder, box: Box, settings: Settings, threads: int, stages: Stages) -> Mesh:
    tolerance = tolerance_in(box.size, settings.tolerance or DEFAULT_TOLERANCE)
    is_open = not (settings.tolerance is None or settings.method or settings.certify or settings.weld is not None)
    if settings.method not in (None, "exact"):
        return _sampled(binder, box, tolerance, settings, threads, stages)
    with stages("lowering"):
        try:
            field = binder.field(box)
        except ModelError:
            if not is_open:
                raise
            field = None
    if field is None:
        return _sampled(binder, box, tolerance, settings, threads, stages)
    with stages("lowering"):
        if settings.device == "cuda":
            require_gpu()
        problem = Problem.of(field, binder, box, settings, threads)
        budget = estimate.sampling_budget(problem, tolerance, settings.max_cells) if is_open else 0
    if budget:
        with suppress(OverBudget):
            return _sampled(binder, box, tolerance, settings, threads, stages, budget)
    return _exact(problem, tolerance, settings, threads, stages)


def _sampled(
    binder: Binder,
    box: Box,
    tolerance: float,
    settings: Settings,
    threads: int,
    stages: Stages,
    budget: float = math.inf,
) -> Mesh:
    with stages("reading"):
        model = SampledModel(binder, box, settings, threads, stages, budget)
    if settings.method == "grid":
        return mesh_on_grid(model, settings, threads, stages)
    return mesh_adaptively(model, tolerance, settings, threads, stages)


def _exact(problem: Problem, tolerance: float, settings: Settings, threads: int, stages: Stages) -> Mesh:
    mesh = mesh_exactly(problem, settings, threads, stages)
    if settings.tolerance is None:
        return mesh
    # Welding has used up its own part of the tolerance.
    if mesh.report["weld"] > tolerance / 2:
        raise UsageError(
            f"The tolerance {tolerance:.3g} leaves no room beside the weld distance, {mesh.report['weld']:.3g}.\n"
            "Raise --tolerance, or give --weld 0."
        )
    mesh = edited(mesh, Edits(tolerance=tolerance - mesh.report["weld"]), threads, stages)
    mesh.report.update(tolerance=tolerance, evaluations=problem.sampler.evaluations)
    return mesh
