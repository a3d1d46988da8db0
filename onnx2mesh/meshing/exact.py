"""Exact meshing: seed, march, assemble, check."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from . import estimate
from .arrays import Array
from .box import Box
from .cpu import kernel_layers, native, native_net, runner, simd_level
from .errors import Error
from .ir import Field
from .mesh import Mesh, Polygons
from .mesh.sampling import area_vectors
from .mesh.survey import survey
from .scene import Scene, no_surface
from .seeds import find_seeds, sample_surface
from .settings import Settings
from .solid import capped
from .stages import Stages

if TYPE_CHECKING:
    from .cuda.driver import Device

_DISTANCE_SAMPLES = 128
# Seconds for a certified search that nobody asked for. On a large network it could take hours.
_PATIENCE = 60


def mesh_exactly(scene: Scene, settings: Settings, threads: int, device: Device | None, stages: Stages) -> Mesh:
    job = _Job(scene, settings, threads, device, stages)
    try:
        result, certified = (job.run(certify=True), True) if settings.certify else (job.run(certify=False), False)
        if not len(result["faces"]) and not certified:
            result, certified = job.run(certify=True, patience=_PATIENCE), True
    except TimeoutError:
        raise no_surface(scene.level, scene.box, scene.value_range(), "--certify would search to the end.") from None
    except native.TooManyCells:
        raise estimate.too_many_cells(f"more than {job.max_cells:,}", job.max_cells, settings.max_cells) from None
    except OverflowError:
        raise Error(
            f"The network's values overflow float64 in the box {scene.box}.\nCheck --bounds and the weights."
        ) from None
    except RuntimeError as error:
        raise _broken(str(error)) from None
    if not len(result["faces"]):
        raise no_surface(scene.level, scene.box, scene.value_range())
    vertices, faces = result["vertices"], result["faces"]

    with stages("checking"):
        found = survey(vertices, faces, None if settings.cap else scene.box, threads)
        if found.faults:
            raise _broken("; ".join(found.faults))
        distance = _largest_distance(scene, vertices, faces)
    polygons = Polygons(result["starts"], result["corners"])
    warnings = [OPEN_WARNING] * found.is_open
    if result["unwelded"]:
        warnings.append(
            f"{result['unwelded']} component(s) are smaller than the weld distance and were left unwelded; "
            "they may not survive rounding to float32."
        )
    report = found.facts | {
        "faces": len(polygons) if settings.polygons else len(faces),
        "cells": result["cells"],
        "method": "exact",
        "exact": not settings.weld or bool(settings.weld <= 2**-20 * max(-vertices.min(), vertices.max())),
        "certified": certified,
        "max_distance": distance,
        "level": scene.level,
        "inside": scene.inside,
        "bounds": scene.box.bounds,
        "weld": result["weld"],
        "units": scene.field.units,
        "device": "cuda" if device else "cpu",
        "warnings": warnings,
    }
    return Mesh(vertices, faces, report, polygons, settings.polygons)


OPEN_WARNING = "The surface reaches the box, so the mesh is open there. Widen --bounds, or close it with --cap."


def _broken(detail: str) -> Error:
    return Error(
        f"The mesh failed its own topology check ({detail}), so it is not written.\n"
        "This is a fault in onnx2mesh: please report it with the model and options."
    )


class _Job:
    def __init__(self, scene: Scene, settings: Settings, threads: int, device: Device | None, stages: Stages) -> None:
        self._scene, self._settings, self._threads, self._device, self._stages = (
            scene,
            settings,
            threads,
            device,
            stages,
        )
        self.max_cells = estimate.cell_limit(settings.max_cells)
        # The capped solid is closed, so it is marched in a box that does not touch it.
        self._solid: Field = capped(scene.solid, scene.box) if settings.cap else scene.solid
        self._box: Box = scene.box.grown(scene.box.extent.min() / 61) if settings.cap else scene.box
        with stages("lowering"):
            self._layers = kernel_layers(self._solid)
            self._problem = native.Problem(native_net(self._layers), self._box.bounds, simd_level())
        with stages("seeding"):
            seeds = find_seeds(scene.sampler, scene.inside, settings.seeding)
            self._typical = seeds.typical
            segments = np.concatenate([seeds.segments, self._through_corners()]) if settings.cap else seeds.segments
            self._seeds = native.locate(self._runner(lambda _: ""), self._problem, segments)

    def _through_corners(self) -> Array:
        """A cap that the surface does not touch is the whole box, so it has the corners."""
        corners = np.array(np.meshgrid([0, 1], [0, 1], [0, 1])).reshape(3, -1).T
        inward = (1 - 2 * corners) * np.array([0.0031, 0.0043, 0.0057]) * self._scene.box.extent.min()
        start = self._scene.box.at(corners) + inward
        return np.stack([start, start - inward * [2, 0, 0]], axis=1)

    def _runner(self, describe: Callable[[int], str]) -> native.Runner:
        return runner(self._threads, lambda count: self._stages.tell(describe(count)))

    def run(self, certify: bool, patience: float = math.inf) -> dict[str, Any]:
        deadline = time.monotonic() + patience

        def describe(volume: int) -> str:
            if time.monotonic() > deadline:
                raise TimeoutError
            return f"{volume / native.WHOLE_VOLUME:.0%}"

        if certify:
            with self._stages("certifying"):
                self._seeds.add_all(native.certify(self._runner(describe), self._problem))
        if not len(self._seeds):
            return {"faces": []}
        with self._stages("marching"):
            marched = self._march()
        with self._stages("assembling"):
            return native.finish(self._runner(lambda _: ""), marched, self._scene.box.bounds, self._settings.weld)

    def _march(self) -> native.Marched:
        scene = self._scene
        points = self._typical if len(self._typical) else self._seeds.centers()
        densities = estimate.cell_densities(scene.solid, points, scene.box, samples=24)
        if self._settings.max_cells is None and densities.mean() * 6 * scene.box.size**2 > self.max_cells:
            cells = estimate.cell_count(scene.solid, *sample_surface(scene.sampler, scene.inside), scene.box)
            # The estimate is rough, so a near miss is left to the count kept while marching.
            if cells > 1.5 * self.max_cells:
                raise estimate.too_many_cells(f"about {cells:,}", self.max_cells, None)
        run = self._runner(lambda cells: f"{cells:,} cells")
        if self._device:
            return self._device.march(
                run, self._problem, self._layers, self._box, self._seeds, self.max_cells, self._stages.tell
            )
        return native.march(run, self._problem, self._seeds, estimate.typical_cell_size(densities), self.max_cells)


def _largest_distance(scene: Scene, vertices: Array, faces: Array) -> float:
    """Over the centres of a sample of faces, apart from caps, by the IR and not the kernel."""
    sample = faces[np.random.default_rng(0).integers(len(faces), size=_DISTANCE_SAMPLES)]
    corners, normals = vertices[sample], area_vectors(vertices, sample)
    areas = np.linalg.norm(normals, axis=1)
    on_wall = ((corners == scene.box.low).all(axis=1) | (corners == scene.box.high).all(axis=1)).any(axis=1)
    usable = ~on_wall & (areas > 0)
    return float(scene.distances(corners[usable].mean(axis=1), normals[usable] / areas[usable, None]).max(initial=0))
