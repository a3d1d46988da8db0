"""Exact meshing: seed, march, assemble, check."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import Error
from ..base.progress import Stages
from ..base.settings import Settings
from ..cpu import kernel_layers, native, native_net, runner, simd_level
from ..cuda import Marching, MarchJob, march
from ..field.ir import Field
from ..formats import Geometry, Polygons
from ..mesh import Mesh
from ..mesh.caps import with_caps
from ..mesh.sampling import area_vectors
from ..mesh.topology import broken_mesh, topology_of
from ..seeds import find_seeds, sample_surface
from . import estimate
from .advice import mesh_warnings, no_surface, unsigned_valley
from .problem import Problem

_DISTANCE_SAMPLES = 128
# Seconds for a certified search that nobody asked for. On a large network it could take hours.
_PATIENCE = 60


def mesh_exactly(problem: Problem, settings: Settings, threads: int, stages: Stages) -> Mesh:
    if not problem.can_reach_level:
        sample_surface(problem.sampler, problem.marched_side)
        raise no_surface(problem.surface, problem.value_range())
    try:
        result = _capped(problem, settings, threads, stages) if settings.cap else None
        result = result or _Job(problem, settings, threads, stages).run_until_found()
    except TimeoutError:
        raise no_surface(problem.surface, problem.value_range(), "--certify would search to the end.") from None
    except native.TooManyCells:
        limit = estimate.cell_limit(settings.max_cells)
        raise estimate.too_many_cells(f"more than {limit:,}", limit, settings.max_cells) from None
    except OverflowError:
        raise Error(
            f"The network's values overflow float64 in the box {problem.box}.\nCheck --bounds and the weights."
        ) from None
    except RuntimeError as error:
        raise broken_mesh(str(error)) from None
    if not len(result["faces"]):
        raise no_surface(problem.surface, problem.value_range())
    vertices, faces = result["vertices"], result["faces"]

    with stages("checking"):
        found = topology_of(vertices, faces, None if settings.cap else problem.box, threads)
        found.require_sound()
        distance = _largest_distance(problem, vertices, faces)
    polygons = Polygons(result["starts"], result["corners"])
    warnings = result["warnings"] + mesh_warnings(problem.surface, found.is_open)
    if found.facts["components"] > 20 and (valley := unsigned_valley(problem.surface)):
        warnings.append(str(valley))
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
        "certified": result["certified"],
        "max_distance": distance,
        **problem.surface.facts(),
        "weld": result["weld"],
        "units": problem.field.units,
        "device": result["device"],
        "warnings": warnings,
    }
    return Mesh(vertices, faces, report, polygons, settings.polygons)


def _capped(problem: Problem, settings: Settings, threads: int, stages: Stages) -> dict[str, Any] | None:
    """The open mesh, closed along its outlines. Where they are degenerate this gives None, and the walls are marched
    as part of the surface instead: that settles every tie, but lets each unit cut them."""
    result = _Job(problem, replace(settings, cap=False), threads, stages).run(settings.certify)
    if not len(result["faces"]):
        return None
    with stages("assembling"):
        geometry = Geometry(result["vertices"], result["faces"], Polygons(result["starts"], result["corners"]))
        closed = with_caps(geometry, problem.box, lambda points: problem.surface.excess(points) <= 0)
        if closed is None or topology_of(closed.vertices, closed.faces, None, threads).faults:
            return None
    cells = closed.written_faces
    return result | {
        "vertices": closed.vertices,
        "faces": closed.faces,
        "starts": cells.starts,
        "corners": cells.corners,
    }


class _Job:
    def __init__(self, problem: Problem, settings: Settings, threads: int, stages: Stages) -> None:
        self._problem, self._settings, self._threads, self._stages = problem, settings, threads, stages
        self.max_cells = estimate.cell_limit(settings.max_cells)
        # The capped solid is closed, so it is marched in a box that does not touch it.
        self._solid: Field = problem.capped_solid() if settings.cap else problem.solid
        self._box: Box = problem.box.grown(problem.box.extent.min() / 61) if settings.cap else problem.box
        with stages("lowering"):
            self._layers = kernel_layers(self._solid)
            self._kernel = native.Problem(native_net(self._layers), self._box.bounds, simd_level())
        with stages("seeding"):
            seeds = find_seeds(
                problem.sampler, problem.marched_side, settings.seeding, not settings.certify, self._leads
            )
            self._typical = seeds.typical
            segments = np.concatenate([seeds.segments, self._through_corners()]) if settings.cap else seeds.segments
            self._seeds = native.locate(self._runner(lambda _: ""), self._kernel, segments)

    def _leads(self) -> tuple[Array, Array, int]:
        kernel = self._kernel
        if self._settings.cap:
            kernel = native.Problem(
                native_net(kernel_layers(self._problem.solid)), self._problem.box.bounds, simd_level()
            )
        return native.find_leads(self._runner(lambda _: ""), kernel)

    def _through_corners(self) -> Array:
        """A cap that the surface does not touch is the whole box, so it has the corners."""
        corners = np.array(np.meshgrid([0, 1], [0, 1], [0, 1])).reshape(3, -1).T
        inward = (1 - 2 * corners) * np.array([0.0031, 0.0043, 0.0057]) * self._problem.box.extent.min()
        start = self._problem.box.at(corners) + inward
        return np.stack([start, start - inward * [2, 0, 0]], axis=1)

    def _runner(self, describe: Callable[[int], str]) -> native.Runner:
        return runner(self._threads, lambda count: self._stages.tell(describe(count)))

    def run_until_found(self) -> dict[str, Any]:
        result = self.run(self._settings.certify)
        return result if len(result["faces"]) or self._settings.certify else self.run(True, _PATIENCE)

    def run(self, certify: bool, patience: float = math.inf) -> dict[str, Any]:
        deadline = time.monotonic() + patience

        def describe(volume: int) -> str:
            if time.monotonic() > deadline:
                raise TimeoutError
            return f"{volume / native.WHOLE_VOLUME:.0%}"

        if certify:
            with self._stages("certifying"):
                self._seeds.add_all(native.certify(self._runner(describe), self._kernel))
        if not len(self._seeds):
            return {"faces": []}
        with self._stages("marching"):
            marching = self._march()
        with self._stages("assembling"):
            return {"certified": certify, "device": marching.device, "warnings": marching.warnings} | native.finish(
                self._runner(lambda _: ""),
                marching.marched,
                self._problem.box.bounds,
                self._settings.weld,
                self._problem.surface.side.is_strict,
            )

    def _march(self) -> Marching:
        problem = self._problem
        points = self._typical if len(self._typical) else self._seeds.centers()
        densities = estimate.cell_densities(problem.solid, points, problem.box, samples=24)

        def cells_if_over(least: float) -> int:
            if (most := densities.mean() * 6 * problem.box.size**2) <= least:
                return int(most)
            return estimate.cell_count(
                problem.solid, *sample_surface(problem.sampler, problem.marched_side), problem.box
            )

        # The estimate is rough, so a near miss is left to the count kept while marching.
        if self._settings.max_cells is None and (cells := cells_if_over(self.max_cells)) > 1.5 * self.max_cells:
            raise estimate.too_many_cells(f"about {cells:,}", self.max_cells, None)
        job = MarchJob(
            self._kernel,
            self._layers,
            self._seeds,
            estimate.typical_cell_size(densities),
            self.max_cells,
            self._threads,
            lambda cells: self._stages.tell(f"{cells:,} cells"),
        )
        return march(job, self._settings.device, cells_if_over)


def _largest_distance(problem: Problem, vertices: Array, faces: Array) -> float:
    """Over the centres of a sample of faces, apart from caps, by the IR and not the kernel."""
    sample = faces[np.random.default_rng(0).integers(len(faces), size=_DISTANCE_SAMPLES)]
    corners, normals = vertices[sample], area_vectors(vertices, sample)
    areas = np.linalg.norm(normals, axis=1)
    on_wall = ((corners == problem.box.low).all(axis=1) | (corners == problem.box.high).all(axis=1)).any(axis=1)
    usable = ~on_wall & (areas > 0)
    return float(problem.distances(corners[usable].mean(axis=1), normals[usable] / areas[usable, None]).max(initial=0))
