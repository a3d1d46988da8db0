"""Exact rewrites that spare the kernel work. None changes the field's value anywhere."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

import numpy as np

from ..base.arrays import Array, product_is_exact, sum_is_exact
from .ir import Layer, LayerIR

# Below this, the kernel's error bounds could underflow. Only float64 models can hold such weights.
_NEGLIGIBLE = 1e-200


def presolve(field: LayerIR, box_size: float) -> LayerIR:
    layers = list(_rescaled(field, box_size).layers)
    for index in range(len(layers) - 1):
        _merge_twins(layers, index, int(field.firsts[index]))
    return LayerIR(layers, field.head).pruned()


def _rescaled(field: LayerIR, box_size: float) -> LayerIR:
    """Brings very large and very small nodes to about 1, by powers of two."""
    exponents = np.zeros(field.nodes, int)
    layers = []
    for nodes, layer in field.placed():
        weights, bias = layer.weights, layer.bias
        if exponents[layer.sources].any():
            weights = np.ldexp(weights, exponents[layer.sources, None])
        reach = np.where(layer.sources < 3, box_size, 1.0)[:, None]
        exponent = np.frexp(np.maximum(np.abs(weights * reach).max(axis=0, initial=0), np.abs(bias)))[1]
        exponent[(np.abs(exponent) <= 10) | (nodes.stop == field.nodes)] = 0
        if exponent.any():
            exponents[nodes] = exponent
            weights, bias = np.ldexp(weights, -exponent), np.ldexp(bias, -exponent)
        weights, bias = (np.where(np.abs(values) < _NEGLIGIBLE, 0.0, values) for values in (weights, bias))
        layers.append(replace(layer, weights=weights, bias=bias))
    return LayerIR(layers, field.head)


def _merge_twins(layers: list[Layer], index: int, first: int) -> None:
    """Leaves one unit for each plane of a layer. Twins would send every cell along it to exact arithmetic."""
    layer = layers[index]
    if not len(layer.sources):
        return
    rows = np.vstack([layer.weights, layer.bias]).T
    pivots = rows[np.arange(layer.width), (rows != 0).argmax(axis=1)]
    directions = rows / np.where(pivots == 0, 1, pivots)[:, None] + 0.0
    leaders: dict[bytes, int] = {}
    for twin in np.flatnonzero((layer.off != layer.on) & (pivots != 0)).tolist():
        leader = leaders.setdefault(directions[twin].tobytes(), twin)
        if leader == twin:
            continue
        ratio = pivots[twin] / pivots[leader]
        if (rows[leader] * ratio == rows[twin]).all() and product_is_exact(rows[leader], ratio).all():
            _hand_over(layers, index, first, leader, twin, ratio)


def _hand_over(layers: list[Layer], index: int, first: int, leader: int, twin: int, ratio: Array) -> None:
    """Rewrites the twin as `share` of the leader's output plus a linear rest, if that is exact."""
    layer = layers[index]
    off, on, twin_off, twin_on = map(Fraction, (layer.off[leader], layer.on[leader], layer.off[twin], layer.on[twin]))
    scale = Fraction(float(ratio))
    share = (twin_on - twin_off) * abs(scale) / (on - off)
    slope = (twin_off if scale > 0 else twin_on) - share * off / scale
    if Fraction(float(share)) != share or Fraction(float(slope)) != slope:
        return

    changed = {}
    for later in range(index + 1, len(layers)):
        sources, weights = layers[later].sources, layers[later].weights
        if first + twin not in sources:
            continue
        at = int(np.searchsorted(sources, first + leader))
        if sources[at] != first + leader:
            sources, weights = np.insert(sources, at, first + leader), np.insert(weights, at, 0, axis=0)
        weights, twin_at = weights.copy(), np.searchsorted(sources, first + twin)
        moved = weights[twin_at] * float(share)
        if not (product_is_exact(weights[twin_at], np.array(float(share))) & sum_is_exact(weights[at], moved)).all():
            return
        weights[at] += moved
        weights[twin_at] *= slope != 0
        changed[later] = replace(layers[later], sources=sources, weights=weights)
    new_off, new_on = layer.off.copy(), layer.on.copy()
    new_off[twin] = new_on[twin] = float(slope)
    changed[index] = replace(layer, off=new_off, on=new_on)
    for position, new in changed.items():
        layers[position] = new
