"""Runs and exports the caller's PyTorch code. It is imported only once the caller has imported PyTorch."""

from __future__ import annotations

import inspect
import io
import itertools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from typing import Any

import onnx
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten

from ..base.arrays import Array
from ..field.protocol import Ending
from .libraries import in_numpy

_CURVES: dict[str, Ending] = {
    "sigmoid": "probability", "special_expit": "probability", "softmax": "probability",
    "exp": "positive", "softplus": "positive",
}  # fmt: skip
_TO_PYTHON = {
    "__array__", "__bool__", "__contains__", "__float__", "__index__", "__int__", "allclose", "equal", "is_nonzero",
    "item", "numpy", "tolist",
    # The values decide these results' shapes, which are Python's.
    "argwhere", "masked_select", "nonzero", "unique", "unique_consecutive",
}  # fmt: skip


def module_of(function: object) -> torch.nn.Module | None:
    """The module itself, or the one whose method this is."""
    owner = getattr(function, "__self__", function)
    return owner if isinstance(owner, torch.nn.Module) else None


def likes_of(module: torch.nn.Module) -> list[torch.Tensor]:
    """One for each type that the module may take its points in, the widest first."""
    floats = [each for each in itertools.chain(module.parameters(), module.buffers()) if each.is_floating_point()]
    weights = [each for each in floats if isinstance(each, torch.nn.Parameter)] or floats or [torch.zeros(0)]
    return sorted({each.dtype: each for each in reversed(weights)}.values(), key=lambda each: -each.element_size())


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
        self._statistics: dict[torch.Tensor, torch.Tensor] = {}  # of the norms that train behind a function

    def _note_statistics(self, part: torch.nn.Module, _: Any) -> None:
        if part.training and getattr(part, "track_running_stats", False):
            self._statistics = {buffer: buffer.clone() for buffer in part.buffers(recurse=False)} | self._statistics

    @contextmanager
    def _keeping_statistics(self) -> Iterator[None]:
        """A function cannot be put in eval mode. Its first call shows which modules it runs."""
        is_first = self._module is None and self._needs_gradients is None
        hook = torch.nn.modules.module.register_module_forward_pre_hook(self._note_statistics) if is_first else None
        try:
            yield
        finally:
            if hook:
                hook.remove()
            for buffer, values in self._statistics.items():
                buffer.data.copy_(values)

    def __call__(self, call: Callable[[], Any]) -> Any:
        with evaluating(self._module), self._keeping_statistics():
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


class OperatorRecorder(TorchDispatchMode):
    """Sees every operator, also within TorchScript, an exported program and autocast.

    It keeps the results of each Sigmoid, Exp and the like, so that a module gets the level that its export would.
    """

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call, unused-ignore]
        self.results: list[tuple[Ending, Array]] = []
        self.half: torch.Tensor | None = None  # a result that has only 16 bits

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if getattr(result, "dtype", None) in (torch.float16, torch.bfloat16):
            self.half = result
        if ending := _CURVES.get(func.__name__.partition(".")[0].strip("_")):
            with suppress(RuntimeError):  # within vmap, a tensor has no values of its own
                self.results.append((ending, in_numpy(result).flatten()))
        return result

    def run(self, call: Callable[[], Any]) -> Any:
        with torch.jit.optimized_execution(False), self:  # a fused kernel would hide its operators
            return call()


class _BranchWatcher(torch.overrides.TorchFunctionMode):
    """Follows what is made from the points, to see whether any of it becomes a Python value."""

    def __init__(self, points: torch.Tensor) -> None:
        super().__init__()
        self._varying, self.has_left = {id(points): points}, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.noted(getattr(func, "__name__", ""), args, kwargs, func(*args, **(kwargs or {})))

    def noted(self, name: str, args: Any, kwargs: Any, result: Any) -> Any:
        if varying := [each for each in tree_flatten((args, kwargs))[0] if id(each) in self._varying]:
            selects = name == "__getitem__" and any(each.dtype == torch.bool for each in varying if each is not args[0])
            self.has_left |= name in _TO_PYTHON or selects or (name == "where" and len(args) + len(kwargs or {}) == 1)
            made = tree_flatten(args[0] if name == "__setitem__" else result)[0]
            self._varying.update((id(each), each) for each in made if isinstance(each, torch.Tensor))
        return result


class _IndexWatcher(TorchDispatchMode):
    """PyTorch 2.1 hides indexing by one tensor from a function mode."""

    def __init__(self, watcher: _BranchWatcher) -> None:
        super().__init__()  # type: ignore[no-untyped-call, unused-ignore]
        self._watcher = watcher

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        return self._watcher.noted("__getitem__", args, kwargs, result) if func.__name__ == "index.Tensor" else result


def depends_on_data(module: torch.nn.Module, field: Callable[[Any], Any], points: torch.Tensor) -> bool:
    """Then a tracer would follow only the branch of `if mask.any():` that its example takes."""
    watcher = _BranchWatcher(points)

    def watched() -> None:
        with watcher, _IndexWatcher(watcher):
            field(points)

    Caller(module)(watched)
    return watcher.has_left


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

    has_dynamo = "dynamo" in inspect.signature(torch.onnx.export).parameters  # from PyTorch 2.5 on
    tracing: dict[str, Any] = {"dynamo": False} if has_dynamo else {}

    def traced() -> onnx.ModelProto:
        file: Any = io.BytesIO()
        model = torch.jit.trace(wrapper, points, check_trace=False) if _has_script(module) else wrapper
        torch.onnx.export(model, (points,), file, **tracing, input_names=["points"], dynamic_axes={"points": [0]})
        return onnx.load_from_string(file.getvalue())

    def captured() -> onnx.ModelProto:
        program: Any = torch.onnx.export(wrapper, (points,), dynamo=True, dynamic_shapes=({0: "n"},), verbose=False)
        return program.model_proto

    for export in (traced, captured) if has_dynamo else (traced,):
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
