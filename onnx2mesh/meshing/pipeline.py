"""The main job: one set of options in, one `Mesh` out."""

from __future__ import annotations

from typing import Any

from ..base.blas import serial_blas
from ..base.errors import Error
from ..base.machine import usable_cores
from ..base.progress import Stages
from ..base.settings import Settings
from ..cuda import choose_device
from ..frontend import ModelSource
from ..frontend.network import Network, binder_of, box_of, load
from ..mesh import Mesh
from ..seeds import sample_surface
from .exact import mesh_exactly
from .grid import mesh_on_grid
from .messages import no_surface
from .problem import Problem


def extract(model: ModelSource | Network, **options: Any) -> Mesh:
    """The mesh of a model's level set.

    `model` is a path, bytes, a `ModelProto`, or a `Network` from `load`. The options have the names
    of the command's flags, such as `level`, `bounds`, `input={"latent": code}` and `certify=True`;
    docs/cli.md lists them. `progress(stage, detail)` is called as the job goes on.
    """
    Settings.check_names(options)
    settings = Settings(**options)
    if settings.wants_edits:
        from ..mesh.editing import require_pymeshlab

        require_pymeshlab()
    stages = Stages(settings.progress)
    try:
        with serial_blas():
            mesh = _mesh(model, settings, stages)
        mesh.report["seconds"] = stages.seconds
        if not settings.wants_edits:
            return mesh
        with stages("editing"):
            return mesh.simplify(
                settings.simplify,
                faces=settings.faces,
                smooth=settings.smooth,
                fill_holes=settings.fill_holes,
                min_component=settings.min_component,
            )
    except MemoryError:
        raise Error(
            "The job ran out of memory.\nMesh the shape in parts with --bounds, or use fewer --threads."
        ) from None


def _mesh(model: ModelSource | Network, settings: Settings, stages: Stages) -> Mesh:
    threads = int(settings.threads or usable_cores())
    with stages("reading"):
        network = load(model)
        box = box_of(network, settings.bounds)
    if settings.method == "grid":
        return mesh_on_grid(binder_of(network, settings, threads), box, settings, threads, stages)

    device = choose_device(settings.device)
    with stages("lowering"):
        problem = Problem.of(binder_of(network, settings).field(box), box, settings, threads, on_gpu=device is not None)
    if not problem.can_reach_level:
        sample_surface(problem.sampler, problem.inside)
        raise no_surface(problem.level, box, problem.value_range())
    return mesh_exactly(problem, settings, threads, device, stages)
