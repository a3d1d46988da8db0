"""Exact meshing: certify or seed, march, assemble, check."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error
from ..base.reports import Report
from ..base.run import current_run, stage, tell
from ..base.settings import Settings
from ..cpu import boxed_net, kernel_layers, native, runner
from ..cuda import Marching, MarchJob, march
from ..formats import Geometry, Polygons
from ..mesh import Mesh
from ..mesh.caps import with_caps
from ..mesh.sampling import area_vectors
from ..mesh.topology import broken_mesh, topology_of
from ..seeds import find_seeds, sample_surface
from . import estimate
from .advice import mesh_warnings, no_surface
from .solid import Solid

_DISTANCE_SAMPLES = 128
# Seconds for a certified search when sampling has found nothing. On a large network it could take hours.
_PATIENCE = 60
# The work that a proof may take by default, roughly in products. That is some seconds on one core.
PROOF_BUDGET = 8e9
# A tolerance is asked for to save time, and promises no proof.
_SHARE_WITH_A_TOLERANCE = 1 / 4


def mesh_exactly(solid: Solid, settings: Settings) -> Mesh:
    if not solid.can_reach_level:
        sample_surface(solid.sampler, solid.marched_side)
        raise no_surface(solid.surface, solid.value_range())
    try:
        result = _capped(solid, settings) if settings.cap else None
        result = result or _Job(solid, settings).run_until_found()
    except TimeoutError:
        raise no_surface(solid.surface, solid.value_range(), "--certify would search to the end.") from None
    except native.TooManyCells:
        limit = estimate.cell_limit(settings.max_cells)
        raise estimate.too_many_cells(f"more than {limit:,}", limit, settings.max_cells) from None
    except OverflowError:
        raise Error(
            f"The network's values overflow float64 in the box {solid.box}.\nCheck --bounds and the weights."
        ) from None
    except RuntimeError as error:
        raise broken_mesh(str(error)) from None
    if not len(result["faces"]):
        raise no_surface(solid.surface, solid.value_range())
    vertices, faces = result["vertices"], result["faces"]

    with stage("checking"):
        found = topology_of(vertices, faces, None if settings.cap else solid.box)
        found.require_sound()
        distance = _largest_distance(solid, vertices, faces)
    polygons = Polygons(result["starts"], result["corners"])
    warnings = result["warnings"] + mesh_warnings(solid.surface, vertices, found)
    if result["unwelded"]:
        warnings.append(
            f"{result['unwelded']} component(s) are smaller than the weld distance and were left unwelded; "
            "they may not survive rounding to float32."
        )
    report: Report = found.facts | {
        "faces": len(polygons) if settings.polygons else len(faces),
        "cells": result["cells"],
        "method": "exact",
        "exact": not settings.weld or bool(settings.weld <= 2**-20 * max(-vertices.min(), vertices.max())),
        "certified": result["certified"],
        "max_distance": distance,
        "weld": result["weld"],
        "units": solid.output.units,
        "device": result["device"],
        "warnings": warnings,
    }
    if result["certified"]:
        report["feature_size"] = 0.0
    return Mesh(vertices, faces, report | solid.surface.facts(), cells=polygons, _saves_polygons=settings.polygons)


def _capped(solid: Solid, settings: Settings) -> dict[str, Any] | None:
    """The open mesh, closed along its outlines. Where they are degenerate this gives None, and the walls are marched
    as part of the surface instead: that settles every tie, but lets each unit cut them."""
    result = _Job(solid, replace(settings, cap=False)).run()
    if not len(result["faces"]):
        return None
    with stage("assembling"):
        geometry = Geometry(result["vertices"], result["faces"], cells=Polygons(result["starts"], result["corners"]))
        closed = with_caps(geometry, solid.box, lambda points: solid.surface.excess(points) <= 0)
        if closed is None or topology_of(closed.vertices, closed.faces, None).faults:
            return None
    cells = closed.polygons
    return result | {
        "vertices": closed.vertices,
        "faces": closed.faces,
        "starts": cells.starts,
        "corners": cells.corners,
    }


class _Job:
    def __init__(self, solid: Solid, settings: Settings) -> None:
        self._solid, self._settings = solid, settings
        self.max_cells = estimate.cell_limit(settings.max_cells)
        # The capped solid is closed, so it is marched in a box that does not touch it.
        layers = solid.capped() if settings.cap else solid.layers
        box = solid.box.grown(solid.box.extent.min() / 61) if settings.cap else solid.box
        with stage("lowering"):
            self._layers = kernel_layers(layers)
            self._kernel = boxed_net(self._layers, box)
        budget = PROOF_BUDGET * (1 if settings.tolerance is None else _SHARE_WITH_A_TOLERANCE)
        # Only the proof can promise a feature size here, and it keeps every one.
        budget = math.inf if settings.certify or settings.feature_size is not None else budget
        proof = None if settings.certify is False else self._certified_seeds(budget)
        self._is_certified = proof is not None
        with stage("seeding"):
            leads = None if self._is_certified else self._leads
            seeds = find_seeds(solid.sampler, solid.marched_side, settings.seeding, leads)
            self._typical = seeds.typical
            segments = np.concatenate([seeds.segments, self._through_corners()]) if settings.cap else seeds.segments
            self._seeds = native.locate(runner(), self._kernel, segments)
            if proof is not None:
                self._seeds.add_all(proof)

    def _certified_seeds(self, budget: float, patience: float = math.inf) -> native.CellSeeds | None:
        deadline = time.monotonic() + patience

        def on_progress(volume: int) -> None:
            if time.monotonic() > deadline:
                raise TimeoutError
            tell(f"{volume / native.WHOLE_VOLUME:.0%}")

        with stage("certifying"):
            return native.certify_within(runner(on_progress), self._kernel, budget)

    def _leads(self) -> tuple[Array, Array, int]:
        solid = self._solid
        kernel = boxed_net(kernel_layers(solid.layers), solid.box) if self._settings.cap else self._kernel
        return native.find_leads(runner(), kernel)

    def _through_corners(self) -> Array:
        """A cap that the surface does not touch is the whole box, so it has the corners."""
        corners = np.array(np.meshgrid([0, 1], [0, 1], [0, 1])).reshape(3, -1).T
        inward = (1 - 2 * corners) * np.array([0.0031, 0.0043, 0.0057]) * self._solid.box.extent.min()
        start = self._solid.box.at(corners) + inward
        return np.stack([start, start - inward * [2, 0, 0]], axis=1)

    def run_until_found(self) -> dict[str, Any]:
        if len((result := self.run())["faces"]) or self._is_certified:
            return result
        if (proof := self._certified_seeds(math.inf, _PATIENCE)) is not None:
            self._seeds.add_all(proof)
            self._is_certified = True
        return self.run()

    def run(self) -> dict[str, Any]:
        if not len(self._seeds):
            return {"faces": []}
        with stage("marching"):
            marching = self._march()
        facts = {"certified": self._is_certified, "device": marching.device, "warnings": marching.warnings}
        with stage("assembling"):
            return facts | native.finish(
                runner(),
                marching.marched,
                self._solid.box.bounds,
                self._settings.weld,
                self._solid.surface.side.is_strict,
            )

    def _march(self) -> Marching:
        solid = self._solid
        points = self._typical if len(self._typical) else self._seeds.centers()
        densities = estimate.cell_densities(solid.layers, points, solid.box, samples=24)

        def cells_if_over(least: float) -> int:
            if (most := densities.mean() * 6 * solid.box.size**2) <= least:
                return int(most)
            return estimate.cells_and_area(solid)[0]

        # The estimate is rough, so a near miss is left to the count kept while marching.
        if self._settings.max_cells is None and (cells := cells_if_over(self.max_cells)) > 1.5 * self.max_cells:
            raise estimate.too_many_cells(f"about {cells:,}", self.max_cells, None)
        job = MarchJob(
            self._kernel,
            self._layers,
            self._seeds,
            estimate.typical_cell_size(densities),
            self.max_cells,
            current_run().threads,
            lambda cells: tell(f"{cells:,} cells"),
        )
        return march(job, self._settings.device, cells_if_over)


def _largest_distance(solid: Solid, vertices: Array, faces: Array) -> float:
    """Over the centres of a sample of faces, apart from caps, by the IR and not the kernel."""
    sample = faces[np.random.default_rng(0).integers(len(faces), size=_DISTANCE_SAMPLES)]
    corners, normals = vertices[sample], area_vectors(vertices, sample)
    areas = np.linalg.norm(normals, axis=1)
    on_wall = solid.box.is_on_wall(corners.mean(axis=1))
    usable = ~on_wall & (areas > 0)
    return float(solid.distances(corners[usable].mean(axis=1), normals[usable] / areas[usable, None]).max(initial=0))
