"""Evaluates one node on constants, whatever its operator: in float64, unless it rounds."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from ..base.arrays import Array
from . import limits
from .node import Node
from .reading import widened
from .runtime import Run, in_onnxruntime, in_reference, model_of

FLOAT_TYPES = (TensorProto.FLOAT, TensorProto.FLOAT16, TensorProto.DOUBLE, TensorProto.BFLOAT16)


def _constant(node: Node) -> Array:
    name = node.proto.attribute[0].name
    return widened(np.asarray(node.attribute(name), np.int64 if name.startswith("value_int") else None))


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


# A last bit of their inputs can change these by a whole step.
_STEPS = frozenset(
    [
        "ArgMax",
        "ArgMin",
        "Ceil",
        "DynamicQuantizeLinear",
        "Equal",
        "Floor",
        "Greater",
        "GreaterOrEqual",
        "Hardmax",
        "Less",
        "LessOrEqual",
        "Mod",
        "NonZero",
        "QuantizeLinear",
        "Range",
        "Resize",
        "Round",
        "Sign",
        "TopK",
        "com.microsoft.QuantizeLinear",
    ]
)


class StoredValues:
    """What each folded constant is in the model's own types. It is worked out only for a node that rounds."""

    def __init__(self, usual_type: np.dtype[Any]) -> None:
        self._usual_type = usual_type
        # By identity, so each entry holds on to its array.
        self._origins: dict[int, tuple[Array, np.dtype[Any] | tuple[Node, int]]] = {}
        self._known: dict[int, Array] = {}

    def note_type(self, value: Array, dtype: np.dtype[Any]) -> None:
        self._origins[id(value)] = value, dtype

    def note_weights(self, graph: onnx.GraphProto, weights: dict[str, Array]) -> None:
        for tensor in graph.initializer:
            self.note_type(weights[tensor.name], helper.tensor_dtype_to_np_dtype(tensor.data_type))

    def note_results(self, node: Node, results: list[Any]) -> None:
        for place, value in enumerate(results):
            if isinstance(value, np.ndarray) and value.dtype.kind == "f":
                self._origins.setdefault(id(value), (value, (node, place)))

    def __call__(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray) or value.dtype.kind != "f":
            return value
        # With a stack of its own, since a chain of nodes may be longer than Python's.
        waiting = [value]
        while waiting:
            array = waiting[-1]
            origin = self._origins.setdefault(id(array), (array, self._usual_type))[1]
            sources = origin[0].inputs if isinstance(origin, tuple) else []
            if missing := [
                x for x in sources if isinstance(x, np.ndarray) and x.dtype.kind == "f" and id(x) not in self._known
            ]:
                waiting += missing
            elif id(waiting.pop()) not in self._known:
                self._known[id(array)] = (
                    self.run(origin[0])[origin[1]] if isinstance(origin, tuple) else array.astype(origin)
                )
        return self._known[id(value)]

    def run(self, node: Node) -> list[Any]:
        return _run(node, [self(value) for value in node.inputs], ((in_onnxruntime, None), (in_reference, None)))


def _rounds(node: Node) -> bool:
    is_narrowing = node.operator == "Cast" and node.attribute("to") not in FLOAT_TYPES
    has_floats = any(isinstance(value, np.ndarray) and value.dtype.kind == "f" for value in node.inputs)
    return (has_floats and node.operator in _STEPS) or (
        is_narrowing and (has_floats or node.attribute("to") > TensorProto.BFLOAT16)
    )


def fold(node: Node, stored: StoredValues, room: int) -> list[Any]:
    """`room` is the most elements that a result may have."""
    node = replace(node, most_elements=min(room, limits.TENSOR_ELEMENTS))
    results = _widened(stored.run(node)) if _rounds(node) else _in_float64(node)
    stored.note_results(node, results)
    return results


def _in_float64(node: Node) -> list[Any]:
    if node.operator in _DIRECT and (result := _DIRECT[node.operator](node)) is not None:
        return [np.asarray(result)]
    return run_node(node, node.inputs)


def run_node(node: Node, inputs: list[Any]) -> list[Any]:
    """The node's outputs for other inputs, one for each of its output slots."""
    # Float32 is for operators whose specification allows nothing wider.
    return _widened(_run(node, inputs, ((in_onnxruntime, "f8"), (in_reference, "f8"), (in_onnxruntime, "f4"))))


def _widened(outputs: list[Any]) -> list[Any]:
    return [value if value is None or isinstance(value, list) else widened(np.asarray(value)) for value in outputs]


def _run(
    node: Node, inputs: list[Any], attempts: Sequence[tuple[Callable[[onnx.ModelProto], Run], str | None]]
) -> list[Any]:
    failure: object = None
    for runtime, dtype in attempts:
        model, feed = _alone(node, inputs, dtype)
        types = _checked_output_types(node, model)
        # onnxruntime hands back a type that numpy lacks as its bare bits.
        if runtime is in_onnxruntime and any(kind >= TensorProto.BFLOAT16 for kind in types):
            failure = failure or "its result has a type that onnxruntime cannot return"
            continue
        try:
            results = iter(runtime(model)(feed))
        except MemoryError:
            raise
        except Exception as error:
            failure = failure or error
            continue
        return [next(results) if name else None for name in node.proto.output]
    raise ValueError(failure)


def _alone(node: Node, inputs: list[Any], float_type: str | None) -> tuple[onnx.ModelProto, dict[str, Any]]:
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
        if array.size <= 64 or array.dtype.kind == "V" or array.dtype.isbuiltin != 1:
            graph.initializer.append(numpy_helper.from_array(array, name))
        else:
            graph.input.append(
                helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(array.dtype), array.shape)
            )
            feed[name] = array
    return model_of(graph, node.opsets), feed


def _checked_output_types(node: Node, model: onnx.ModelProto) -> list[int]:
    try:
        outputs = onnx.shape_inference.infer_shapes(model).graph.output
    except onnx.shape_inference.InferenceError:
        return []
    for output in outputs:
        size = math.prod(max(dimension.dim_value, 1) for dimension in output.type.tensor_type.shape.dim)
        limits.check(f"The result of {node}", size, "elements", node.most_elements)
    return [output.type.tensor_type.elem_type for output in outputs]
