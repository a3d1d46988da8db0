"""A model that has been read once, to be meshed or evaluated many times."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import Unpack

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import ModelError, UsageError, quoted
from ..base.options import BindingOptions
from ..base.run import running
from ..base.settings import Binding, Settings
from ..frontend import Model, NotPiecewiseLinear, OnnxSource, read_model
from .onnx_field import OnnxField
from .surface import Surface

# The key in a model's metadata whose value, "X0 Y0 Z0 X1 Y1 Z1", is the default for `bounds`.
BOUNDS_KEY = "onnx2mesh.bounds"


class Network:
    """A parsed ONNX model, from `onnx2mesh.load`."""

    def __init__(self, model: Model, binding: Binding) -> None:
        self._model = model
        self._binding = binding

    @property
    def bounds(self) -> list[float]:
        """The box that is meshed by default: from the model's metadata, or else -1 to 1."""
        text = self._model.metadata.get(BOUNDS_KEY, "-1 -1 -1 1 1 1")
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


Source = OnnxSource | Network

# Functions, not methods, because the members of `Network` are public and these are not.


def parsed_model(network: Network) -> Model:
    return network._model


def box_of(network: Network, bounds: ArrayLike | None = None) -> Box:
    return Box.of(network.bounds if bounds is None else bounds)


def with_default_output(network: Network, name: str | None) -> Network:
    return Network(network._model, replace(network._binding, output=network._binding.output or name))


def field_of(network: Network, settings: Settings) -> OnnxField:
    """The model with `settings` laid over the network's own defaults."""
    settings = replace(settings, **network._merged(settings).given())
    return OnnxField(network._model, settings, box_of(network, settings.bounds))


def surface_of(network: Network, settings: Settings) -> Surface:
    return Surface(field_of(network, settings), box_of(network, settings.bounds), settings.level, settings.inside)


def load(model: Source, **binding: Unpack[BindingOptions]) -> Network:
    """Reads a model from a path, bytes or a `ModelProto`.

    The keywords become the network's defaults. They may also be left for `extract`, say to mesh many latent codes.
    """
    if isinstance(model, Network):
        return Network(model._model, model._merged(Binding.of(binding)))
    return Network(read_model(model), Binding.of(binding))
