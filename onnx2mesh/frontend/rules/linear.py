"""Operators that are affine in what depends on the point."""

from __future__ import annotations

import functools
import math
import string
from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra import Algebra
from ..constants import FLOAT_TYPES
from ..node import Node, Unsupported
from ..tensor import Tensor, Value, constant
from .select import select
from .windows import OVERHANG, PADDING, gathered, reduced, window_taps


def _moved(value: Value, move: Any) -> Any:
    return value.moved(move) if isinstance(value, Tensor) else move(value)


def _product(do: Algebra, a: Value, b: Value) -> Value:
    return do.matmul(a, b) if isinstance(a, Tensor) or isinstance(b, Tensor) else a @ b


def gemm(do: Algebra, node: Node) -> Value:
    a, b = (
        _moved(x, np.transpose) if node.attribute(flag, 0) else x for x, flag in zip(node.inputs, ("transA", "transB"))
    )
    product = do.scale(_product(do, a, b), node.attribute("alpha", 1.0))
    return product if node.input(2) is None else do.add(product, do.scale(node.inputs[2], node.attribute("beta", 1.0)))


def multiply(do: Algebra, node: Node) -> Value:
    a, b = node.inputs if isinstance(node.inputs[0], Tensor) else node.inputs[::-1]
    if not isinstance(b, Tensor):
        return do.affine(a, scale=b)
    for gate, x in ((a, b), (b, a)):
        if gate.step is not None:
            return select(do, gate, do.scale(x, gate.step[1]), do.scale(x, gate.step[0]))
    raise Unsupported("multiplies two values that both depend on the point")


def divide(do: Algebra, node: Node) -> Value:
    if isinstance(node.inputs[1], Tensor):
        raise Unsupported("divides by a value that depends on the point")
    return do.affine(node.inputs[0], scale=1 / node.inputs[1])


def power(do: Algebra, node: Node) -> Value:
    if isinstance(node.inputs[1], Tensor) or (node.inputs[1] != 1).any():
        raise Unsupported("is not piecewise linear")
    return do.affine(node.inputs[0], scale=node.inputs[1])


def reduce_sum(do: Algebra, node: Node) -> Value:
    x = reduced(node)
    x = do.bend("abs", x, -1) if node.operator == "ReduceL1" else x
    if x.shape[-1] == 1:
        return x.moved(lambda index: index[..., 0])
    total = do.matmul(x, np.ones(x.shape[-1]))
    return total if node.operator in ("ReduceSum", "ReduceL1") else do.scale(total, 1 / x.shape[-1])


def average_pool(do: Algebra, node: Node) -> Value:
    x = node.inputs[0]
    taps = window_taps(node, x.shape[2:], node.attribute("kernel_shape"))
    counts = (taps > (OVERHANG if node.attribute("count_include_pad", 0) else PADDING)).sum(axis=-1)
    return do.scale(do.matmul(gathered(x, taps, 0), np.ones(taps.shape[-1])), 1 / counts)


