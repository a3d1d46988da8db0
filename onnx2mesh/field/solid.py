"""Turns a field, a level and a side into the one field whose solid is `value <= 0`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..base.box import Box
from .ir import FIRST_NODE, Layer, LayerIR


def above_level(field: LayerIR, level: float) -> LayerIR:
    """The field before its head, less `level`. In a layer of its own, since the sum might round."""
    if level == 0:
        return LayerIR(field.layers)
    if field.layers[-1].bias[0] == level:
        return LayerIR([*field.layers[:-1], replace(field.layers[-1], bias=np.zeros(1))])
    return LayerIR([*field.layers, Layer.affine([field.nodes - 1], [[1]], [-level])])


def oriented(excess: LayerIR, inside: str) -> LayerIR:
    return _without_final_unit(negated(excess) if inside == "positive" else LayerIR(excess.layers))


def negated(field: LayerIR) -> LayerIR:
    *hidden, last = field.layers
    return LayerIR([*hidden, replace(last, weights=-last.weights, bias=-last.bias)])


def _without_final_unit(field: LayerIR) -> LayerIR:
    """`relu(z) <= 0` is `z <= 0`, and the second does not put the whole surface on a crease."""
    last = field.layers[-1]
    if last.bias[0] != 0 or len(last.sources) != 1 or last.sources[0] < FIRST_NODE:
        return field
    index = int(field.layer_of(last.sources[0])) - 1
    layer, row = field.layers[index], last.sources[0] - field.firsts[index]
    left, right = last.weights[0, 0] * layer.off[row], last.weights[0, 0] * layer.on[row]
    sign = 1 if right > 0 and left >= 0 else -1 if left < 0 and right <= 0 else 0
    if sign == 0:
        return field
    inner = Layer.affine(layer.sources, sign * layer.weights[:, [row]], sign * layer.bias[[row]])
    return _without_final_unit(LayerIR([*field.layers[:index], inner]).pruned())


def capped(solid: LayerIR, box: Box) -> LayerIR:
    """The solid's intersection with the box: the maximum of its field and the six walls' distances."""
    layers, latest = list(solid.layers), solid.nodes - 1
    for axis in range(3):
        for outward, wall in ((-1.0, box.low[axis]), (1.0, box.high[axis])):
            weights, bias = np.array([[outward], [-1.0]]), np.array([-outward * wall])
            layers.append(Layer("compare", np.array([axis, latest]), weights, bias, np.zeros(1), np.ones(1)))
            layers.append(Layer.affine([latest, latest + 1], [[1], [1]], [0]))
            latest += 2
    return LayerIR(layers)
