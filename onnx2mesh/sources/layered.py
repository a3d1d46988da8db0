"""The layer IR as a field, evaluated by the kernel in float64."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..base.options import Inside
from ..cpu import boxed_net, kernel_layers, native
from ..field.ir import LayerIR
from ..field.protocol import Ending, Traits


class LayeredField:
    is_callers = False
    traits = Traits(batch_size=2048)

    def __init__(self, layers: LayerIR, box: Box) -> None:
        self._layers, self._net = layers, boxed_net(kernel_layers(layers), box)

    def values(self, points: Array, views: Array | None = None) -> Array:
        return self._layers.head.apply(native.values_at(self._net, np.ascontiguousarray(points, float)))[:, None]

    def prepare_for_sampling(self) -> None:
        pass

    def drops_stand_in(self, points: Array, is_above: Callable[[Array], Array]) -> bool:
        return False

    def ending(self, points: Array, values: Array) -> Ending | None:
        endings: dict[object, Ending] = {"Sigmoid": "probability", "Exp": "positive", "Softplus": "positive"}
        return endings.get(next(reversed(self._layers.head.steps), None))

    def lowered(self, box: Box, inside: Callable[[], Inside]) -> LayerIR:
        return self._layers
