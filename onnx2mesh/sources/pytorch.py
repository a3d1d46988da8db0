"""Runs and exports the caller's PyTorch code. It is imported only once the caller has imported PyTorch."""

from __future__ import annotations

import io
import itertools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from typing import Any

import onnx
import torch

from ..base.arrays import Array
from ..field.protocol import Ending
from .libraries import in_numpy

_CURVES: dict[str, Ending] = {
    "sigmoid": "probability", "special_expit": "probability", "softmax": "probability",
    "exp": "positive", "softplus": "positive",
}  # fmt: skip


def module_of(function: object) -> torch.nn.Module | None:
    """The module itself, or the one whose method this is."""
    owner = getattr(function, "__self__", function)
    return owner if isinstance(owner, torch.nn.Module) else None


def like_parameters(module: torch.nn.Module) -> torch.Tensor:
    """The widest type, since a module that mixes types takes its points in that."""
    floats = [each for each in itertools.chain(module.parameters(), module.buffers()) if each.is_floating_point()]
    weights = [each for each in floats if isinstance(each, torch.nn.Parameter)] or floats
    return max(weights, key=lambda each: each.element_size(), default=torch.zeros(0))


@contextmanager
def evaluating(module: torch.nn.Module | None) -> Iterator[None]:
    """In eval mode. Afterwards each part has its own mode back, such as a frozen BatchNorm in a model that trains."""
    modes = [] if module is None else [(part, part.training) for part in module.modules()]
    try:
        if any(is_training for _, is_training in modes):
            with suppress(NotImplementedError):  # the module of an exported program has no modes
                modes[0][0].eval()
        yield
    finally:
        for part, is_training in modes:
            if part.training != is_training:
                part.train(is_training)


class Caller:
    """Calls without gradients, unless the first call shows that the function takes its own."""

    def __init__(self, module: torch.nn.Module | None) -> None:
        self._module = module
        self._needs_gradients: bool | None = None

    def __call__(self, call: Callable[[], Any]) -> Any:
        with evaluating(self._module):
            if not self._needs_gradients:
                try:
                    with torch.no_grad():
                        result = call()
                    self._needs_gradients = False
                    return result
                except RuntimeError as error:
                    if self._needs_gradients is not None or "grad" not in str(error):
                        raise
            self._needs_gradients = True
            with torch.inference_mode(False), torch.enable_grad():
                return call()


class CurveRecorder(torch.overrides.TorchFunctionMode):
    """Keeps the results of each Sigmoid, Exp and the like, so that a module gets the level that its export would."""

    def __init__(self) -> None:
        super().__init__()
        self.results: list[tuple[Ending, Array]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if ending := _CURVES.get(getattr(func, "__name__", "").rstrip("_")):
            with suppress(RuntimeError):  # within vmap, a tensor has no values of its own
                self.results.append((ending, in_numpy(result).flatten()))
        return result


class _Exported(torch.nn.Module):
    def __init__(self, module: torch.nn.Module, field: Callable[[torch.Tensor], torch.Tensor]) -> None:
        super().__init__()
        self.module, self.field, self.training = module, field, False

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        return self.field(points)


def exports(
    module: torch.nn.Module, field: Callable[[Any], Any], points: torch.Tensor, failures: list[str]
) -> Iterator[onnx.ModelProto]:
    """What each exporter makes of `field`, which calls the module. The tracer is first, since it takes no seconds."""
    wrapper = _Exported(getattr(module, "_orig_mod", module), field)

    def traced() -> onnx.ModelProto:
        file: Any = io.BytesIO()
        model = torch.jit.trace(wrapper, points, check_trace=False) if _has_script(module) else wrapper
        torch.onnx.export(model, (points,), file, dynamo=False, input_names=["points"], dynamic_axes={"points": [0]})
        return onnx.load_from_string(file.getvalue())

    def captured() -> onnx.ModelProto:
        program: Any = torch.onnx.export(wrapper, (points,), dynamo=True, dynamic_shapes=({0: "n"},), verbose=False)
        return program.model_proto

    for export in (traced, captured):
        try:
            with evaluating(module), torch.no_grad(), warnings.catch_warnings(), redirect_stderr(io.StringIO()):
                warnings.simplefilter("ignore")
                proto = export()
        except Exception as error:
            failures.append(str(error).strip().partition("\n")[0])
        else:
            yield proto


def _has_script(module: torch.nn.Module) -> bool:
    return any(isinstance(part, torch.jit.ScriptModule) for part in module.modules())
