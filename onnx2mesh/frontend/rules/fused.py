"""The operators that onnxruntime writes when it optimises a model, or packs its weights."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import onnx

from ..algebra import Algebra
from ..constants import run_node
from ..node import Node, Unsupported
from ..tensor import Tensor, Value, constant
from . import linear, piecewise

_PARAMETERS = {"Clip": ("min", "max"), "HardSigmoid": ("alpha", "beta"), "LeakyRelu": ("alpha",)}


def _activated(do: Algebra, node: Node, value: Value, **attributes: float) -> Any:
    if (name := node.attribute("activation")) is None:
        return value
    if name not in piecewise.RULES:
        raise Unsupported("has an activation that is not piecewise linear")
    proto = onnx.helper.make_node(name, [], [node.name], **attributes)  # type: ignore[arg-type]
    return piecewise.RULES[name](do, replace(node, proto=proto, inputs=[value]))


def fused_gemm(do: Algebra, node: Node) -> Any:
    given = {name: node.attribute(f"activation_{name}") for name in ("alpha", "beta")}
    return _activated(do, node, linear.gemm(do, node), **{name: x for name, x in given.items() if x is not None})


def fused_conv(do: Algebra, node: Node) -> Any:
    value = linear.conv(do, node)
    value = value if node.input(3) is None else do.add(value, node.inputs[3])
    names = _PARAMETERS.get(node.attribute("activation"), ())
    return _activated(do, node, value, **dict(zip(names, node.attribute("activation_params", []))))


def fused_matmul(do: Algebra, node: Node) -> Value:
    def arranged(value: Value, side: str) -> Value:
        def move(array: Any) -> Any:
            array = np.moveaxis(array, 0, -2) if node.attribute(f"transBatch{side}", 0) else array
            return array.swapaxes(-1, -2) if node.attribute(f"trans{side}", 0) and array.ndim > 1 else array

        return value.moved(move) if isinstance(value, Tensor) else move(value)

    return do.scale(do.matmul(*map(arranged, node.inputs, "AB")), node.attribute("alpha", 1.0))


def packed_matmul(do: Algebra, node: Node) -> Value:
    """onnxruntime itself unpacks the weights, by multiplying the identity with them."""
    rest = [None if value is None else constant(value) for value in node.inputs[1:5]]
    while rest[-1] is None:
        rest.pop()
    product = do.matmul(node.inputs[0], run_node(node, [np.eye(node.attribute("K")), *rest])[0])
    return product if node.input(5) is None else do.add(product, node.inputs[5])


RULES = {
    "com.microsoft.FusedConv": fused_conv,
    "com.microsoft.FusedGemm": fused_gemm,
    "com.microsoft.FusedMatMul": fused_matmul,
    "com.microsoft.MatMulBnb4": packed_matmul,
    "com.microsoft.MatMulNBits": packed_matmul,
    "com.microsoft.TransposeMatMul": fused_matmul,
}
