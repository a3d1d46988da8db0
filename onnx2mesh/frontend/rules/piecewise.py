"""Operators that bend, and the strictly increasing ones that may sit on the output."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from ...field.heads import CURVES
from ..algebra import Algebra
from ..forms import Forms
from ..node import Node, Unsupported
from ..tensor import Tensor, Value, constant, elementwise
from .windows import gathered, reduced, window_taps


def _default(value: float) -> float:
    """Attributes are float32, and so are their defaults."""
    return float(np.float32(value))


def _clamp(do: Algebra, x: Value, low: Value, high: Value) -> Value:
    is_fixed = (
        not isinstance(low, Tensor)
        and not isinstance(high, Tensor)
        and np.all((low > -1e37) & (low < high) & (high < 1e37))
    )
    if is_fixed and isinstance(x, Tensor) and not x.heads:
        return elementwise(functools.partial(_two_sided, do), x, low, high)
    return do.extreme(do.extreme(x, low, 1), high, -1)


def _two_sided(do: Algebra, forms: Forms, low: np.ndarray, high: np.ndarray) -> Forms:
    """Both bends in one layer, not one after the other."""
    builder, rows = do.builder, np.arange(len(forms))
    bends = builder.layer(
        "relu", Forms.stacked([builder.add(forms, Forms.constant(-bound)) for bound in (low, high)]), 0.0
    )
    return builder.settle(builder.add(builder.add(bends[rows], -bends[rows + len(rows)]), Forms.constant(low)), "clip")


def clip(do: Algebra, node: Node) -> Value:
    low, high = node.argument(1, "min", -np.inf), node.argument(2, "max", np.inf)
    return _clamp(
        do, node.inputs[0], *(bound if isinstance(bound, Tensor) else np.asarray(bound) for bound in (low, high))
    )


def hard_sigmoid(do: Algebra, node: Node) -> Value:
    line = do.affine(node.inputs[0], node.attribute("alpha", _default(0.2)), node.attribute("beta", 0.5))
    return _clamp(do, line, np.array(0.0), np.array(1.0))


def relu(do: Algebra, node: Node) -> Value:
    x = node.inputs[0]
    return do.extreme(x, np.array(0.0), 1) if x.heads else do.bend("relu", x, 0)


def thresholded_relu(do: Algebra, node: Node) -> Value:
    if node.attribute("alpha", 1.0) != 0:
        raise Unsupported("jumps at its threshold")
    return relu(do, node)


def shrink(do: Algebra, node: Node) -> Value:
    threshold = np.array(node.attribute("lambd", 0.5))
    if node.attribute("bias", 0.0) != threshold:
        raise Unsupported("jumps at its threshold")
    return do.subtract(node.inputs[0], _clamp(do, node.inputs[0], -threshold, threshold))


def extreme(do: Algebra, node: Node) -> Value:
    sign, values = 1 if node.operator == "Max" else -1, node.inputs
    while len(values) > 1:
        values = [do.extreme(a, b, sign) for a, b in zip(values[::2], values[1::2])] + values[len(values) // 2 * 2 :]
    return values[0]


def max_pool(do: Algebra, node: Node) -> Value:
    x = node.inputs[0]
    return do.extreme_of_last_axis(
        gathered(x, window_taps(node, x.shape[2:], node.attribute("kernel_shape")), -np.inf), 1
    )


def _with_head(node: Node, x: Tensor, curve: str) -> Tensor:
    x = x.without_step()
    heads = [x.head(row).then(curve) for row in range(len(x.forms))]
    obstacle = node.obstacle("is smooth, which only the last step of the output may be")
    return replace(x, heads=heads, pending=x.pending | {obstacle})


def softmax(do: Algebra, node: Node) -> Value:
    """Over two classes it is the sigmoid of their difference."""
    x = node.inputs[0]
    axis = range(x.ndim)[node.attribute("axis", -1 if node.opset >= 13 else 1)]
    if node.opset < 13 and np.prod(x.shape[axis:]) == 2:  # then it runs over all the axes from this one on
        axis = x.shape.index(2, axis)
    elif x.shape[axis] != 2 or node.opset < 13:
        raise Unsupported("is not piecewise linear")
    return _with_head(node, Tensor.of(do.subtract(x, x.moved(lambda index: np.flip(index, axis)))), "Sigmoid")


RULES = {
    "Abs": lambda do, node: do.bend("abs", node.inputs[0], -1),
    "Clip": clip,
    "GlobalMaxPool": lambda do, node: do.extreme_of_last_axis(reduced(node), 1),
    "HardSigmoid": hard_sigmoid,
    "LeakyRelu": lambda do, node: do.bend("leaky", node.inputs[0], node.attribute("alpha", _default(0.01))),
    "Max": extreme,
    "MaxPool": max_pool,
    "Min": extreme,
    "PRelu": lambda do, node: do.bend("leaky", node.inputs[0], constant(node.inputs[1])),
    "ReduceMax": lambda do, node: do.extreme_of_last_axis(reduced(node), 1),
    "ReduceMin": lambda do, node: do.extreme_of_last_axis(reduced(node), -1),
    "Relu": relu,
    "Shrink": shrink,
    "Softmax": softmax,
    "ThresholdedRelu": thresholded_relu,
    **dict.fromkeys(CURVES, lambda do, node: _with_head(node, node.inputs[0], node.operator)),
}
