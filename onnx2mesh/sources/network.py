"""A model that has been read once, to be meshed or evaluated many times."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol, cast

import numpy as np
import onnx
from numpy.typing import ArrayLike
from typing_extensions import Unpack

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import ModelError, UsageError, listed, quoted
from ..base.options import BindingOptions
from ..base.run import running
from ..base.settings import Binding, Settings
from ..frontend import Model, NotPiecewiseLinear, OnnxSource, read_model
from .function_field import FunctionField, takes
from .libraries import is_array
from .onnx_field import OnnxField
from .surface import Surface

# The key in a model's metadata whose value, "X0 Y0 Z0 X1 Y1 Z1", is the default for `bounds`.
BOUNDS_KEY = "onnx2mesh.bounds"


class Network:
    """A parsed ONNX model, or the caller's function, from `onnx2mesh.load`."""

    def __init__(self, model: Model | Callable[..., Any], binding: Binding) -> None:
        self._model = model
        self._binding = binding

    @property
    def bounds(self) -> list[float]:
        """The box that is meshed by default: from the model's metadata, or else -1 to 1."""
        metadata = self._model.metadata if isinstance(self._model, Model) else {}
        text = metadata.get(BOUNDS_KEY, "-1 -1 -1 1 1 1")
        try:
            return Box.of(text.split()).bounds
        except UsageError:
            raise ModelError(f"The model's metadata has unusable bounds, {quoted(text)}.\nGive --bounds.") from None

    def __call__(self, points: ArrayLike, **binding: Unpack[BindingOptions]) -> Array:
        """The output at [..., 3] points, in float64. The keywords are those of `load`."""
        points, settings = np.asarray(points, float), Settings(**Binding.of(binding).given())
        if points.shape[-1:] != (3,):
            raise UsageError(f"Points must have shape [..., 3], not {list(points.shape)}.")
        with running():
            surface, rows = surface_of(self, settings), points.reshape(-1, 3)
            if surface.field.is_callers and not settings.channel and not self._binding.channel and len(rows):
                return surface.channels(rows).reshape(points.shape[:-1])
            with suppress(NotPiecewiseLinear):
                return surface.lowered()(rows).reshape(points.shape[:-1])
            return surface.unbounded(rows).reshape(points.shape[:-1])

    def __str__(self) -> str:
        """The layer IR, or what keeps the model from having one."""
        try:
            with running():
                return str(surface_of(self, Settings()).lowered())
        except (ModelError, UsageError) as error:
            return str(error)

    def _merged(self, binding: Binding) -> Binding:
        given = {name: value for name, value in binding.given().items() if name in Binding.names()}
        given["input"] = {**(self._binding.input or {}), **(binding.input or {})}
        return replace(self._binding, **given)


class ExportedProgram(Protocol):
    """What `torch.onnx.export` returns."""

    @property
    def model_proto(self) -> onnx.ModelProto: ...


Source = OnnxSource | Network | ExportedProgram | Callable[..., Any]

# Functions, not methods, because the members of `Network` are public and these are not.


def is_callers(model: Source) -> bool:
    """Whether it is the caller's own function or module."""
    return parsed_model(model) is None if isinstance(model, Network) else callable(model) and not _is_exported(model)


def _is_exported(model: Source) -> bool:
    return hasattr(type(model), "model_proto")


def parsed_model(network: Network) -> Model | None:
    """None for the caller's function."""
    return network._model if isinstance(network._model, Model) else None


def with_binding(network: Network, settings: Settings) -> Settings:
    """`settings`, laid over the network's own defaults."""
    return replace(settings, **network._merged(settings).given())


def box_of(network: Network, bounds: ArrayLike | None = None) -> Box:
    return Box.of(network.bounds if bounds is None else bounds)


def with_default_output(network: Network, name: str | None) -> Network:
    own = network._binding.output
    return Network(network._model, replace(network._binding, output=name if own is None else own))


def field_of(network: Network, settings: Settings) -> OnnxField | FunctionField:
    settings, box = with_binding(network, settings), box_of(network, settings.bounds)
    if isinstance(network._model, Model):
        return OnnxField(network._model, settings, box)
    return FunctionField(network._model, settings, box)


def output_names(network: Network, settings: Settings) -> list[str]:
    if parsed := parsed_model(network):
        return [output.name for output in parsed.proto.graph.output]
    return cast(FunctionField, field_of(network, settings)).output_names()


def companion_of(function: Callable[..., Any], network: Network, settings: Settings) -> FunctionField:
    """A function that gets points as the network does, and those of its keywords that it takes."""
    settings, box = with_binding(network, settings), box_of(network, settings.bounds)
    own = Settings(
        channel="all",
        like=settings.like,
        batch_size=settings.batch_size,
        input={name: value for name, value in (settings.input or {}).items() if takes(function, name)},
        view_input=settings.view_input if takes(function, settings.view_input or "") else None,
    )
    result = FunctionField(function, own, box)
    if result.module is None and is_callers(network):
        return FunctionField(function, replace(own, like=cast(FunctionField, field_of(network, settings)).like), box)
    return result


def surface_of(network: Network, settings: Settings) -> Surface:
    if settings.spacing is not None:
        raise UsageError("--spacing is for an array of samples. A model's box is given by --bounds.")
    box, mask = box_of(network, settings.bounds), settings.mask
    if isinstance(mask, str | int) and mask != "finite":
        if (mask := str(mask)) not in (outputs := output_names(network, settings)):
            raise UsageError(f"--mask takes finite or an output's name: {listed(outputs)}, not {quoted(mask)}.")
        if len(others := [name for name in outputs if name not in (mask, settings.colors)]) == 1:
            network = with_default_output(network, others[0])
        mask = field_of(network, replace(settings, output=mask, channel="all"))
    elif callable(mask):
        mask = companion_of(mask, network, settings)
    elif mask is not None and not isinstance(mask, str):
        raise UsageError("For a model, --mask takes a function of the points, an output's name, or finite.")
    if mask not in (None, "finite") and (count := mask.values(box.spread(2)).shape[1]) != 1:
        raise UsageError(f"The mask has {count} channels. It must have one value for each point.")
    return Surface(field_of(network, settings), box, settings.level, settings.inside, mask)


def load(model: Source, **binding: Unpack[BindingOptions]) -> Network:
    """Reads a model from a path, bytes, a `ModelProto` or an exported program, or takes a function or a module.

    The keywords become the network's defaults. They may also be left for `extract`, say to mesh many latent codes.
    """
    if isinstance(model, Network):
        return Network(model._model, model._merged(Binding.of(binding)))
    if is_array(model):
        raise UsageError("An array of samples is no model. Only `extract` takes one.")
    if _is_exported(model):
        return Network(read_model(cast(ExportedProgram, model).model_proto), Binding.of(binding))
    return Network(model if callable(model) else read_model(cast(OnnxSource, model)), Binding.of(binding))
