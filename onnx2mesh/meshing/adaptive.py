"""Any model, within a tolerance: sample where the surface is, decimate, then measure and repair."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error, NoSurfaceError
from ..base.run import stage, tell
from ..base.settings import Settings
from ..cpu import native, runner
from ..mesh import Mesh
from ..mesh.decimation import decimated
from ..mesh.parts import without_crumbs
from ..mesh.sampling import distances_to
from ..mesh.topology import topology_of
from ..sources.surface import Surface
from . import estimate
from .advice import mesh_warnings, no_surface, unsigned_valley
from .noise import reachable_tolerance

# The share of the tolerance within which decimation keeps the known points of the surface. The rest is for what lies
# between them.
_DECIMATION_SHARE = 0.72
# After a miss, a mesh of at most so many faces is decimated again within these shares.
_MOST_TO_DECIMATE_AGAIN, _SHARES_OF_A_RETRY = 150_000, (0.62, 0.5)
# The floor of an unsigned distance grazes the level everywhere, and would be refined until memory ends.
_MOST_SAMPLES_OF_A_VALLEY = 500_000
_BYTES_PER_SAMPLE = 400
_MOST_HINTS = 256
_LARGEST_CRUMB = 1 / 512  # of the box: well below what a 256^3 grid shows
# For a budget of faces. Tolerances are shares of the box.
_LEAST_OF_A_BUDGET = 0.92
_PILOT_TOLERANCE, _FINEST_TOLERANCE, _WIDEST_DISTANCE = 4e-3, 1e-5, 0.03
_MOST_SAMPLINGS, _MOST_DECIMATIONS = 4, 5


def mesh_adaptively(surface: Surface, tolerance: float, settings: Settings, promised: float = 0) -> Mesh:
    """`promised` is the job's whole tolerance, if this one is only a part of it."""
    with stage("sampling"):
        tolerance, warnings = reachable_tolerance(surface, tolerance)
        sampled = _sampled(surface, tolerance, settings)
    arrays = _decimated(surface, sampled, _DECIMATION_SHARE * tolerance)
    mesh = _measured(surface, sampled, arrays, tolerance, settings, may_edit=True)
    # A miss that repair cannot mend often comes from the order of the collapses, and then seldom comes twice.
    for share in _SHARES_OF_A_RETRY if len(sampled) <= _MOST_TO_DECIMATE_AGAIN else ():
        if (largest := mesh.report["max_distance"] or 0) > tolerance:
            arrays = _decimated(surface, sampled, share * tolerance)
            other = _measured(surface, sampled, arrays, tolerance, settings, may_edit=True)
            mesh = other if (other.report["max_distance"] or 0) < max(tolerance, 0.8 * largest) else mesh
    if (largest := mesh.report["max_distance"] or 0) > tolerance:
        mesh.report["warnings"].append(
            f"The tolerance {promised or tolerance:.3g} {'may not be' if promised else 'is not'} met everywhere: in "
            f"the worst place found, the {'sampled ' * bool(promised)}mesh and the surface are {largest:.3g} apart. "
            "The field has detail there that is finer than the tolerance."
        )
    mesh.report.update({"tolerance": tolerance, "warnings": warnings + mesh.report["warnings"]})
    return mesh


def mesh_within_budget(surface: Surface, budget: int, settings: Settings) -> Mesh:
    """The closest mesh that has a little under `budget` faces. On a smooth surface, faces go as 1 / distance."""
    aim, size = (1 + _LEAST_OF_A_BUDGET) / 2 * budget, surface.box.size
    tolerance, finest = _PILOT_TOLERANCE * size, reachable_tolerance(surface, _PILOT_TOLERANCE * size)[0]
    for _ in range(_MOST_SAMPLINGS):
        with stage("sampling"):
            sampled = _sampled(surface, tolerance := max(tolerance, finest), settings)
        distance = _DECIMATION_SHARE * tolerance
        arrays = _decimated(surface, sampled, distance)
        if len(arrays[1]) >= _LEAST_OF_A_BUDGET * budget or tolerance <= _FINEST_TOLERANCE * size:
            break
        # A little finer than it seems to need, since a mesh can be made coarser without sampling again.
        finer = max(0.8 * tolerance * len(arrays[1]) / aim, tolerance / 16, _FINEST_TOLERANCE * size)
        try:
            finest = reachable_tolerance(surface, finer)[0]
        except Error:  # the model's type is too coarse for that
            break
        if finest >= tolerance:
            break
        tolerance = finer
    for _ in range(_MOST_DECIMATIONS):
        if len(arrays[1]) <= budget or (wider := distance * len(arrays[1]) / aim) > _WIDEST_DISTANCE * size:
            break
        if len((coarser := _decimated(surface, sampled, wider))[1]) < _LEAST_OF_A_BUDGET * budget:
            aim *= aim / len(coarser[1])
        else:
            arrays, distance = coarser, wider
    if (count := len(arrays[1])) <= budget:  # then the worst places are mended, if the budget has room
        mesh = _measured(surface, sampled, arrays, distance / _DECIMATION_SHARE, settings, may_edit=True)
        arrays = (mesh.vertices, mesh.faces) if len(mesh.faces) <= budget else arrays
    else:
        with stage("decimating"):
            arrays, distance = decimated(*arrays, count=budget), min(distance * count / budget, size / 8)
    mesh = _measured(surface, sampled, arrays, distance / _DECIMATION_SHARE, settings, may_edit=False)
    # Measuring starts from the mesh, and so does not see a thin part that has shrunk away.
    lost = distances_to(sampled.arrays()[0], mesh.vertices, mesh.faces).max()
    mesh.report["max_distance"] = max(mesh.report["max_distance"] or 0, float(lost))
    if len(mesh.faces) > budget:
        mesh.report["warnings"].append(
            f"Decimation stopped at {len(mesh.faces):,} faces, not {budget:,}, to keep the topology and borders."
        )
    return mesh


