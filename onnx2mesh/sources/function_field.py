"""A function or a PyTorch module of the caller's, as a field."""

from __future__ import annotations

import inspect
import os
import sys
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import ModelError, UsageError, printable
from ..base.options import Inside
from ..base.run import callers_code
from ..base.settings import Settings, channels_in, flag_of
from ..field.ir import LayerIR
from ..field.protocol import Ending, Traits, ending_of, united_values
from ..formats import read_array
from ..frontend import NotPiecewiseLinear, read_model
from ..frontend.interface import chosen_channels
from ..frontend.lowering import require_agreement
from .libraries import array_like, compiles_each_shape, float_type_of, in_numpy, is_tensor
from .onnx_field import OnnxField
from .results import as_rows, chosen_output, named_outputs

# A GPU wants large batches. On a CPU, the layers of so many points would leave the cache.
_BATCH, _BATCH_ON_CPU = 2**16, 2**12
_SMALLEST_PADDED = 512


def takes(function: Callable[..., Any], keyword: str) -> bool:
    try:
        return keyword in inspect.signature(getattr(function, "forward", function)).parameters
    except (TypeError, ValueError):  # a built-in function
        return False


class FunctionField:
    is_callers = True

    def __init__(self, function: Callable[..., Any], settings: Settings, box: Box) -> None:
        for name in settings.given().keys() & {"point_input", "coordinates", "dequantize"}:
            raise UsageError(f"{flag_of(name)} is for ONNX models. A function gets the points as its first argument.")
        self._function, self._settings, self._box = function, settings, box
        self.module, self.like, self._is_truth = None, settings.like, False
        self._within: Callable[[Callable[[], Any]], Any] = lambda call: call()
        if sys.modules.get("torch"):
            from . import pytorch

            self.module = pytorch.module_of(function)
            if self.like is None and self.module is not None:
                self.like = pytorch.like_parameters(self.module)
            self._within = pytorch.Caller(self.module)
        self.like = np.zeros(0) if self.like is None else self.like
        point_type = float_type_of(self.like)
        is_on_cpu = self.module is not None and is_tensor(self.like) and self.like.device.type == "cpu"
        self.traits = Traits(
            settings.batch_size or (_BATCH_ON_CPU if is_on_cpu else _BATCH),
            is_shareable=False,
            point_type=point_type,
            is_coarse=point_type.itemsize == 2,
            device=self.like.device.type if is_tensor(self.like) else "cpu",
        )

    @cached_property
    def _view_input(self) -> str | None:
        """Beside a function for the colours, the field itself may take no direction."""
        name = self._settings.view_input
        return name if name and (not callable(self._settings.colors) or takes(self._function, name)) else None

    @cached_property
    def _inputs(self) -> dict[str, Any]:
        def converted(value: Any) -> Any:
            value = read_array(value) if isinstance(value, str | os.PathLike) else value
            is_plain = isinstance(value, np.ndarray | list | tuple) or (is_tensor(value) and not is_tensor(self.like))
            return array_like(in_numpy(value), self.like) if is_plain else value

        return {name: converted(value) for name, value in (self._settings.input or {}).items()}

    def _result(self, points: Array, views: Array | None = None) -> Any:
        keywords = dict(self._inputs)
        if name := self._view_input:
            keywords[name] = array_like(np.tile([0, 0, -1.0], (len(points), 1)) if views is None else views, self.like)
        with callers_code():
            return self._within(lambda: self._function(array_like(points, self.like), **keywords))

    def output_names(self) -> list[str]:
        points = self._box.spread(min(5, self.traits.batch_size))
        return list(named_outputs(self._result(points), len(points)))

    def values(self, points: Array, views: Array | None = None) -> Array:
        step = self.traits.batch_size
        return np.concatenate([
            self._batch(points[at : at + step], None if views is None else views[at : at + step])
            for at in range(0, len(points), step)
        ])  # fmt: skip

    def _batch(self, points: Array, views: Array | None) -> Array:
        count = size = len(points)
        if compiles_each_shape(self.like):
            size = min(max(_SMALLEST_PADDED, 1 << (count - 1).bit_length()), self.traits.batch_size)
            points, views = np.resize(points, (size, 3)), None if views is None else np.resize(views, (size, 3))
        rows = as_rows(chosen_output(self._result(points, views), size, self._settings.output), size)
        self._is_truth = rows.dtype == bool
        chosen = chosen_channels(channels_in(self._settings.channel), rows.shape[1], "The function's output")
        return rows[:count, chosen].astype(float)

    def prepare_for_sampling(self) -> None:
        pass

    def ending(self, points: Array, values: Array) -> Ending | None:
        if self._is_truth:
            return "truth"
        if values.min() < 0 or not is_tensor(self.like):
            return None
        from .pytorch import CurveRecorder

        with CurveRecorder() as recorder:
            values = self.values(points)
        curves = [(kind, [r for k, r in recorder.results if k == kind]) for kind in ("probability", "positive")]
        return ending_of(values, [(kind, np.concatenate(parts)) for kind, parts in curves if parts])  # type: ignore[misc]

    def lowered(self, box: Box, inside: Callable[[], Inside]) -> LayerIR:
        points = box.spread(min(7, self.traits.batch_size))
        self.values(points)  # so that the caller's own mistakes are not taken for an exporter's
        if self.module is None or not is_tensor(self.like):
            raise NotPiecewiseLinear([], "A function cannot be looked into, so it has no exact mesh.")
        from .pytorch import exports

        function = getattr(self._function, "_orig_mod", self._function)  # the module behind torch.compile
        # Not the inputs' own tensors, which may carry gradients.
        fixed = {name: value.detach() if is_tensor(value) else value for name, value in self._inputs.items()}

        def field(rows: Any) -> Any:
            view = self._view_input
            views = {view: rows.new_tensor([0, 0, -1]).expand(rows.shape[0], 3)} if view else {}
            return chosen_output(function(rows, **fixed, **views), len(points), self._settings.output)

        failures: list[str] = []
        plain = Settings(channel=self._settings.channel)
        for proto in exports(self.module, field, array_like(points, self.like), failures):
            try:
                layers = OnnxField(read_model(proto), plain, box).lowered(box, inside)
                # A tracer takes what leaves PyTorch for a constant, and follows one branch of an `if`.
                require_agreement(layers, partial(united_values, self, inside), self.traits, box)
                return layers
            except NotPiecewiseLinear:
                raise
            except (ModelError, UsageError):
                failures.append("its export does not give its values")
        raise NotPiecewiseLinear(
            [], f"The module cannot be exported to ONNX, so it has no exact mesh: {printable(failures[0])}"
        )
