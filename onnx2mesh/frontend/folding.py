"""Evaluates one node on constants, in float64, whatever its operator."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from ..base.arrays import Array
from . import limits
from .node import Node
from .reading import widened
from .runtime import in_onnxruntime, in_reference, model_of

FLOAT_TYPES = (TensorProto.FLOAT, TensorProto.FLOAT16, TensorProto.DOUBLE, TensorProto.BFLOAT16)


def _constant(node: Node) -> Array:
    return widened(np.asarray(node.attribute(node.proto.attribute[0].name)))


def _cast(node: Node) -> Array | None:
    return node.inputs[0].astype(np.float64) if node.attribute("to") in FLOAT_TYPES else None


def _dequantize(node: Node) -> Array | None:
    """The runtimes round the product to the scale's type."""
    values, scale, zero = (np.asarray(node.input(index, 0)).astype(np.float64) for index in range(3))
    if node.attribute("block_size", 0):
        return None
    shape = [1] * values.ndim
    if scale.size > 1:
        shape[node.attribute("axis", 1)] = -1
    return (values - zero.reshape(shape)) * scale.reshape(shape)


# A result of None leaves the node to the runtimes.
_DIRECT: dict[str, Callable[[Node], Array | None]] = {
    "Constant": _constant,
    "Cast": _cast,
    "DequantizeLinear": _dequantize,
}


def fold(node: Node) -> list[Any]:
    if node.operator in _DIRECT and (result := _DIRECT[node.operator](node)) is not None:
        return [np.asarray(result)]
    return run_node(node, node.inputs)


def run_node(node: Node, inputs: list[Any]) -> list[Any]:
    """The node's outputs for other inputs, one for each of its output slots."""
    failure = None
    # Float32 is for operators whose specification allows nothing wider.
    for runtime, dtype in ((in_onnxruntime, "f8"), (in_reference, "f8"), (in_onnxruntime, "f4")):
        model, feed = _alone(node, inputs, dtype)
        _check_output_sizes(node, model)
        try:
            results = iter(runtime(model)(feed))
        except MemoryError:
            raise
        except Exception as error:
            failure = failure or error
            continue
        outputs = [next(results) if name else None for name in node.proto.output]
        return [value if value is None or isinstance(value, list) else widened(np.asarray(value)) for value in outputs]
    raise ValueError(failure)


def _alone(node: Node, inputs: list[Any], float_type: str) -> tuple[onnx.ModelProto, dict[str, Any]]:
    graph, feed = onnx.GraphProto(name="node"), {}
    proto = graph.node.add()
    proto.CopyFrom(node.proto)
    proto.domain = "" if proto.domain == "ai.onnx" else proto.domain
    proto.input[:] = ["" if value is None else f"in{index}" for index, value in enumerate(inputs)]
    proto.output[:] = [name and f"out{index}" for index, name in enumerate(node.proto.output)]
    graph.output.extend(onnx.ValueInfoProto(name=name) for name in proto.output if name)
    for name, value in zip(proto.input, inputs):
        if value is None:
            continue
        array = np.asarray(value, float_type if value.dtype.kind == "f" else None, order="C")
        # Small inputs may be shapes, whose values the size check needs.
        if array.size <= 64:
            graph.initializer.append(numpy_helper.from_array(array, name))
        else:
            graph.input.append(
                helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(array.dtype), array.shape)
            )
            feed[name] = array
    return model_of(graph, node.opsets), feed


def _check_output_sizes(node: Node, model: onnx.ModelProto) -> None:
    try:
        outputs = onnx.shape_inference.infer_shapes(model).graph.output
    except onnx.shape_inference.InferenceError:
        return
    for output in outputs:
        size = math.prod(max(dimension.dim_value, 1) for dimension in output.type.tensor_type.shape.dim)
        limits.check(f"The result of {node}", size, "elements", limits.TENSOR_ELEMENTS)
