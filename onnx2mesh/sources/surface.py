"""A field's level set in a box. Its level and its solid side are decided here, once, for every method."""

from __future__ import annotations

import copy
import threading
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from types import MethodType
from typing import Any, Literal

import numpy as np

from ..base.arrays import Array, unit
from ..base.box import Box
from ..base.errors import ModelError
from ..base.options import Inside
from ..base.reports import SurfaceFacts
from ..base.run import tell
from ..cpu import native, runner
from ..field.ir import LayerIR
from ..field.protocol import Ending, Field, union_of, united_values
from ..field.side import Side, choose_side, wall_points
from ..frontend.lowering import require_agreement
from .layered import LayeredField

_LARGEST = 1e100
_BATCH_OF_A_TAPE = 512  # its calls cost nothing, and small ones keep the threads even
# A graph is lowered rule by rule. A module is traced, which can lose a branch that shapes only a small patch.
_CHECKED_VERTICES, _CHECKED_VERTICES_OF_A_MODULE = 256, 2**14


class Surface:
    """Nothing is evaluated until it is needed, so that a fault in a model is first met where it is best explained."""

    def __init__(
        self,
        field: Field,
        box: Box,
        level: float | None = None,
        inside: Inside | None = None,
        mask: Field | Literal["finite"] | None = None,
    ) -> None:
        self.is_masked, self._mask = mask is not None, None if isinstance(mask, str) else mask
        self.field, self.box, self.is_level_given = field, box, level is not None
        self._given_level, self._given_inside = level, inside
        self._seen = 0, np.inf, -np.inf
        self._direct: native.TapeExcess | None = None  # which the kernel runs by itself
        self._counting = threading.Lock()
        self._layers: LayerIR | None = None

    @cached_property
    def first_sample(self) -> tuple[Array, Array]:
        """Points all over the box, and the channels there. Those that a mask hides are left out, unless all are."""
        for count in (512, 2**15):
            channels = self.channels(points := self._domain.clamped(self.box.spread(count)))
            if not self.is_masked or (is_known := ~np.isnan(channels).any(axis=1)).sum() >= 16:
                break
        return (points[is_known], channels[is_known]) if self.is_masked and is_known.any() else (points, channels)

    @property
    def is_shareable(self) -> bool:
        return self.field.traits.is_shareable and (self._mask is None or self._mask.traits.is_shareable)

    @cached_property
    def ending(self) -> Ending | None:
        return self.field.ending(*self.first_sample)

    @cached_property
    def level(self) -> float:
        return (
            0.5 * (self.ending in ("probability", "truth")) if self._given_level is None else float(self._given_level)
        )

    @cached_property
    def side(self) -> Side:
        inside = self._given_inside
        if inside is None and self.field.is_callers and self.ending == "truth":
            return self._side_by(lambda channels: union_of(channels, "positive"), "positive")
        # The union of several solids depends on the side, so there the side is chosen first, by most channels.
        if inside is None and self.first_sample[1].shape[1] > 1:
            inside = self._side_by(lambda channels: np.median(channels, axis=1), None).inside
        side = self._side_by(lambda channels: union_of(channels, inside or "negative"), inside)
        return replace(side, is_guessed=self._given_inside is None)

    def _side_by(self, combine: Callable[[Array], Array], inside: Inside | None) -> Side:
        def above_level(points: Array) -> Array:
            return self._in_batches(lambda batch: combine(self.channels(batch)), self._domain.clamped(points)) - level

        level, (walls, areas) = self.level, wall_points(self.box)
        if not (within := combine(self.first_sample[1]) - level).all():  # a flat region may hide a small shape
            within = above_level(self.box.spread(2**15))
        usual: Inside = "positive" if self.ending else "negative"
        return choose_side(above_level(walls), areas, within, inside, usual if self.is_masked else None)

    def lowered(self) -> LayerIR:
        self._layers = self._layers or self.field.lowered(self.box, lambda: self.side.inside)
        return self._layers

    def require_layers_hold_at(self, vertices: Array) -> None:
        """The layers stand in for what the user gave, and random points seldom come near the surface."""
        count = _CHECKED_VERTICES_OF_A_MODULE if self.field.is_callers else _CHECKED_VERTICES
        points = self._domain.clamped(vertices[:: len(vertices) // count + 1])
        given = partial(united_values, self.field, lambda: self.side.inside)
        require_agreement(self.lowered(), given, self.field.traits, self.box, points)

    def drops_stand_in(self, points: Array) -> bool:
        """Whether whatever stood in for the field has the wrong sign at these points. It is then used no more."""
        return self.field.drops_stand_in(
            self._domain.clamped(points), lambda channels: union_of(channels, self.side.inside) > self.level
        )

    def in_float64(self, layers: LayerIR) -> Surface:
        """The same level set, evaluated from its layers."""
        self.side  # noqa: B018 (decided before the field is replaced)
        other = copy.copy(self)
        other.field, other._domain = LayeredField(layers, self.box), self.box
        return other

    def facts(self) -> SurfaceFacts:
        return self.side.facts(self.level, self.box)

    def excess(self, points: Array) -> Array:
        """Positive outside the solid, at [..., 3] points. A point beyond the box gets the value on the nearest wall.

        One that the mask hides gets `native.UNKNOWN`.
        """
        self.side  # noqa: B018 (decided before several threads ask for it)
        return self._in_batches(self._excess, points.reshape(-1, 3)).reshape(points.shape[:-1])

    def unbounded(self, points: Array) -> Array:
        """The field's own values, also beyond the box."""
        inside = self.side.inside if self.first_sample[1].shape[1] > 1 else "negative"
        return self._in_batches(lambda batch: union_of(self.channels(batch), inside), points)

    def for_kernel(self) -> native.SampledField:
        """`excess`, with a final Sigmoid or Exp undone: their tails hide how near the surface is."""
        self.side  # noqa: B018 (decided before several threads ask for it)
        tape = self.field.prepare_for_sampling()
        is_curved = self.level > 1e-6 and (
            self.ending == "positive" or (self.ending == "probability" and self.level < 1 - 1e-6)
        )
        self._count()
        self._direct = None
        if isinstance(tape, native.Tape) and not self.is_masked and self.first_sample[1].shape[1] == 1:
            curve, side = is_curved * (1 + (self.ending == "probability")), self.side
            self._direct = native.TapeExcess(tape, self._domain.bounds, self.level, side.sign, side.is_strict, curve)
        return self._sampled(self._straightened if is_curved else self._excess, self._direct)

    @property
    def evaluations(self) -> int:
        return self._count()[0]

    @property
    def value_range(self) -> tuple[float, float]:
        """Of the values that `excess` has seen."""
        return self._count()[1:]

    def _count(self, count: int = 0, low: float = np.inf, high: float = -np.inf) -> tuple[int, float, float]:
        with self._counting:
            for more in (count, low, high), *([self._direct.take_count()] if self._direct else []):
                self._seen = self._seen[0] + more[0], min(self._seen[1], more[1]), max(self._seen[2], more[2])
            return self._seen

    def crossings(self, segments: Array, precision: float, values: Array | None = None) -> Array:
        """Where the surface cuts those of the [n, 2, 3] segments whose ends lie on opposite sides.

        `values` are those of `excess` at their ends, if they are known. A row is NaN if the mask hides it.
        """
        values = self.excess(segments) if values is None else values
        is_cut = (values[:, 0] > 0) != (values[:, 1] > 0)
        ends, values = np.ascontiguousarray(segments[is_cut]), np.ascontiguousarray(values[is_cut])
        parts = native.roots_between(self.runner(), self._sampled(self._excess), ends, values, precision)
        return np.asarray(ends[:, 0] + parts[:, None] * (ends[:, 1] - ends[:, 0]))

    def grid_crossings(self, size: int, precision: float, rng: np.random.Generator) -> Array:
        """Points of the surface, on the edges of a grid that is shifted at random."""
        points = self.box.at((np.indices((size,) * 3).reshape(3, -1).T + rng.random(3)) / size)
        values, index = self.excess(points), np.arange(size**3).reshape(size, size, size)
        edges = np.concatenate(
            [np.delete(index, -1, axis).reshape(-1, 1) + np.array([0, size ** (2 - axis)]) for axis in range(3)]
        )
        edges = edges[(values[edges[:, 0]] > 0) != (values[edges[:, 1]] > 0)]
        found = self.crossings(points[edges], precision, values[edges])
        return found[~np.isnan(found[:, 0])]

    def beside(self, points: Array, reach: float, is_known: bool) -> tuple[Array, Array]:
        """The points, each moved by up to `reach` to where the field `is_known` or is not; and which found no place."""
        points, rows = points.copy(), np.arange(len(points))
        ways = unit(np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1.0, 13, axis=0))
        for steps in (np.zeros((1, 3)), *(share * reach * ways for share in (1 / 8, 1 / 4, 1 / 2, 1))):
            trials = self._domain.clamped(points[rows, None] + steps)
            fits = (self.excess(trials) != native.UNKNOWN) == is_known
            is_placed = fits.any(axis=1)
            points[rows[is_placed]], rows = trials[is_placed, fits[is_placed].argmax(axis=1)], rows[~is_placed]
        return points, rows

    def where_known(self, points: Array, reach: float) -> Array:
        """A mesh's border may reach a little beyond the mask, where nothing that the model gives has a meaning."""
        return self.beside(points, reach, True)[0] if self.is_masked else points

    def is_cap(self, points: Array, normals: Array, tolerance: float) -> Array:
        """Which points of a mesh lie on a wall with the solid behind them, where a cap is right."""
        is_cap = self.box.is_on_wall(points, tolerance / 2)
        is_cap[is_cap] = self.excess(points[is_cap] - tolerance * normals[is_cap]) <= 0
        return is_cap

    def runner(self) -> native.Runner:
        return runner(lambda _: tell(f"{self.evaluations:,} evaluations"))

    @cached_property
    def _domain(self) -> Box:
        return self.box.rounded_inward(self.field.traits.point_type)

    def _sampled(
        self, function: Callable[[Array], Array], tape: native.TapeExcess | None = None
    ) -> native.SampledField:
        # Weakly, since Python cannot collect a cycle through the kernel's object, as a kept exception would make.
        weak: Any = weakref.WeakMethod(function) if isinstance(function, MethodType) else weakref.ref(function)
        batch = _BATCH_OF_A_TAPE if tape else self.field.traits.batch_size
        return native.SampledField(lambda points: weak()(points), batch, self.is_shareable, tape)

    def _in_batches(self, function: Callable[[Array], Array], points: Array) -> Array:
        return native.evaluate(self.runner(), self._sampled(function), np.ascontiguousarray(points, float))

    def channels(self, points: Array) -> Array:
        """The field's values for one batch, counted. They are NaN where the mask hides it, and it is not run there."""
        if self._mask is None:
            return self._counted(points)
        is_known = self._mask.values(points)[:, 0] > 0
        known = self._counted(points[is_known]) if is_known.any() else np.empty((0, 1))
        self._refuse_nan(points[is_known], known.min(axis=1))
        channels = np.full((len(points), known.shape[1]), np.nan)
        channels[is_known] = known
        return channels

    def _counted(self, points: Array) -> Array:
        channels = self.field.values(points)
        self._count(len(points))
        return channels

    def _refuse_nan(self, points: Array, values: Array) -> None:
        if np.isnan(values).any():
            place = " ".join(f"{value:g}" for value in points[np.isnan(values)][0])
            raise ModelError(
                f"The model's output is NaN at {place}, in the box {self.box}.\nCheck its weights and inputs, or "
                "choose --bounds where it is defined. To mesh only where it is not NaN, give --mask finite."
            )

    def _values(self, points: Array) -> Array:
        points = self._domain.clamped(points)
        known = values = union_of(self.channels(points), self.side.inside)
        if self.is_masked:
            known = values[~np.isnan(values)]
        low, high = float(known.min(initial=np.inf)), float(known.max(initial=-np.inf))
        if np.isnan(low):
            self._refuse_nan(points, values)
        self._count(0, low, high)
        return values if max(-low, high) < _LARGEST else np.clip(values, -_LARGEST, _LARGEST)

    def _marked(self, excess: Array) -> Array:
        return np.where(np.isnan(excess), native.UNKNOWN, excess) if self.is_masked else excess

    def _excess(self, points: Array) -> Array:
        return self._marked(self.side.excess_of(self._values(points) - self.level))

    def _straightened(self, points: Array) -> Array:
        values = self._values(points)
        ratios = np.maximum(values, 1e-30) / self.level
        if self.ending == "probability":
            ratios *= (1 - self.level) / np.maximum(1 - values, 1e-8)
        return self._marked(self.side.sign * np.log(ratios))
