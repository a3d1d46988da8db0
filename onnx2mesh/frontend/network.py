"""A model that has been read once, to be meshed or evaluated many times."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import ModelError, UsageError, quoted
from ..base.settings import Binding, Settings
from ..field.ir import Field
from .binder import Binder
from .reading import Model, ModelSource, read_model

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

    def __call__(self, points: ArrayLike, **binding: Any) -> Array:
        """The output at [..., 3] points, in float64. The keywords are those of `load`."""
        Binding.check_names(binding)
        points = np.asarray(points, float)
        if points.shape[-1:] != (3,):
            raise UsageError(f"Points must have shape [..., 3], not {list(points.shape)}.")
        return self._field(Settings(**binding))(points.reshape(-1, 3)).reshape(points.shape[:-1])

    def __str__(self) -> str:
        """The layer IR, or what keeps the model from having one."""
        try:
            return str(self._field(Settings()))
        except (ModelError, UsageError) as error:
            return str(error)

    def _field(self, settings: Settings) -> Field:
        return binder_of(self, settings).field(box_of(self))

    def _merged(self, binding: Binding) -> Binding:
        given = {name: value for name, value in binding.given().items() if name in Binding.names()}
        given["input"] = {**(self._binding.input or {}), **(binding.input or {})}
        return replace(self._binding, **given)


# Functions, not methods, because the members of `Network` are public and these are not.


def parsed_model(network: Network) -> Model:
    return network._model


def box_of(network: Network, bounds: ArrayLike | None = None) -> Box:
    return Box.of(network.bounds if bounds is None else bounds)


def with_default_output(network: Network, name: str | None) -> Network:
    return Network(network._model, replace(network._binding, output=network._binding.output or name))


def binder_of(network: Network, settings: Settings) -> Binder:
    """The model with `settings` laid over the network's own defaults."""
    return Binder(network._model, network._merged(settings), settings, lambda: box_of(network, settings.bounds))


def load(model: ModelSource | Network, **binding: Any) -> Network:
    """Reads a model from a path, bytes or a `ModelProto`.

    The keywords `input`, `point_input`, `coordinates`, `output`, `channel` and `dequantize` become
    the network's defaults. They may also be left for `extract`, say to mesh many latent codes.
    """
    Binding.check_names(binding)
    if isinstance(model, Network):
        return Network(model._model, model._merged(Binding(**binding)))
    return Network(read_model(model), Binding(**binding))
