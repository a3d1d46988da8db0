"""The fine mesh of any field: its limits, its refusals, and a view of it for whoever debugs."""

from __future__ import annotations

import json
import os
from pathlib import Path

import numpy as np

from ..base.errors import Error, NoSurfaceError
from ..base.settings import Settings, default_feature_size, tolerance_in
from ..cpu import native
from ..mesh import Mesh
from ..sources.surface import Surface
from . import estimate
from .advice import unsigned_valley

# The floor of an unsigned distance grazes the level everywhere, and would be refined until memory ends.
_MOST_SAMPLES_OF_A_VALLEY = 500_000
# Measured at the peak, which is in the decimator.
_BYTES_PER_SAMPLE = 500
_CHECKED_FACES = 1024


def sample_finely(surface: Surface, tolerance: float, settings: Settings) -> native.SampledMesh:
    """A mesh whose vertices lie on the surface, and whose faces are within the tolerance of it. It may be empty."""
    box, room = surface.box, estimate.cell_limit(settings.max_cells) * estimate.BYTES_PER_CELL
    is_default = settings.feature_size is None
    size = (
        default_feature_size(box.extent)
        if settings.feature_size is None
        else tolerance_in(box.size, settings.feature_size, "--feature-size")
    )
    field, most, debug = surface.for_kernel(), room // _BYTES_PER_SAMPLE, os.environ.get("ONNX2MESH_DUMP")
    valley = None if surface.side.volume_share or surface.is_level_given else unsigned_valley(surface, 2 * tolerance)
    limit = f"{room / 1e9:.2g} GB " + ("that --max-cells allows" if settings.max_cells else "of memory that is free")
    try:
        if _least_samples(surface, tolerance) > most:
            raise native.TooManySamples
        most = min(most, _MOST_SAMPLES_OF_A_VALLEY) if valley else most
        plan = native.SamplingPlan(tolerance, size, is_default, most, settings.cap, bool(debug))
        sampled = native.sample_surface(surface.runner(), field, box.bounds, plan)
    except native.TooManyCubes:
        raise Error(
            f"A feature size of {size:.3g} needs more samples than fit in the {limit}.\n"
            "Raise --feature-size, or mesh less with --bounds."
        ) from None
    except native.TooManySamples:
        if valley:
            raise NoSurfaceError(
                f"The surface at level {surface.level:g} is only specks and sheets of no thickness.\n{valley} "
                f"To mesh it as it is, give --level {surface.level:g}."
            ) from None
        raise Error(
            f"A tolerance of {tolerance:.3g} needs more samples than fit in the {limit}.\n"
            "Raise --tolerance, or mesh less with --bounds. Outside the box it was trained in, a model may be noise."
        ) from None
    if len(sampled) and surface.drops_stand_in(sampled.points_beside(_CHECKED_FACES, tolerance)):
        return sample_finely(surface, tolerance, settings)
    if debug:
        _dump(sampled, Path(debug))
    return sampled


def _least_samples(surface: Surface, tolerance: float) -> float:
    """For a field of noise, in which the sign changes along many segments that are one tolerance long.

    If a share p of them does, its sheets are tolerance / p apart, and need a sample in each cube of that size.
    """
    box, count = surface.box, 1024
    starts = box.spread(count)
    steps = np.random.default_rng(0).normal(size=(count, 3))
    values = surface.excess(np.stack([starts, starts + tolerance * steps / np.linalg.norm(steps, axis=1)[:, None]]))
    crossed = int(((values[0] > 0) != (values[1] > 0)).sum())
    share = max(crossed - 3 * crossed**0.5, 0) / count  # less what chance may have added
    return float(np.maximum(box.extent * share / tolerance, 1).prod())


def _dump(sampled: native.SampledMesh, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "counters.json").write_text(json.dumps(sampled.counters, indent=1))
    if len(sampled):
        Mesh(*sampled.arrays()).save(folder / "fine.ply")
