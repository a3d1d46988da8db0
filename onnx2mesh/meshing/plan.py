"""Chooses the method before the work starts, from the options and the model alone."""

from __future__ import annotations

from dataclasses import dataclass

from ..base.errors import ModelError, UsageError
from ..base.options import Method
from ..base.reports import PlanFacts
from ..base.run import stage
from ..base.settings import DEFAULT_TOLERANCE, Settings, tolerance_in
from ..frontend import NotPiecewiseLinear
from ..seeds import grazing_area
from ..sources.surface import Surface
from . import estimate
from .advice import NO_FIELD, mixes_points
from .solid import Solid

# A triangle that keeps a tolerance t where the surface has a radius r has an area of about r t, and r is typically a
# hundredth of the box. Where a valley's floor grazes the level, sampling needs some triangles for each t by t.
_RADII_IN_A_BOX, _TRIANGLES_ON_A_FLOOR = 100, 10
# A polygon of the exact mesh costs about twice as much as a sampled triangle. But its distance is proven, which is
# worth three times the time.
_PREFERENCE = 1.5


@dataclass(frozen=True)
class Plan:
    method: Method
    tolerance: float | None  # for the adaptive method, None if a number of faces stands in for it
    reason: str
    solid: Solid | None = None  # for the exact method

    def facts(self) -> PlanFacts:
        return {"method": self.method, "tolerance": self.tolerance, "reason": self.reason}


def make_plan(surface: Surface, settings: Settings) -> Plan:
    """The same on any machine. A model that has no exact mesh is refused unless the options allow another."""
    box = surface.box
    wanted = DEFAULT_TOLERANCE if settings.tolerance is None and settings.edge_length else settings.tolerance
    tolerance = None if wanted is None else tolerance_in(box.size, wanted)
    if settings.method == "grid":
        return Plan("grid", None, "it was asked for")
    must_be_exact = bool(settings.method == "exact" or settings.certify or settings.weld is not None)
    if settings.method == "adaptive":
        return Plan("adaptive", tolerance or tolerance_in(box.size, DEFAULT_TOLERANCE), "it was asked for")
    if surface.is_masked and must_be_exact:
        raise UsageError("A masked field has no exact mesh. Drop --mask, or --method, --certify and --weld.")
    if surface.is_masked and tolerance is None and not settings.faces:
        raise UsageError(f"A masked field has no exact mesh.\nAdd --tolerance {DEFAULT_TOLERANCE}, or --faces.")
    if surface.is_masked:
        return Plan("adaptive", tolerance, "a mask was given")
    if surface.field.is_callers and tolerance is not None and not must_be_exact:
        return Plan("adaptive", tolerance, "the caller's own field is sampled as it is")
    if settings.feature_size is not None and tolerance is not None and not must_be_exact:
        return Plan("adaptive", tolerance, "a feature size was given")
    with stage("lowering"):
        try:
            layers = surface.lowered()
        except ModelError as refusal:
            if isinstance(refusal, NotPiecewiseLinear) and _is_no_field(surface):
                raise ModelError(f"{refusal.causes}\n{NO_FIELD}") from None
            has_budget = settings.faces and isinstance(refusal, NotPiecewiseLinear) and not refusal.is_quantised
            if (tolerance is None and not has_budget) or must_be_exact:
                raise
            return Plan("adaptive", tolerance, "the model has no exact mesh")
        solid = Solid(surface, layers)
        if tolerance is None or must_be_exact:
            return Plan("exact", tolerance, "it was asked for" if must_be_exact else "no tolerance was given", solid)
        cells, area = estimate.cells_and_area(solid)
        grazing = grazing_area(solid.sampler, solid.marched_side, tolerance)
    triangles = int(area / (tolerance * box.size / _RADII_IN_A_BOX) + _TRIANGLES_ON_A_FLOOR * grazing / tolerance**2)
    reason = f"the exact mesh has about {cells:,} polygons, and a sampled one about {triangles:,} triangles"
    return (
        Plan("exact", tolerance, reason, solid)
        if cells <= _PREFERENCE * triangles
        else Plan("adaptive", tolerance, reason)
    )


def _is_no_field(surface: Surface) -> bool:
    """Then a tolerance would not help, and must not be advised."""
    try:
        return not surface.field.traits.is_quantised and mixes_points(surface)
    except ModelError:
        return False
