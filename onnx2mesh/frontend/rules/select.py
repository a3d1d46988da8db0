"""Comparisons, and the selections on them whose two branches meet where the choice flips."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from ...base.arrays import Array
from ...field.ir import LayerIR
from ..algebra import Algebra
from ..forms import Builder, Forms
from ..node import Node, Unsupported
from ..tensor import Tensor, Value, elementwise, pooled

_ONE = 3  # the node that stands for the constant
_JUMPS = "chooses between values that are not known to meet where its condition flips, so the field may jump"


def _step(node: Node, x: Value, values: tuple[float, float]) -> Tensor:
    obstacle = node.obstacle("is a step, which makes the field jump")
    return replace(Tensor.of(x).plain(), step=values, pending=frozenset({obstacle}))


def compare(do: Algebra, node: Node) -> Value:
    a, b = node.inputs if node.operator.startswith("Greater") else node.inputs[::-1]
    return _step(node, do.subtract(a, b), (0, 1))


def where(do: Algebra, node: Node) -> Value:
    condition, a, b = node.inputs
    if isinstance(condition, Tensor):
        if condition.step is None:
            raise Unsupported("has a condition that is not one comparison")
        return select(do, condition, *((a, b) if condition.step[1] else (b, a)))
    a, b = pooled([a, b])
    return replace(a, index=np.where(condition, a.index, b.index))


def select(do: Algebra, gate: Tensor, above: Value, below: Value) -> Tensor:
    """`above` where the gate's form is positive, else `below`."""
    test = replace(gate, step=None, pending=frozenset())
    return elementwise(functools.partial(_select_forms, do.builder), test, Tensor.of(above), Tensor.of(below))


def _select_forms(builder: Builder, test: Forms, above: Forms, below: Forms) -> Forms:
    if not len(test):
        return test
    field = LayerIR(builder.layers)
    tests, highs, lows = (_over_units(field, forms) for forms in (test, above, below))
    high, low = _ratio(highs, tests), _ratio(lows, tests)
    if np.isfinite(high + low).all() and np.allclose(
        [highs[:, _ONE], lows[:, _ONE]], [high, low] * tests[:, _ONE], 1e-12, 0
    ):
        return builder.layer("leaky" if low.any() else "relu", test, low, high)

    # Otherwise the gap between the branches must be a function g of the test with g(0) = 0,
    # and then the result is below + g(relu(test)).
    gaps = highs - lows
    rows, units = np.nonzero((np.abs(gaps) > 1e-12 * (np.abs(highs) + np.abs(lows))) & (tests == 0))
    rows, units = rows[units > _ONE], units[units > _ONE]
    weights = gaps[rows, units]
    gaps[rows, units] = 0
    inputs, off, on = _unit_inputs(field, units)
    slope, unit_slope = _ratio(gaps, tests), _ratio(inputs, tests[rows])
    shift, unit_shift = gaps[:, _ONE] - slope * tests[:, _ONE], inputs[:, _ONE] - unit_slope * tests[rows, _ONE]
    at_zero = shift + np.bincount(rows, weights * unit_shift * np.where(unit_shift > 0, on, off), len(test))
    # Constants such as 1/6 are stored in float32, so branches meet only to that precision.
    if not (np.abs(at_zero) <= 1e-6 * (np.abs(highs) + np.abs(lows)).max(axis=1)).all():
        raise Unsupported(_JUMPS)

    excess = builder.layer("relu", test, 0.0)
    result = builder.add(below, Forms(excess.nodes, slope[:, None], shift - at_zero))
    bends = builder.layer("leaky", Forms(excess.nodes[rows], unit_slope[:, None], unit_shift), off, on)
    place = np.arange(len(rows)) - np.searchsorted(rows, rows)
    shape = len(test), place.max(initial=-1) + 1
    rest = Forms(np.zeros(shape, np.int32), np.zeros(shape), np.zeros(len(test)))
    rest.nodes[rows, place], rest.factors[rows, place] = bends.nodes[:, 0], weights
    return builder.add(result, rest)


def _over_units(field: LayerIR, forms: Forms) -> Array:
    """The forms as [rows, nodes], with affine nodes written out in terms of the point and units."""
    sources, weights = forms.dense()
    matrix = np.zeros((len(forms), field.nodes))
    matrix[:, sources], matrix[:, _ONE] = weights.T, forms.bias
    for nodes, layer in reversed(list(field.placed())):
        through = matrix[:, nodes] * np.where(layer.off == layer.on, layer.on, 0)
        if through.any():
            matrix[:, layer.sources] += through @ layer.weights.T
            matrix[:, _ONE] += through @ layer.bias
            matrix[:, nodes] *= layer.off != layer.on
    return matrix


def _unit_inputs(field: LayerIR, units: Array) -> tuple[Array, Array, Array]:
    """The form that each unit bends, and its two slopes."""
    parts, slopes = [], np.zeros((2, len(units)))
    for at, (unit, number) in enumerate(zip(units, field.layer_of(units))):
        layer, row = field.layers[number - 1], unit - field.firsts[number - 1]
        parts.append(Forms(layer.sources[None], layer.weights[None, :, row], layer.bias[[row]]))
        slopes[:, at] = layer.off[row], layer.on[row]
    return _over_units(field, Forms.stacked(parts)), slopes[0], slopes[1]


def _ratio(rows: Array, tests: Array) -> Array:
    """For each row, `k` such that it is `k * test` but for a constant; NaN if there is none."""
    rows, tests = np.delete(rows, _ONE, axis=1), np.delete(tests, _ONE, axis=1)
    pivot = np.arange(len(tests)), np.abs(tests).argmax(axis=1)
    ratio = rows[pivot] / np.where(tests[pivot] == 0, 1, tests[pivot])
    fits = np.abs(rows - ratio[:, None] * tests).max(axis=1) <= 1e-12 * np.abs(rows).max(axis=1)
    return np.where(fits, ratio, np.nan)


RULES = {
    **dict.fromkeys(("Greater", "GreaterOrEqual", "Less", "LessOrEqual"), compare),
    **dict.fromkeys(("IsInf", "IsNaN"), lambda do, node: np.zeros(node.inputs[0].shape, bool)),
    "Not": lambda do, node: do.affine(node.inputs[0], -1, 1),
    "Sign": lambda do, node: _step(node, node.inputs[0], (-1, 1)),
    "Where": where,
}
