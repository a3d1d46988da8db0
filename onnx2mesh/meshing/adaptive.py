"""Any model, within a tolerance: sample where the surface is, decimate, then measure and repair."""

from __future__ import annotations

import numpy as np

from ..base.errors import Error
from ..base.run import stage, tell
from ..base.settings import Settings
from ..cpu import native, runner
from ..mesh import Mesh
from ..mesh.topology import topology_of
from ..sources.surface import Surface
from . import estimate
from .advice import mesh_warnings, no_surface
from .noise import reachable_tolerance

# The share of the tolerance within which decimation keeps the known points of the surface. The rest is for what lies
# between them.
_DECIMATION_SHARE = 0.78
_BYTES_PER_SAMPLE = 400
_MOST_HINTS = 256


def mesh_adaptively(surface: Surface, tolerance: float, settings: Settings) -> Mesh:
    bounds = surface.box.bounds
    with stage("sampling"):
        tolerance, warnings = reachable_tolerance(surface, tolerance)
        sampled = sample_finely(surface, tolerance, settings.cap, settings.max_cells)
        if not len(sampled):
            raise no_surface(surface, (surface.lowest, surface.highest), "Smaller --bounds are searched more closely.")
    with stage("decimating"):
        on_progress = runner(lambda left: tell(f"{left:,} faces"))
        vertices, faces = native.decimate_sampled(on_progress, sampled, bounds, _DECIMATION_SHARE * tolerance)
    with stage("measuring"):
        (vertices, faces), largest = native.repair(
            surface.runner(), surface.for_kernel(), vertices, faces, bounds, tolerance, sampled, True
        )
    with stage("checking"):
        found = topology_of(vertices, faces, None if settings.cap else surface.box)
        found.require_sound()
        warnings += mesh_warnings(surface, found)
    if largest > tolerance:
        warnings.append(
            f"The tolerance {tolerance:.3g} is not met everywhere: in the worst place found, the mesh and the surface "
            f"are {largest:.3g} apart. The field has detail there that is finer than the tolerance."
        )
    report = found.facts | surface.facts() | {"tolerance": tolerance, "max_distance": largest, "warnings": warnings}
    return Mesh(vertices, faces, report)


def sample_finely(surface: Surface, tolerance: float, cap: bool, max_cells: int | None) -> native.SampledMesh:
    """A mesh whose vertices lie on the surface, and whose faces are about within the tolerance. It may be empty."""
    room, field = estimate.cell_limit(max_cells) * estimate.BYTES_PER_CELL, surface.for_kernel()
    job = surface.box.bounds, tolerance, room // _BYTES_PER_SAMPLE, cap
    try:
        if len(sampled := native.sample_surface(surface.runner(), field, *job, np.empty((0, 3)))):
            return sampled
        # One closer look, for a field that has no slope toward its surface.
        points = surface.box.spread(2**17)
        is_outside = surface.excess(points) > 0
        hints = points[is_outside != (is_outside.mean() > 0.5)][:_MOST_HINTS]
        return native.sample_surface(surface.runner(), field, *job, hints) if len(hints) else sampled
    except native.TooManySamples:
        limit = "that --max-cells allows" if max_cells else "of memory that is free"
        raise Error(
            f"A tolerance of {tolerance:.3g} needs more samples than fit in the {room / 1e9:.2g} GB {limit}.\n"
            "Raise --tolerance, or mesh less with --bounds. Outside the box it was trained in, a model may be noise."
        ) from None
