"""A function or a PyTorch module of the caller's, as a field."""

from __future__ import annotations

import inspect
import numbers
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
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
from ..formats.arrays import names_an_array_file
from ..frontend import NotPiecewiseLinear, read_model
from ..frontend.interface import chosen_channels
from ..frontend.lowering import require_agreement
from .libraries import array_like, compiles_each_shape, float_type_of, in_numpy, is_tensor
from .onnx_field import OnnxField
from .results import as_rows, chosen_output, may_be_transposed, named_outputs

# A GPU wants large batches. On a CPU, the layers of so many points would leave the cache.
_BATCH, _BATCH_ON_CPU = 2**16, 2**12
_SMALLEST_PADDED = 512


def takes(function: Callable[..., Any], keyword: str) -> bool:
    try:
        return keyword in inspect.signature(getattr(function, "forward", function)).parameters
    except (TypeError, ValueError):  # a built-in function
        return False


def _as_keyword(value: Any, like: Any) -> Any:
    """Arrays, files of them and lists of real numbers come in the points' library. All else stays as it is."""
    if isinstance(value, os.PathLike) or (isinstance(value, str) and names_an_array_file(value)):
        value = read_array(value)
    is_numbers = isinstance(value, list | tuple) and _holds_only_numbers(value) and np.asarray(value).dtype.kind == "f"
    is_foreign = isinstance(value, np.ndarray) or (is_tensor(value) and not is_tensor(like))
    return array_like(in_numpy(value), like) if is_numbers or is_foreign else value


def _holds_only_numbers(value: Any) -> bool:
    """In lists of equal length."""
    if not isinstance(value, list | tuple):
        return isinstance(value, numbers.Real | np.ndarray)
    return all(map(_holds_only_numbers, value)) and len({np.shape(part) for part in value}) == 1


def _likely_fix(error: Exception, like: Any, keywords: dict[str, Any]) -> str | None:
    """For the exception of a first call."""
    text = str(error)
    if not is_tensor(like) and ("Tensor" in text or "'numpy.ndarray' object has no attribute" in text):
        return "the function got a NumPy array. For PyTorch, give like=torch.zeros(1), with its type and device."
    if re.search("multiple values for|required positional argument", text):
        return 'name the argument that takes the points with point_input="xyz", and give the others in input={...}.'
    if "shapes cannot be multiplied" in text or (keywords and re.search("Sizes of tensors|same number of dim", text)):
        return (
            "it got [n, 3] points. If it takes a code beside each, mesh a function that joins them: "
            "lambda points: model(torch.cat([code.expand(len(points), -1), points], 1)), with like=code."
        )
    return None


