"""Writes trained networks as plain ONNX, in the shape's own coordinates."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper

from ..base.files import replacing
from ..sources.network import BOUNDS_KEY
from .shapes import Frame

_OPSET, _IR_VERSION = 17, 8


class Graph:
    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._graph = onnx.GraphProto(name="field")

    def add(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        """Inputs that are not names become constants."""
        names = [value if isinstance(value, str) else self._constant(value) for value in inputs]
        output = f"{operator.lower()}_{len(self._graph.node)}"
        self._graph.node.append(helper.make_node(operator, names, [output], output, **attributes))
        return output

    def _constant(self, value: Any) -> str:
        array = value.detach().cpu().numpy() if isinstance(value, torch.Tensor) else np.asarray(value)
        self._graph.initializer.append(numpy_helper.from_array(array, f"constant_{len(self._graph.initializer)}"))
        return self._graph.initializer[-1].name

    def points(self, name: str, count: str) -> str:
        """An input of [count, 3] points, brought into the training frame."""
        box = self._frame.box
        # Float32 cannot resolve a small shape far from the origin, such as a georeferenced scan.
        is_far = np.abs(box.center).max() > 100 * box.size
        self._graph.input.append(
            helper.make_tensor_value_info(name, TensorProto.DOUBLE if is_far else TensorProto.FLOAT, [count, 3])
        )
        centered = self.add("Sub", name, box.center.astype(np.float64 if is_far else np.float32))
        return self.add(
            "Mul",
            self.add("Cast", centered, to=TensorProto.FLOAT) if is_far else centered,
            np.float32(1 / self._frame.scale),
        )

    def layers(self, value: str, layers: Any) -> str:
        """Linear layers with a ReLU between each two."""
        for index, layer in enumerate(layers):
            value = self.add("Gemm", self.add("Relu", value) if index else value, layer.weight, layer.bias, transB=1)
        return value

    def as_distance(self, value: str) -> str:
        return self.add("Mul", value, np.float32(self._frame.scale))

    def save(self, output_name: str, path: Path) -> None:
        """The last node is the output."""
        self._graph.node[-1].output[0] = output_name
        self._graph.output.append(helper.make_tensor_value_info(output_name, TensorProto.FLOAT, ["n", 1]))
        model = helper.make_model(
            self._graph,
            opset_imports=[helper.make_opsetid("", _OPSET)],
            ir_version=_IR_VERSION,
            producer_name="onnx2mesh",
        )
        helper.set_model_props(model, {BOUNDS_KEY: " ".join(map(repr, self._frame.box.bounds))})
        with replacing(path) as temporary:
            temporary.write_bytes(model.SerializeToString())
