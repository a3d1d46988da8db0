"""Any model, within a tolerance: sample where the surface is, decimate, and measure."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error
from ..base.run import stage, tell
from ..base.settings import Settings
from ..cpu import native, runner
from ..mesh import Mesh
from ..mesh.decimation import decimated
from ..mesh.sampling import distances_to
from ..mesh.topology import topology_of
from ..sources.surface import Surface
from .advice import mesh_warnings, no_surface, unsigned_valley
from .distances import widest_gaps
from .noise import reachable_tolerance
from .sampling import sample_finely

# The share of the tolerance within which decimation keeps the known points of a smooth surface. The rest is for the
# error of the roots, and for the bends of the new faces between those points.
_DECIMATION_SHARE = 0.78
# Each measurement after the first follows a refinement at the misses of the one before. Few are left by the third.
_MOST_MEASUREMENTS = 4
# The first measurement also counts near misses, since the search may stop this short of a gap's widest place.
_NEAR_MISS = 0.95
# For a budget of faces. Tolerances are shares of the box.
_LEAST_OF_A_BUDGET = 0.92
_PILOT_TOLERANCE, _FINEST_TOLERANCE, _WIDEST_DISTANCE = 4e-3, 1e-7, 0.03
_MOST_SAMPLINGS, _MOST_DECIMATIONS = 5, 5


def mesh_adaptively(surface: Surface, tolerance: float, settings: Settings, promised: float = 0) -> Mesh:
    """`promised` is the job's whole tolerance, if this one is only a part of it."""
    with stage("sampling"):
        tolerance, warnings = reachable_tolerance(surface, tolerance)
        sampled = _sampled(surface, tolerance, settings)
    arrays, largest = _refined(surface, sampled, _decimated(surface, sampled, _DECIMATION_SHARE * tolerance), tolerance)
    mesh = _checked(surface, sampled, arrays, largest, settings)
    if largest > tolerance:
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
    if (count := len(arrays[1])) > budget:
        with stage("decimating"):
            arrays, distance = decimated(*arrays, count=budget), min(distance * count / budget, size / 8)
    arrays, largest = _refined(surface, sampled, arrays, distance / _DECIMATION_SHARE, budget)
    # Measuring starts from the mesh, and so does not see a thin part that has shrunk away.
    lost = float(distances_to(sampled.arrays()[0], *arrays).max())
    mesh = _checked(surface, sampled, arrays, max(largest, lost), settings)
    if len(mesh.faces) > budget:
        mesh.report["warnings"].append(
            f"Decimation stopped at {len(mesh.faces):,} faces, not {budget:,}, to keep the topology and borders."
        )
    return mesh


def _sampled(surface: Surface, tolerance: float, settings: Settings) -> native.SampledMesh:
    if not len(sampled := sample_finely(surface, tolerance, settings)):
        advice = f"A part under {sampled.feature_size:.2g} across may be found with a smaller --feature-size."
        raise no_surface(surface, surface.value_range, advice, 2 * tolerance)
    # The floor of an unsigned distance may round to the level itself, here and there.
    only_touches = surface.level in surface.value_range and not surface.side.volume_share
    if only_touches and unsigned_valley(surface):
        raise no_surface(surface, surface.value_range, spacing=2 * tolerance)
    return sampled


def _decimated(surface: Surface, sampled: native.SampledMesh, distance: float) -> tuple[Array, Array]:
    with stage("decimating"):
        on_progress = runner(lambda left: tell(f"{left:,} faces"))
        return native.decimate_sampled(on_progress, sampled, surface.box.bounds, distance)


def _refined(
    surface: Surface,
    sampled: native.SampledMesh,
    arrays: tuple[Array, Array],
    tolerance: float,
    most_faces: float = np.inf,
) -> tuple[tuple[Array, Array], float]:
    """The mesh, refined where it is over the tolerance, and its distance by samples that no refinement has seen."""
    with stage("measuring"):
        # Decimation has only kept these from getting much further off.
        suspects = sampled.far_peaks(_DECIMATION_SHARE * tolerance)
        suspects = suspects[distances_to(suspects, *arrays) > _DECIMATION_SHARE * tolerance]
        for seed in range(_MOST_MEASUREMENTS):
            on_mesh, on_surface, distances = widest_gaps(surface, *arrays, sampled, tolerance, suspects, seed)
            misses = distances > (_NEAR_MISS if seed == 0 else 1) * tolerance
            if not misses.any() or seed + 1 == _MOST_MEASUREMENTS:
                break
            suspects = on_mesh[misses]
            pulled = native.pull_to_surface(
                runner(), *arrays, surface.box.bounds, suspects, on_surface[misses], tolerance
            )
            if len(pulled[1]) > most_faces:
                break
            arrays = pulled
    return arrays, float(distances.max(initial=0))


def _checked(
    surface: Surface, sampled: native.SampledMesh, arrays: tuple[Array, Array], largest: float, settings: Settings
) -> Mesh:
    with stage("checking"):
        found = topology_of(*arrays, None if settings.cap else surface.box, surface.is_masked)
        found.require_sound()
        warnings = mesh_warnings(surface, arrays[0], found)
    report = found.facts | surface.facts()
    report.update({"max_distance": largest, "feature_size": sampled.feature_size, "warnings": warnings})
    return Mesh(*arrays, report)
