"""Rewrites a quantised graph so that values which depend on an input are no longer rounded.

They stay on their integer scale, as floats, and still saturate: a quantiser folds each ReLU into that limit.
"""

from __future__ import annotations

from typing import Any

import ml_dtypes
import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from .reading import Model


def dequantized(model: Model) -> Model:
    proto = onnx.ModelProto()
    proto.CopyFrom(model.proto)
    _Rewriter(proto.graph).run()
    return Model(proto, model.name)


class _Rewriter:
    def __init__(self, graph: onnx.GraphProto) -> None:
        self._graph, self._nodes = graph, list[onnx.NodeProto]()
        self._passed: dict[str, int] = {}
        self._types = {tensor.name: tensor.data_type for tensor in graph.initializer}
        self._types |= {n.output[0]: a.t.data_type for n in graph.node for a in n.attribute if n.op_type == "Constant"}

    def run(self) -> None:
        varying = {value.name for value in self._graph.input} - self._types.keys()
        for node in list(self._graph.node):
            results = None
            if varying.intersection(node.input):
                varying.update(node.output)
                results = self._rewritten(node, [*node.input, *[""] * 9])
            self._note_type(node)
            if results is None:
                self._nodes.append(node)
            for result, name in zip(results or [], node.output):
                self._nodes.append(helper.make_node("Identity", [result], [name]))
        nodes = onnx.GraphProto(node=self._nodes).node
        del self._graph.node[:], self._graph.value_info[:]
        self._graph.node.extend(nodes)

    def _note_type(self, node: onnx.NodeProto) -> None:
        """A quantiser saturates at the limits of its zero point's type, which other nodes may have passed on."""
        if node.op_type in ("Cast", "ConstantOfShape") and node.attribute:
            given = next(a for a in node.attribute if a.name in ("to", "value"))
            self._passed[node.output[0]] = given.i or given.t.data_type
        elif node.input and node.output and node.op_type != "Constant":
            self._passed[node.output[0]] = self._type_of(node.input[node.op_type == "CastLike"])

    def _type_of(self, name: str) -> int:
        return self._types.get(name) or self._passed.get(name, 0)

    def _rewritten(self, node: onnx.NodeProto, x: list[str]) -> list[str] | None:
        given = {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}
        real, add = self._real, self._add
        match node.op_type:
            case "QuantizeLinear":
                return [self._on_scale(x[0], x[1], x[2], stated_type=given.get("output_dtype", 0))]
            case "DequantizeLinear":
                return [real(*x[:3])]
            case "DynamicQuantizeLinear":
                return [x[0], self._number(1), self._number(0)]
            case "MatMulInteger":
                return [add("MatMul", real(x[0], "", x[2]), real(x[1], "", x[3]))]
            case "ConvInteger":
                return [add("Conv", real(x[0], "", x[2]), self._kernel(x[1], "", x[3]), **given)]
            case "QLinearConv":
                bias = [real(x[8], add("Mul", x[1], x[4]), "")] if x[8] else []
                return [self._on_scale(add("Conv", real(*x[:3]), self._kernel(*x[3:6]), *bias, **given), *x[6:8])]
            case "DynamicQuantizeMatMul":
                return [self._plus(add("MatMul", x[0], real(*x[1:4])), x[4])]
            case "MatMulIntegerToFloat":
                return [self._plus(add("MatMul", real(x[0], x[2], x[4]), real(x[1], x[3], x[5])), x[6])]
            case "QLinearMatMul" | "QLinearAdd" | "QLinearMul":
                return [self._on_scale(add(node.op_type[7:], real(*x[:3]), real(*x[3:6])), *x[6:8])]
            case "QLinearLeakyRelu" | "QLinearSigmoid":
                return [self._on_scale(add(node.op_type[7:], real(*x[:3]), **given), *x[3:5])]
            case "QLinearConcat":
                parts = [real(*x[at : at + 3]) for at in range(2, len(node.input), 3)]
                return [self._on_scale(add("Concat", *parts, **given), *x[:2])]
            case "QGemm":
                a, b = (
                    add("Transpose", name) if given.get(flag) else name
                    for name, flag in ((x[0], "transA"), (x[3], "transB"))
                )
                total = self._plus(add("MatMul", real(a, "", x[2]), real(b, "", x[5])), x[6] and real(x[6], "", ""))
                value = add("Mul", total, add("Mul", add("Mul", x[1], x[4]), self._number(given.get("alpha", 1))))
                return [self._on_scale(value, *x[7:9]) if x[7] else value]
        return None

    def _add(self, operator: str, *inputs: str, **attributes: Any) -> str:
        self._nodes.append(helper.make_node(operator, inputs, [f"dequantized {len(self._nodes)}"], **attributes))
        return self._nodes[-1].output[0]

    def _number(self, value: float) -> str:
        return self._add("Constant", value=numpy_helper.from_array(np.array(value, np.float32)))

    def _float(self, name: str) -> str:
        return self._add("Cast", name, to=TensorProto.FLOAT)

    def _plus(self, value: str, other: str) -> str:
        return self._add("Add", value, other) if other else value

    def _real(self, value: str, scale: str, zero: str) -> str:
        value = self._add("Sub", self._float(value), self._float(zero)) if zero else self._float(value)
        return self._add("Mul", value, scale) if scale else value

    def _kernel(self, weights: str, scale: str, zero: str) -> str:
        """Its scale and zero point may have a value for each output channel, which is its first axis."""
        return self._add("Transpose", self._real(self._add("Transpose", self._float(weights)), scale, zero))

    def _on_scale(self, value: str, scale: str, zero: str, *, stated_type: int = 0) -> str:
        value = self._plus(self._add("Div", value, scale), zero and self._float(zero))
        kind = helper.tensor_dtype_to_np_dtype(self._type_of(zero) or stated_type or TensorProto.UINT8)
        if "int" not in kind.name:
            return value
        return self._add(
            "Min",
            self._add("Max", value, self._number(ml_dtypes.iinfo(kind).min)),
            self._number(ml_dtypes.iinfo(kind).max),
        )
