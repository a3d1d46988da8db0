"""The ONNX operators that compute, in terms of a tape's few operations."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import onnx

from ..base.arrays import Array
from ..frontend.node import Node
from .recorder import NoTape, Operation, Recorder, Traced, Value

ADD, SUBTRACT, MULTIPLY, DIVIDE = Operation.ADD, Operation.SUBTRACT, Operation.MULTIPLY, Operation.DIVIDE
MIN, MAX, LESS, WHERE = Operation.MIN, Operation.MAX, Operation.LESS, Operation.WHERE

Rule = Callable[[Recorder, Node], Traced]

# Formula 7.1.26 of Abramowitz and Stegun's "Handbook of Mathematical Functions" (1964), which is within 1.5e-7.
_ERF_SCALE, _ERF_TERMS = 0.3275911, (1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592)
_HIGHEST_POWER = 16


def _known(value: Any) -> Array:
    if isinstance(value, Traced):
        raise NoTape
    return np.asarray(value)


def _scaled(do: Recorder, x: Traced, factor: float) -> Traced:
    return x if factor == 1 else do.apply(MULTIPLY, x, factor)


def gemm(do: Recorder, node: Node) -> Traced:
    x, weights = node.inputs[0], _known(node.inputs[1])
    if not isinstance(x, Traced):
        raise NoTape
    x = Traced(x.numbers.T) if node.attribute("transA", 0) else x
    weights = node.attribute("alpha", 1.0) * (weights.T if node.attribute("transB", 0) else weights)
    bias, beta = node.input(2, np.zeros(1)), node.attribute("beta", 1.0)
    if isinstance(bias, Traced):
        return do.apply(ADD, do.product(x, weights), _scaled(do, bias, beta))
    if math.prod(bias.shape[:-1]) > 1:
        return do.apply(ADD, do.product(x, weights), beta * bias)
    return do.product(x, weights, beta * bias.ravel())


def _contracted(do: Recorder, a: Any, b: Any) -> Traced:
    """`a @ b`, both of at least two dimensions."""
    if not isinstance(a, Traced):
        return Traced(_contracted(do, Traced(b.numbers.swapaxes(-1, -2)), a.swapaxes(-1, -2)).numbers.swapaxes(-1, -2))
    if isinstance(b, Traced):
        pairs = Traced(a.numbers[..., :, None, :]), Traced(b.numbers.swapaxes(-1, -2)[..., None, :, :])
        return _along_last_axis(do, ADD, do.apply(MULTIPLY, *pairs))
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    rows, weights = np.broadcast_to(a.numbers, batch + a.shape[-2:]), np.broadcast_to(b, batch + b.shape[-2:])
    products = [do.product(Traced(rows[at]), weights[at]).numbers for at in np.ndindex(batch)]
    return Traced(np.reshape(products, (*batch, a.shape[-2], b.shape[-1])))


def _moved(value: Any, move: Callable[[Array], Array]) -> Any:
    return Traced(move(value.numbers)) if isinstance(value, Traced) else move(value)


def matmul(do: Recorder, node: Node) -> Traced:
    a, b = node.inputs
    gone = (-2,) * (len(a.shape) == 1) + (-1,) * (len(b.shape) == 1)
    a, b = _moved(a, np.atleast_2d), _moved(b, lambda array: array[:, None] if array.ndim == 1 else array)
    return Traced(_contracted(do, a, b).numbers.squeeze(gone))


def einsum(do: Recorder, node: Node) -> Traced:
    """Of two operands, as a batched product: [shared, rows, summed] @ [shared, summed, columns]."""
    equation = node.attribute("equation").replace(" ", "")
    if len(node.inputs) != 2 or "." in equation or "->" not in equation:
        raise NoTape
    left, right, result = equation.replace("->", ",").split(",")
    sizes = dict(zip(left + right, (*node.inputs[0].shape, *node.inputs[1].shape)))
    shared = "".join(label for label in result if label in left and label in right)
    rows, columns = ("".join(label for label in result if label not in other) for other in (right, left))
    summed = "".join(label for label in left if label not in result)
    if sorted(left) != sorted(shared + rows + summed) or sorted(right) != sorted(shared + summed + columns):
        raise NoTape

    def arranged(value: Any, labels: str, *groups: str) -> Any:
        shape = [math.prod(sizes[label] for label in group) for group in groups]
        return _moved(value, lambda array: np.einsum(f"{labels}->{''.join(groups)}", array).reshape(shape))

    a, b = (
        arranged(node.inputs[0], left, shared, rows, summed),
        arranged(node.inputs[1], right, shared, summed, columns),
    )
    order = shared + rows + columns
    numbers = _contracted(do, a, b).numbers.reshape([sizes[label] for label in order])
    return Traced(np.einsum(f"{order}->{result}", numbers))


def _along_last_axis(do: Recorder, operation: Operation, x: Traced) -> Traced:
    numbers = x.numbers
    while (half := numbers.shape[-1] // 2) > 0:
        joined = do.apply(operation, Traced(numbers[..., :half]), Traced(numbers[..., half : 2 * half]))
        numbers = np.concatenate([joined.numbers, numbers[..., 2 * half :]], axis=-1)
    return Traced(numbers[..., 0])


def _over_axes(do: Recorder, operation: Operation, x: Traced, axes: list[int]) -> Traced:
    """The axes stay, with one element each."""
    moved = np.moveaxis(x.numbers, axes, range(-len(axes), 0))
    result = _along_last_axis(do, operation, Traced(moved.reshape(*moved.shape[: -len(axes)], -1)))
    return Traced(np.expand_dims(result.numbers, tuple(sorted(axis % moved.ndim for axis in axes))))


def _mean(do: Recorder, x: Traced, axes: list[int]) -> Traced:
    return do.apply(DIVIDE, _over_axes(do, ADD, x, axes), math.prod(x.shape[axis] for axis in axes))


def reduction(do: Recorder, node: Node) -> Traced:
    x, kind, axes = node.inputs[0], node.operator.removeprefix("Reduce"), _known(node.argument(1, "axes", [])).tolist()
    if not axes:
        raise NoTape
    x = do.apply(MULTIPLY, x, x) if kind in ("L2", "SumSquare") else do.apply(Operation.ABS, x) if kind == "L1" else x
    operation = {"Max": MAX, "Min": MIN, "Prod": MULTIPLY}.get(kind, ADD)
    x = _mean(do, x, axes) if kind == "Mean" else _over_axes(do, operation, x, axes)
    x = do.apply(Operation.SQRT, x) if kind == "L2" else x
    return x if node.attribute("keepdims", 1) else Traced(x.numbers.squeeze(tuple(axes)))


def softmax(do: Recorder, node: Node) -> Traced:
    x = node.inputs[0]
    axes = [node.attribute("axis", -1)] if node.opset >= 13 else list(range(len(x.shape))[node.attribute("axis", 1) :])
    powers = do.apply(Operation.EXP, do.apply(SUBTRACT, x, _over_axes(do, MAX, x, axes)))
    return do.apply(DIVIDE, powers, _over_axes(do, ADD, powers, axes))


def layer_normalization(do: Recorder, node: Node) -> Traced:
    x = node.inputs[0]
    axes = list(range(len(x.shape))[node.attribute("axis", -1) :])
    x = do.apply(SUBTRACT, x, _mean(do, x, axes))
    variance = do.apply(ADD, _mean(do, do.apply(MULTIPLY, x, x), axes), node.attribute("epsilon", 1e-5))
    x = do.apply(MULTIPLY, x, do.apply(DIVIDE, 1, do.apply(Operation.SQRT, variance)))
    return do.apply(ADD, do.apply(MULTIPLY, x, node.inputs[1]), node.input(2, 0))


def batch_normalization(do: Recorder, node: Node) -> Traced:
    if node.attribute("training_mode", 0):
        raise NoTape
    x = node.inputs[0]
    scale, bias, mean, variance = (_known(value).reshape(-1, *[1] * (len(x.shape) - 2)) for value in node.inputs[1:5])
    scale = scale / np.sqrt(variance + node.attribute("epsilon", 1e-5))
    return do.apply(ADD, do.apply(MULTIPLY, do.apply(SUBTRACT, x, mean), scale), bias)


def power(do: Recorder, node: Node) -> Traced:
    x, exponents = node.inputs[0], _known(node.inputs[1])
    if exponents.ndim == 0 and exponents == 0.5:
        return do.apply(Operation.SQRT, x)
    if not np.isin(exponents, range(_HIGHEST_POWER + 1)).all():
        raise NoTape
    powers = [do.numbers(1.0), x.numbers]
    while len(powers) <= exponents.max():
        powers.append(do.apply(MULTIPLY, Traced(powers[-1]), x).numbers)
    return Traced(np.asarray(np.choose(exponents.astype(int), powers)))


def clip(do: Recorder, node: Node) -> Traced:
    x = node.inputs[0]
    for operation, bound in ((MAX, node.argument(1, "min")), (MIN, node.argument(2, "max"))):
        x = x if bound is None else do.apply(operation, x, bound)
    return x


def cast(do: Recorder, node: Node) -> Traced:
    x = node.inputs[0]
    if node.attribute("to") == onnx.TensorProto.FLOAT:
        return Traced(x.numbers)
    if node.attribute("to") not in (onnx.TensorProto.INT32, onnx.TensorProto.INT64):
        raise NoTape
    size = do.apply(Operation.FLOOR, do.apply(Operation.ABS, x))
    return Traced(do.apply(WHERE, do.apply(LESS, x, 0), do.apply(SUBTRACT, 0, size), size).numbers, "integer")


def _leaky(do: Recorder, x: Traced, slope: Value) -> Traced:
    below = do.apply(MULTIPLY, x, slope)
    if not isinstance(slope, Traced) and np.all(np.asarray(slope) <= 1):
        return do.apply(MAX, x, below)
    return do.apply(WHERE, do.apply(LESS, x, 0), below, x)


def _elu(do: Recorder, x: Traced, alpha: float) -> Traced:
    return do.apply(WHERE, do.apply(LESS, x, 0), _scaled(do, do.apply(Operation.EXP_LESS_ONE, x), alpha), x)


def _tanh(do: Recorder, x: Traced) -> Traced:
    grown = do.apply(Operation.EXP_LESS_ONE, do.apply(MIN, do.apply(ADD, x, x), 40))
    return do.apply(DIVIDE, grown, do.apply(ADD, grown, 2))


def _erf(do: Recorder, x: Traced) -> Traced:
    ratio = do.apply(DIVIDE, 1 / _ERF_SCALE, do.apply(ADD, do.apply(Operation.ABS, x), 1 / _ERF_SCALE))
    series = do.apply(MULTIPLY, ratio, _ERF_TERMS[0])
    for term in _ERF_TERMS[1:]:
        series = do.apply(MULTIPLY, do.apply(ADD, series, term), ratio)
    tail = do.apply(MULTIPLY, series, do.apply(Operation.EXP, do.apply(MULTIPLY, do.apply(SUBTRACT, 0, x), x)))
    return do.apply(WHERE, do.apply(LESS, x, 0), do.apply(SUBTRACT, tail, 1), do.apply(SUBTRACT, 1, tail))


def gelu(do: Recorder, node: Node) -> Traced:
    x = node.inputs[0]
    if node.attribute("approximate", "none") == "none":
        gate = _erf(do, do.apply(MULTIPLY, x, 0.5**0.5))
    else:
        cubic = do.apply(MULTIPLY, x, do.apply(ADD, do.apply(MULTIPLY, do.apply(MULTIPLY, x, x), 0.044715), 1))
        gate = _tanh(do, do.apply(MULTIPLY, cubic, (2 / math.pi) ** 0.5))
    return do.apply(MULTIPLY, do.apply(MULTIPLY, x, 0.5), do.apply(ADD, gate, 1))


def _plain(operation: Operation, order: int = 1) -> Rule:
    return lambda do, node: do.apply(operation, *node.inputs[::order])


def _chained(operation: Operation) -> Rule:
    return lambda do, node: reduce(partial(do.apply, operation), node.inputs)


RULES: dict[str, Rule] = {
    "Abs": _plain(Operation.ABS),
    "Add": _plain(ADD),
    "And": _plain(MIN),
    "BatchNormalization": batch_normalization,
    "Cast": cast,
    "Clip": clip,
    "Cos": _plain(Operation.COS),
    "Div": _plain(DIVIDE),
    "Einsum": einsum,
    "Elu": lambda do, node: _elu(do, node.inputs[0], node.attribute("alpha", 1.0)),
    "Erf": lambda do, node: _erf(do, node.inputs[0]),
    "Exp": _plain(Operation.EXP),
    "Floor": _plain(Operation.FLOOR),
    "Gelu": gelu,
    "Gemm": gemm,
    "Greater": _plain(LESS, -1),
    "GreaterOrEqual": _plain(Operation.LESS_OR_EQUAL, -1),
    "LayerNormalization": layer_normalization,
    "LeakyRelu": lambda do, node: _leaky(do, node.inputs[0], node.attribute("alpha", 0.01)),
    "Less": _plain(LESS),
    "LessOrEqual": _plain(Operation.LESS_OR_EQUAL),
    "MatMul": matmul,
    "Max": _chained(MAX),
    "Min": _chained(MIN),
    "Mul": _plain(MULTIPLY),
    "Neg": lambda do, node: do.apply(MULTIPLY, node.inputs[0], -1),
    "Not": lambda do, node: do.apply(SUBTRACT, 1, node.inputs[0]),
    "Or": _plain(MAX),
    "Pow": power,
    "PRelu": lambda do, node: _leaky(do, *node.inputs),
    "Reciprocal": lambda do, node: do.apply(DIVIDE, 1, node.inputs[0]),
    "Relu": lambda do, node: do.apply(MAX, node.inputs[0], 0),
    "Sigmoid": _plain(Operation.SIGMOID),
    "Sin": _plain(Operation.SIN),
    "Softmax": softmax,
    "Softplus": _plain(Operation.SOFTPLUS),
    "Sqrt": _plain(Operation.SQRT),
    "Sub": _plain(SUBTRACT),
    "Sum": _chained(ADD),
    "Tanh": lambda do, node: _tanh(do, node.inputs[0]),
    "Where": _plain(WHERE),
    **{f"Reduce{kind}": reduction for kind in ("L1", "L2", "Max", "Mean", "Min", "Prod", "Sum", "SumSquare")},
}
