"""An ONNX model as a field, run by onnxruntime or, while it is sampled, on a tape."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import onnx

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import ModelError
from ..base.options import Inside
from ..base.settings import Settings
from ..cpu import native
from ..field.ir import LayerIR
from ..field.protocol import Ending, Traits, batch_dependence, ending_of, united_values
from ..frontend import Model, limits, lower
from ..frontend.dequantize import dequantized
from ..frontend.interface import Interface, interfaces
from ..frontend.lowering import require_agreement
from ..frontend.runtime import in_onnxruntime
from ..tape import NoTape, record
from .graphs import part_of
from .session import Session

_CURVES: dict[str, Ending] = {
    "Sigmoid": "probability", "Softmax": "probability", "Exp": "positive", "Softplus": "positive",
}  # fmt: skip
# Operators that can hand a curve's results on unchanged. Mul and Where do so as masks, and Sub gives 1 less each.
_PASSING = (
    "Cast Clip Concat Expand Flatten Gather Identity Max Min Mul Reduce Relu Reshape Sequence Slice Split Squeeze Sub "
    "Transpose Unsqueeze Where GlobalMaxPool"
)
_HALF_TYPES = {onnx.TensorProto.FLOAT16, onnx.TensorProto.BFLOAT16}
# Constants are folded in float64 while all their elements fit in 128 MB, beside a few copies of the weights.
_MOST_FOLDED, _COPIES_OF_WEIGHTS = 2**24, 8
# At this many points, a tape must differ from the runtime by at most this share of the value, or of a usual one.
_TAPE_CHECKS, _TAPE_ROUNDING = 127, 1e-3
# Beside a rim, a point can lie on the surface by chance, where rounding decides its sign.
_SIGNS_LOST_TO_ROUNDING = 0.002


class OnnxField:
    is_callers = False

    def __init__(self, model: Model, settings: Settings, box: Box) -> None:
        self._model = dequantized(model) if settings.dequantize else model
        self._candidates = interfaces(self._model, settings, settings.view_input)
        self._settings, self._box = settings, box
        self._tape: native.Tape | None = None

    @cached_property
    def _running(self) -> tuple[Interface, Session]:
        """The likeliest way to call the model that works."""
        settings = self._settings
        may_approximate = any(each is not None for each in (settings.tolerance, settings.faces, settings.edge_length))
        may_sample = may_approximate or settings.method in ("adaptive", "grid") or settings.colors
        device = settings.device if may_sample else "cpu"
        failures, mixing = [], list[tuple[Interface, Session]]()
        for interface in self._candidates:
            if mixing and not interface.batched:
                break
            try:
                session = Session.start(self._model, interface, self._box, device, self._settings.batch_size)
            except ModelError as error:
                failures.append(error)
                continue
            # Where two axes could hold the coordinates, the wrong one mixes the points.
            if interface.shape.count(3) < 2 or not batch_dependence(session.values, self._box):
                return interface, session
            mixing.append((interface, session))
        if mixing:
            return mixing[0]
        raise failures[0]

    @cached_property
    def traits(self) -> Traits:
        interface, session = self._running
        types = {tensor.data_type for tensor in self._model.proto.graph.initializer}
        types |= {a.i for node in interface.nodes for a in node.attribute if a.name == "to"}
        is_quantised = any("Quantize" in node.op_type for node in session.interface.nodes)
        warnings = []
        if math.prod(session.interface.batch_shape(2)) == 1:
            warnings.append(
                "The model was run point by point, which is tens of times slower than in batches. Export it with a "
                "dynamic batch axis on every input that has a value for each point."
            )
        if session.is_emulated:
            warnings.append(
                "onnxruntime lacks some of the model's operators in its type, such as bfloat16, so it ran in onnx's "
                "reference evaluator, which is tens of times slower. Export it in float32."
            )
        point_type = interface.points[0].dtype
        return Traits(
            session.batch,
            point_type=point_type,
            is_coarse=bool(_HALF_TYPES & types) or point_type.itemsize == 2 or is_quantised,
            is_quantised=is_quantised,
            device=session.device,
            why_not_on_gpu=session.why_not_on_gpu,
            warnings=tuple(warnings),
        )

    def values(self, points: Array, views: Array | None = None) -> Array:
        if self._tape is not None and views is None:
            values: Array = self._tape.run(np.ascontiguousarray(points, float))
            if np.isfinite(values).all():  # an overflow is left to the runtime, which may avoid it
                return values
        return self._running[1].values(points, views)

    def prepare_for_sampling(self) -> native.Tape | None:
        self._tape = self._checked_tape
        return self._tape

    def drops_stand_in(self, points: Array, is_above: Callable[[Array], Array]) -> bool:
        if self._tape is None:
            return False
        differs = is_above(self.values(points)) != is_above(self._running[1].values(points))
        if differs.mean() <= _SIGNS_LOST_TO_ROUNDING:
            return False
        self._tape = self._checked_tape = None
        return True

    @cached_property
    def _checked_tape(self) -> native.Tape | None:
        """A tape of the model, if one can be recorded and gives the runtime's values."""
        session = self._running[1]
        if session.device != "cpu" or self.traits.is_coarse:
            return None
        with suppress(NoTape), np.errstate(all="ignore"):
            tape, points = record(session.model, session.interface), self._box.spread(_TAPE_CHECKS)
            truth = session.values(points)
            sizes = np.maximum(np.abs(truth), np.quantile(np.abs(truth), 0.25, axis=0))
            if (np.abs(tape.run(points) - truth) <= _TAPE_ROUNDING * sizes + 1e-7 * sizes.max(axis=0).clip(0, 1)).all():
                return tape
        return None

    def ending(self, points: Array, values: Array) -> Ending | None:
        session = self._running[1]
        if values.min() < 0 or not (curves := _curves_before(session.interface)):
            return None
        inputs = {info.name for info in session.model.proto.graph.input}
        names = [session.interface.output, *curves.keys() - {session.interface.output}]
        if session.is_emulated:  # its types are too coarse for values to be told apart
            return next(iter(curves.values())) if values.max() <= 1 else None
        run = in_onnxruntime(part_of(session.model, list(session.model.proto.graph.node), inputs, names))
        results: list[tuple[Ending, Array]] = []

        def recording(feed: dict[str, Array]) -> list[Array]:
            outputs = dict(zip(names, run(feed)))
            field = outputs[names[0]]
            results.extend((ending, outputs[name].astype(field.dtype).ravel()) for name, ending in curves.items())
            return [field]

        # Both from one run, since an optimised one may round otherwise.
        values = replace(session, run=recording).values(points)
        kinds = dict.fromkeys(sorted(curves.values(), reverse=True))
        return ending_of(values, [(kind, np.concatenate([r for k, r in results if k == kind])) for kind in kinds])

    def lowered(self, box: Box, inside: Callable[[], Inside]) -> LayerIR:
        # A model that cannot run is still lowered, since that names the node or the weights at fault.
        interface = self._candidates[0]
        with suppress(ModelError):
            interface = self._running[0] if len(self._candidates) > 1 else interface
        weights = sum(array.size for array in self._model.weights.values())
        try:
            room = _MOST_FOLDED + _COPIES_OF_WEIGHTS * weights if interface.bound else limits.FOLDED_ELEMENTS
            layers = lower(self._model, interface, inside, room)
        except limits.TooLarge:
            if not interface.bound:
                raise
            # An encoder this large is left to onnxruntime, which has run it once already.
            session = self._running[1]
            layers = lower(session.model, session.interface, inside, limits.FOLDED_ELEMENTS)

        require_agreement(layers, partial(united_values, self, inside), self.traits, box)
        return layers


def _curves_before(interface: Interface) -> dict[str, Ending]:
    """The results of curves that may reach the output unchanged."""
    producers = {name: node for node in interface.nodes for name in node.output}
    curves, seen, waiting = {}, set(), [interface.output]
    while waiting:
        if (name := waiting.pop()) in seen or (node := producers.get(name)) is None:
            continue
        seen.add(name)
        if node.op_type in _CURVES:
            curves[name] = _CURVES[node.op_type]
        elif node.op_type.startswith(tuple(_PASSING.split())):
            waiting += node.input
    return curves