def conv(do: Algebra, node: Node) -> Value:
    x, kernel, groups = node.inputs[0], node.inputs[1], node.attribute("group", 1)
    if isinstance(x, Tensor) and isinstance(kernel, Tensor):
        raise Unsupported("multiplies two values that both depend on the point")
    kernel = constant(kernel)
    taps = window_taps(node, x.shape[2:], kernel.shape[2:])
    batch, positions = x.shape[0], math.prod(taps.shape[:-1])
    patches = gathered(Tensor.of(x), taps, 0).moved(
        lambda index: (
            index.reshape(batch, groups, -1, positions, taps.shape[-1])
            .swapaxes(2, 3)
            .reshape(batch, groups, positions, -1)
        )
    )
    product = do.matmul(patches, kernel.reshape(groups, len(kernel) // groups, -1).swapaxes(1, 2))
    result = product.moved(lambda index: index.swapaxes(2, 3).reshape(batch, len(kernel), *taps.shape[:-1]))
    return do.add(result, _moved(node.input(2, np.zeros(1)), lambda bias: bias.reshape(-1, *[1] * (x.ndim - 2))))


def batch_normalization(do: Algebra, node: Node) -> Value:
    if node.attribute("training_mode", 0) or sum(map(bool, node.proto.output)) > 1:
        raise Unsupported("is in training mode; export the model after calling eval()")
    x = node.inputs[0]
    scale, bias, mean, variance = (
        constant(value).reshape(value.shape + (1,) * (x.ndim - 1 - value.ndim)) for value in node.inputs[1:5]
    )
    scale = scale / np.sqrt(variance + node.attribute("epsilon", float(np.float32(1e-5))))
    return do.affine(x, scale, bias - mean * scale, rounded=True)


def scaler(do: Algebra, node: Node) -> Value:
    return do.scale(
        do.subtract(node.inputs[0], np.array(node.attribute("offset", [0.0]))), node.attribute("scale", [1.0])
    )


def linear_regressor(do: Algebra, node: Node) -> Value:
    if node.attribute("post_transform", "NONE") != "NONE":
        raise Unsupported("has a post_transform that is not piecewise linear")
    weights = np.reshape(node.attribute("coefficients"), (node.attribute("targets", 1), -1))
    return do.add(do.matmul(node.inputs[0], weights.T), np.array(node.attribute("intercepts", [0.0])))


def cast(do: Algebra, node: Node) -> Value:
    x = node.inputs[0]
    if node.attribute("to") not in FLOAT_TYPES and x.step != (0, 1):
        raise Unsupported("rounds a value that depends on the point, which makes the field jump")
    return x


def dropout(do: Algebra, node: Node) -> list[Value]:
    if constant(node.input(2, False)).any() and constant(node.input(1, 0.5)).any():
        raise Unsupported("is in training mode; export the model after calling eval()")
    return [node.inputs[0], np.ones(node.inputs[0].shape, bool)]


def _einsum_labels(equation: str, ranks: list[int]) -> tuple[list[str], str]:
    """The labels of the operands and the result, with any ellipsis spelled out."""
    left, arrow, result = equation.replace(" ", "").partition("->")
    terms = left.split(",")
    hidden = [rank - len(term) + 3 if "..." in term else 0 for term, rank in zip(terms, ranks)]
    spare = "".join(letter for letter in string.ascii_letters if letter not in equation)[: max(hidden)]
    if not arrow:
        result = "..." + "".join(sorted(letter for letter in set(left) if letter.isalpha() and left.count(letter) == 1))
    return [term.replace("...", spare[len(spare) - n :]) for term, n in zip(terms, hidden)], result.replace(
        "...", spare
    )


def einsum(do: Algebra, node: Node) -> Value:
    terms, result = _einsum_labels(node.attribute("equation"), [value.ndim for value in node.inputs])
    varying = [at for at, value in enumerate(node.inputs) if isinstance(value, Tensor)]
    if len(varying) > 1:
        raise Unsupported("multiplies two values that both depend on the point")
    sizes: dict[str, int] = {}
    for term, value in zip(terms, node.inputs):
        sizes |= {label: max(size, sizes.get(label, 1)) for label, size in zip(term, value.shape)}
    constants = list(node.inputs)
    x, own = constants.pop(varying[0]), terms.pop(varying[0])

    # As a batched product: [shared, rows, summed] @ [shared, summed, columns].
    theirs = "".join(terms)
    shared = "".join(label for label in result if label in own and label in theirs)
    rows = "".join(label for label in result if label not in theirs)
    columns = "".join(label for label in result if label not in own)
    summed = "".join(label for label in dict.fromkeys(own) if label not in result)

    def arranged(array: Any, *groups: str) -> Any:
        full = np.broadcast_to(array, [sizes[label] for label in "".join(groups)])
        return full.reshape([math.prod(sizes[label] for label in group) for group in groups])

    ones = np.ones([sizes[label] for label in summed])
    weights = np.einsum(f"{','.join([*terms, summed])}->{shared}{summed}{columns}", *constants, ones)
    x = replace(x, index=arranged(np.einsum(f"{own}->{shared}{rows}{summed}", x.index), shared, rows, summed))
    order = shared + rows + columns
    product = do.matmul(x, arranged(weights, shared, summed, columns))
    return product.moved(
        lambda index: np.einsum(f"{order}->{result}", index.reshape([sizes[label] for label in order]))
    )


RULES = {
    "Add": lambda do, node: do.add(*node.inputs),
    "AveragePool": average_pool,
    "BatchNormalization": batch_normalization,
    "Cast": cast,
    "Conv": conv,
    "Div": divide,
    "Dropout": dropout,
    "Einsum": einsum,
    "Gemm": gemm,
    "GlobalAveragePool": reduce_sum,
    "LinearRegressor": linear_regressor,
    "MatMul": lambda do, node: do.matmul(*node.inputs),
    "Mean": lambda do, node: do.scale(functools.reduce(do.add, node.inputs), 1 / len(node.inputs)),
    "Mul": multiply,
    "Neg": lambda do, node: do.scale(node.inputs[0], -1),
    "Pow": power,
    "ReduceL1": reduce_sum,
    "ReduceMean": reduce_sum,
    "ReduceSum": reduce_sum,
    "Scaler": scaler,
    "Sub": lambda do, node: do.subtract(*node.inputs),
    "Sum": lambda do, node: functools.reduce(do.add, node.inputs),
}