class FunctionField:
    is_callers = True

    def __init__(self, function: Callable[..., Any], settings: Settings, box: Box) -> None:
        for name in settings.given().keys() & {"coordinates", "dequantize"}:
            raise UsageError(f"{flag_of(name)} is for ONNX models. A function gets the points as one [n, 3] array.")
        if not isinstance(settings.point_input, str | None):
            raise UsageError("For a function, --point-input is the one keyword that takes the points.")
        self._function, self._settings, self._box = function, settings, box
        self.module, self._likes, self._is_truth, self._has_run = None, [settings.like], False, False
        self._within: Callable[[Callable[[], Any]], Any] = lambda call: call()
        if sys.modules.get("torch"):
            from . import pytorch

            self.module = pytorch.module_of(function)
            if settings.like is None and self.module is not None:
                self._likes = pytorch.likes_of(self.module)
            self._within = pytorch.Caller(self.module)
        self._likes = [np.zeros(0) if like is None else like for like in self._likes]
        float_type_of(first := self._likes[0])
        is_on_cpu = self.module is not None and is_tensor(first) and first.device.type == "cpu"
        self._batch_size = settings.batch_size or (_BATCH_ON_CPU if is_on_cpu else _BATCH)

    @cached_property
    def like(self) -> Any:
        """Of a module that mixes types, the widest that it takes its points in."""
        for like in self._likes[:-1]:
            with suppress(RuntimeError):
                self._within(partial(self._call, array_like(self._few_points(), like), self._keywords_like(like)))
                return like
        return self._likes[-1]

    @cached_property
    def traits(self) -> Traits:
        point_type = float_type_of(self.like)
        if is_tensor(self.like) and point_type.itemsize > 2:
            from .pytorch import OperatorRecorder

            # Autocast rounds the points, whatever type they come in.
            (recorder := OperatorRecorder()).run(lambda: self._result(self._few_points()))
            point_type = point_type if recorder.half is None else float_type_of(recorder.half)
        device = self.like.device.type if is_tensor(self.like) else "cpu"
        return Traits(self._batch_size, False, point_type, is_coarse=point_type.itemsize == 2, device=device)

    def _few_points(self) -> Array:
        return self._box.spread(min(7, self._batch_size))

    @cached_property
    def _view_input(self) -> str | None:
        """Beside a function for the colours, the field itself may take no direction."""
        name = self._settings.view_input
        return name if name and (not callable(self._settings.colors) or takes(self._function, name)) else None

    def _keywords_like(self, like: Any) -> dict[str, Any]:
        return {name: _as_keyword(value, like) for name, value in (self._settings.input or {}).items()}

    @cached_property
    def _inputs(self) -> dict[str, Any]:
        return self._keywords_like(self.like)

    def _call(self, points: Any, keywords: dict[str, Any], function: Callable[..., Any] | None = None) -> Any:
        function = self._function if function is None else function
        if (view := self._view_input) and view not in keywords:
            keywords = keywords | {view: array_like(np.array([[0, 0, -1.0]]), points) + 0 * points}
        if isinstance(name := self._settings.point_input, str):
            return function(**keywords, **{name: points})
        return function(points, **keywords)

    def _result(self, points: Array, views: Array | None = None) -> Any:
        keywords, like = dict(self._inputs), self.like
        if name := self._view_input:
            keywords[name] = array_like(np.tile([0, 0, -1.0], (len(points), 1)) if views is None else views, like)
        with callers_code():
            try:
                result = self._within(lambda: self._call(array_like(points, like), keywords))
            except Exception as error:
                if not self._has_run and (note := _likely_fix(error, like, keywords)):
                    error.__notes__ = [*getattr(error, "__notes__", []), f"onnx2mesh: {note}"]
                raise
        self._has_run = True
        return result

    def channels_with_gradients(self, points: Any) -> Any:
        """As `values`, from a tensor to a tensor."""
        from .pytorch import evaluating

        with evaluating(self.module), callers_code():
            result = self._call(points, self._inputs)
        output = chosen_output(result, len(points), self._settings.output).squeeze()
        rows = (output if len(output) == len(points) else output.T).reshape(len(points), -1)
        return rows[:, chosen_channels(channels_in(self._settings.channel), rows.shape[1], "The function's output")]

    def output_names(self) -> list[str]:
        points = self._few_points()
        return list(named_outputs(self._result(points), len(points)))

    def values(self, points: Array, views: Array | None = None) -> Array:
        step = self._batch_size
        return np.concatenate([
            self._batch(points[at : at + step], None if views is None else views[at : at + step])
            for at in range(0, len(points), step)
        ])  # fmt: skip

    def _batch(self, points: Array, views: Array | None) -> Array:
        count = size = len(points)
        if compiles_each_shape(self.like):
            size = min(max(_SMALLEST_PADDED, 1 << (count - 1).bit_length()), self._batch_size)

        def padded_result() -> Any:
            return self._result(np.resize(points, (size, 3)), None if views is None else np.resize(views, (size, 3)))

        if may_be_transposed(result := padded_result(), size):
            size += 1
            result = padded_result()
        rows = as_rows(chosen_output(result, size, self._settings.output), size)
        self._is_truth = rows.dtype == bool
        chosen = chosen_channels(channels_in(self._settings.channel), rows.shape[1], "The function's output")
        return rows[:count, chosen].astype(float)

    def prepare_for_sampling(self) -> None:
        pass

    def drops_stand_in(self, points: Array, is_above: Callable[[Array], Array]) -> bool:
        return False

    def ending(self, points: Array, values: Array) -> Ending | None:
        if self._is_truth:
            return "truth"
        if values.min() < 0 or not is_tensor(self.like):
            return None
        from .pytorch import OperatorRecorder

        values = (recorder := OperatorRecorder()).run(lambda: self.values(points))
        curves = [(kind, [r for k, r in recorder.results if k == kind]) for kind in ("probability", "positive")]
        return ending_of(values, [(kind, np.concatenate(parts)) for kind, parts in curves if parts])  # type: ignore[misc]

    def lowered(self, box: Box, inside: Callable[[], Inside]) -> LayerIR:
        if self.module is None or not is_tensor(self.like):
            raise NotPiecewiseLinear([], "A function cannot be looked into, so it has no exact mesh.")
        self.values(points := self._few_points())  # so that the caller's own mistakes are not taken for an exporter's
        from .pytorch import depends_on_data, exports

        function = getattr(self._function, "_orig_mod", self._function)  # the module behind torch.compile
        # Not the inputs' own tensors, which may carry gradients.
        fixed = {name: value.detach() if is_tensor(value) else value for name, value in self._inputs.items()}

        def field(rows: Any) -> Any:
            return chosen_output(self._call(rows, fixed, function), len(points), self._settings.output)

        if depends_on_data(self.module, field, array_like(points, self.like)):
            raise NotPiecewiseLinear(
                [],
                "The module turns values at the points into Python ones, as `if mask.any():` does. An export would "
                "follow only one branch, so it has no exact mesh.",
            )
        failures: list[str] = []
        plain = Settings(channel=self._settings.channel)
        for proto in exports(self.module, field, array_like(points, self.like), failures):
            try:
                layers = OnnxField(read_model(proto), plain, box).lowered(box, inside)
                require_agreement(layers, partial(united_values, self, inside), self.traits, box)
                return layers
            except NotPiecewiseLinear:
                raise
            except (ModelError, UsageError):
                failures.append("its export does not give its values")
        raise NotPiecewiseLinear(
            [], f"The module cannot be exported to ONNX, so it has no exact mesh: {printable(failures[0])}"
        )