def _sampled(surface: Surface, tolerance: float, settings: Settings) -> native.SampledMesh:
    if not len(sampled := sample_finely(surface, tolerance, settings.cap, settings.max_cells)):
        advice = "Smaller --bounds are searched more closely."
        raise no_surface(surface, (surface.lowest, surface.highest), advice, 2 * tolerance)
    # The floor of an unsigned distance may round to the level itself, here and there.
    only_touches = surface.level in (surface.lowest, surface.highest) and not surface.side.volume_share
    if only_touches and unsigned_valley(surface):
        raise no_surface(surface, (surface.lowest, surface.highest), spacing=2 * tolerance)
    return sampled


def _decimated(surface: Surface, sampled: native.SampledMesh, distance: float) -> tuple[Array, Array]:
    with stage("decimating"):
        on_progress = runner(lambda left: tell(f"{left:,} faces"))
        return native.decimate_sampled(on_progress, sampled, surface.box.bounds, distance)


def _measured(
    surface: Surface,
    sampled: native.SampledMesh,
    arrays: tuple[Array, Array],
    tolerance: float,
    settings: Settings,
    may_edit: bool,
) -> Mesh:
    with stage("measuring"):
        arrays = without_crumbs(*arrays, min(0.9 * tolerance, _LARGEST_CRUMB * surface.box.size))
        (vertices, faces), largest = native.repair(
            surface.runner(), surface.for_kernel(), *arrays, surface.box.bounds, tolerance, sampled, may_edit
        )
    with stage("checking"):
        found = topology_of(vertices, faces, None if settings.cap else surface.box)
        found.require_sound()
        warnings = mesh_warnings(surface, found)
    return Mesh(vertices, faces, found.facts | surface.facts() | {"max_distance": largest, "warnings": warnings})


def sample_finely(surface: Surface, tolerance: float, cap: bool, max_cells: int | None) -> native.SampledMesh:
    """A mesh whose vertices lie on the surface, and whose faces are about within the tolerance. It may be empty."""
    room, field = estimate.cell_limit(max_cells) * estimate.BYTES_PER_CELL, surface.for_kernel()
    valley = None if surface.side.volume_share or surface.is_level_given else unsigned_valley(surface, 2 * tolerance)
    most = room // _BYTES_PER_SAMPLE
    job = surface.box.bounds, tolerance, min(most, _MOST_SAMPLES_OF_A_VALLEY) if valley else most, cap
    try:
        if len(sampled := native.sample_surface(surface.runner(), field, *job, np.empty((0, 3)))):
            return sampled
        # One closer look, for a field that has no slope toward its surface.
        points = surface.box.spread(2**17)
        is_outside = surface.excess(points) > 0
        hints = points[is_outside != (is_outside.mean() > 0.5)][:_MOST_HINTS]
        return native.sample_surface(surface.runner(), field, *job, hints) if len(hints) else sampled
    except native.TooManySamples:
        if valley:
            raise NoSurfaceError(
                f"The surface at level {surface.level:g} is only specks and sheets of no thickness.\n{valley} "
                f"To mesh it as it is, give --level {surface.level:g}."
            ) from None
        limit = "that --max-cells allows" if max_cells else "of memory that is free"
        raise Error(
            f"A tolerance of {tolerance:.3g} needs more samples than fit in the {room / 1e9:.2g} GB {limit}.\n"
            "Raise --tolerance, or mesh less with --bounds. Outside the box it was trained in, a model may be noise."
        ) from None
