"""A model with its inputs bound: as onnxruntime runs it, and as the layer IR."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import onnx

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import ModelError, quoted
from ..base.settings import Binding, Settings
from ..field.ir import Field
from ..field.side import Side, choose_side
from .algebra import Algebra
from .dequantize import dequantized
from .forms import Forms
from .interface import AmbiguousAxes, Interface, interfaces
from .node import Node, Obstacle
from .reading import Model
from .session import Session
from .tensor import BLOCKED, OTHER, Opaque, Tensor
from .walker import NotPiecewiseLinear, Walker

T = TypeVar("T")

_CHECKED_POINTS = 48


class Binder:
    def __init__(self, model: Model, binding: Binding, settings: Settings, box: Callable[[], Box]) -> None:
        """`binding` is that of `settings`, laid over a network's defaults."""
        self.model = dequantized(model) if binding.dequantize else model
        self._readings = interfaces(self.model, binding, settings.view_input)
        self._settings, self._box = settings, box

    @property
    def level(self) -> float:
        """For models that are only run."""
        return 0.5 * self.ends_in_sigmoid if self._settings.level is None else float(self._settings.level)

    def side(self, above_level: Callable[[Array], Array]) -> Side:
        side = choose_side(above_level, self._box(), self._inside)
        return replace(side, is_guessed=self._settings.inside is None)

    @cached_property
    def _inside(self) -> str | None:
        """The union of several solids depends on the side, so there the side is chosen first, by most channels."""
        channels = self._readings[0].channels
        if self._settings.inside or channels is None or len(channels) == 1:
            return self._settings.inside
        return choose_side(
            lambda points: np.median(self._session.channels(points), axis=1) - self.level, self._box(), None
        ).inside

    def _first_that_works(self, attempt: Callable[[Interface], T]) -> T:
        """Settles on a reading. If none works, the error is the likeliest one's."""
        failures: list[ModelError] = []
        for reading in self._readings:
            if not reading.batched and isinstance(failures[0] if failures else None, NotPiecewiseLinear):
                break
            try:
                result = attempt(reading)
            except ModelError as error:
                failures.append(error)
            else:
                self._readings = [reading]
                return result
        raise next((error for error in failures if isinstance(error, NotPiecewiseLinear)), failures[0])

    def field(self, box: Box) -> Field:
        """The lowered model, checked against the model itself at random points of the box."""
        field = self._first_that_works(self._lower)
        self._check(field, box)
        return field

    def __call__(self, points: Array) -> Array:
        """The model's own output at [n, 3] points."""
        return replace(self._session, inside=self._inside or "negative")(points)

    @cached_property
    def ends_in_sigmoid(self) -> bool:
        """For models that cannot be lowered: whether only layout and maxima follow a Sigmoid."""
        reading = self._readings[0]
        producers = {name: node for node in reading.nodes for name in node.output}
        passes = "Cast Concat Flatten Identity Max MaxPool Min ReduceMax ReduceMin Reshape Squeeze Transpose Unsqueeze"
        last, seen, names = set(), set(), [reading.output]
        while names:
            node = producers.get(name := names.pop())
            if node is None or node.op_type not in passes.split():
                last.add(node and node.op_type)
            elif name not in seen:
                seen.add(name)
                names += node.input if node.op_type in ("Concat", "Max", "Min") else node.input[:1]
        return last == {"Sigmoid"}

    def _lower(self, reading: Interface) -> Field:
        try:
            return self._lower_for(reading, 2)  # a second point shows whether points are mixed
        except AmbiguousAxes:
            return self._lower_for(reading, 3)

    def _lower_for(self, reading: Interface, count: int) -> Field:
        packed = np.empty(0) if reading.packed is None else reading.packed
        forms = Forms.stacked([Forms.of_nodes(0, 3), Forms.constant(packed)])
        rows = np.full((math.prod(reading.batch_shape(count)), 3), OTHER, np.int32)
        rows[0] = 0, 1, 2
        rows = reading.with_packed(rows, np.arange(3, len(forms), dtype=np.int32))
        values: dict[str, Any] = dict(self.model.weights)
        for port, array in reading.arranged(rows, count).items():
            values[port.name] = Tensor(array, replace(forms)) if port in reading.points else array

        walker = Walker(self.model.opsets, reading.points[0].dtype)
        walker.stored.note_weights(self.model.proto.graph, self.model.weights)
        for port in reading.bound:
            walker.stored.note_type(values[port.name], port.dtype)
        walker.walk(reading.nodes, values)
        output = values.get(reading.output)
        if isinstance(output, Opaque):
            raise NotPiecewiseLinear(output.obstacles)
        if not isinstance(output, Tensor):
            raise ModelError(f"The output {quoted(reading.output)} is not a tensor that depends on the point.")
        output = output.without_step()
        output = replace(output, index=reading.by_point(output.index, count)[0])
        if (output.index == OTHER).any() and BLOCKED not in output.index:
            raise NotPiecewiseLinear([Obstacle(0, reading.output, "output", "depends on other points of the batch")])
        if output.index.size > 1:
            union = Node(onnx.helper.make_node("Min", [], [reading.output]), [], self.model.opsets, 0)
            output = Algebra(walker.builder, union).extreme_of_last_axis(
                output, -1 if self._inside == "negative" else 1
            )
        if (row := output.index.item()) == BLOCKED:
            raise NotPiecewiseLinear(output.obstacles)
        walker.builder.layer("output", output.forms[np.array([row])], 1.0)
        field = Field(walker.builder.layers, output.head(row)).pruned()
        if not all(np.isfinite(part).all() for layer in field.layers for part in (layer.weights, layer.bias)):
            raise ModelError(
                "The model's weights are not finite once its constants are folded: it divides by zero, or overflows."
            )
        return field

    @cached_property
    def _session(self) -> Session:
        return self._first_that_works(lambda reading: Session.plain(self.model, reading))

    def channels_session(self, try_gpu: bool) -> Session:
        """For many points. Its values may differ from the plain model's by rounding."""
        return self._first_that_works(lambda reading: Session.fast(self.model, reading, try_gpu))

    def fast_session(self, try_gpu: bool) -> Session:
        return replace(self.channels_session(try_gpu), inside=self._inside or "negative")

    def _check(self, field: Field, box: Box) -> None:
        dtype = self._readings[0].points[0].dtype
        with np.errstate(all="ignore"):
            points = box.at(np.random.default_rng(0).random((_CHECKED_POINTS, 3))).astype(dtype).astype(float)
            ours, theirs = field(points), self(points)
            comparable = np.isfinite(theirs)
            gap, scale = np.abs(ours - theirs)[comparable].max(initial=0), np.abs(ours).max()
            if comparable.any() and gap <= 1e-5 * scale:
                return
            # The model rounds in its own type; see how far that alone can move its values.
            narrow = np.finfo(self._narrowest_type())
            values = field.trace(points, narrow.dtype)[0]
            noise = np.nanmax(np.abs(field.head.apply(values[-1].astype(float)) - ours), initial=0)
            last = field.layers[-1]
            terms = np.abs(last.weights.T) @ np.abs(values[last.sources]) + np.abs(last.bias)
            if comparable.any() and gap <= 32 * (noise + float(narrow.eps) * max(scale, np.nanmax(terms))):
                return
        if not comparable.any():
            raise ModelError(f"The model's output is not finite in the box {box}: it overflows.\nCheck --bounds.")
        raise ModelError(
            f"The lowered network differs from onnxruntime by {gap:.3g} on values up to {scale:.3g}.\n"
            "Please report this model. --method adaptive gives a mesh within a tolerance meanwhile."
        )

    def _narrowest_type(self) -> type[np.floating[Any]]:
        reading = self._readings[0]
        types = {tensor.data_type for tensor in self.model.proto.graph.initializer}
        types |= {a.i for node in reading.nodes for a in node.attribute if a.name == "to"}
        half = {onnx.TensorProto.FLOAT16, onnx.TensorProto.BFLOAT16} & types or reading.points[0].dtype.itemsize == 2
        return np.float16 if half else np.float32
