"""The main job: one set of options in, one `Mesh` out."""

from __future__ import annotations

from typing import Any

from .blas import serial_blas
from .cuda import choose_device
from .errors import Error
from .exact import mesh_exactly
from .frontend import ModelSource
from .grid import mesh_on_grid
from .machine import usable_cores
from .mesh import Mesh
from .network import Network, load
from .scene import Scene, no_surface
from .seeds import sample_surface
from .settings import Settings
from .stages import Stages


def extract(model: ModelSource | Network, **options: Any) -> Mesh:
    """The mesh of a model's level set.

    `model` is a path, bytes, a `ModelProto`, or a `Network` from `load`. The options have the names
    of the command's flags, such as `level`, `bounds`, `input={"latent": code}` and `certify=True`;
    docs/cli.md lists them. `progress(stage, detail)` is called as the job goes on.
    """
    Settings.check_names(options)
    settings = Settings(**options)
    if settings.wants_edits:
        from .mesh.editing import require_pymeshlab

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
        box = network._box(settings.bounds)
    if settings.method == "grid":
        return mesh_on_grid(network._binder(settings, threads), box, settings, threads, stages)

    device = choose_device(settings.device)
    with stages("lowering"):
        scene = Scene.of(network._binder(settings).field(box), box, settings, threads, on_gpu=device is not None)
    if not scene.can_reach_level:
        sample_surface(scene.sampler, scene.inside)
        raise no_surface(scene.level, box, scene.value_range())
    return mesh_exactly(scene, settings, threads, device, stages)
