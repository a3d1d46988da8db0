"""Guesses at a model that takes many points, from one that was exported for a single point."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import onnx
from onnx import numpy_helper

from .interface import Interface


def with_open_batch(proto: onnx.ModelProto, reading: Interface) -> Iterator[tuple[onnx.ModelProto, Interface]]:
    """One for each axis that may be the batch. The caller must check that it still computes the same."""
    for axis in reversed(range(len(reading.shape))):
        if axis == reading.axis:
            continue
        wide = onnx.ModelProto()
        wide.CopyFrom(proto)
        for info in wide.graph.input:
            if axis < len(sizes := info.type.tensor_type.shape.dim):
                sizes[axis].dim_param = "batch"
        _open_reshapes(wide.graph, axis)
        yield wide, replace(reading, shape=(*reading.shape[:axis], "batch", *reading.shape[axis + 1 :]), batched=True)


def _open_reshapes(graph: onnx.GraphProto, axis: int) -> None:
    """Tracing writes the batch's size of 1 into each Reshape."""
    constants = {tensor.name: tensor for tensor in graph.initializer}
    constants |= {node.output[0]: node.attribute[0].t for node in graph.node if node.op_type == "Constant"}
    for number, node in enumerate(graph.node):
        if node.op_type != "Reshape" or len(node.input) < 2 or node.input[0] in constants:
            continue
        if (tensor := constants.get(node.input[1])) is None or tensor.data_type != onnx.TensorProto.INT64:
            continue
        sizes = np.array(numpy_helper.to_array(tensor)).ravel()
        if axis < len(sizes) and sizes[axis] == 1:
            sizes[axis] = 0 if -1 in sizes else -1  # 0 copies the input's size
            node.input[1] = f"onnx2mesh/open_shape_{number}"
            graph.initializer.append(numpy_helper.from_array(sizes, node.input[1]))
            del node.attribute[:]  # allowzero
