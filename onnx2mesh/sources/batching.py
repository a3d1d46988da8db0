"""Makes a model that was exported for a single point take many, where that is shown to change no value."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import onnx
from onnx import numpy_helper

from ..base.arrays import Array
from ..base.box import Box
from ..frontend import Model
from ..frontend.interface import Interface
from ..frontend.reading import subgraphs
from ..frontend.runtime import in_onnxruntime

_TRIAL_POINTS = 13  # a prime that is no usual width
# These keep a tensor's shape, and yet may mix values along the batch. Only values that differ can show it.
_ALONG_AN_AXIS = ("Softmax", "Hardmax", "CumSum", "TopK", "Normalization", "LRN", "Conv", "Pool", "Gather", "Attention")


def with_open_batch(model: Model, interface: Interface, box: Box) -> tuple[Model, Interface]:
    """The model as it is, unless some axis of its input can safely be the batch."""
    for axis in reversed(range(len(interface.shape))):
        if axis != interface.axis:
            shape = (*interface.shape[:axis], "batch", *interface.shape[axis + 1 :])
            opened, batched = _opened(model.proto, axis), replace(interface, shape=shape, batched=True)
            with suppress(Exception):  # onnxruntime's errors have no base class of their own
                if _keeps_points_apart(model.proto, interface, opened, batched, box.spread(_TRIAL_POINTS)):
                    return Model(opened, model.name), batched
    return model, interface


def _opened(proto: onnx.ModelProto, axis: int) -> onnx.ModelProto:
    """Tracing writes the batch's size of 1 into the inputs, and into each Reshape."""
    opened = onnx.ModelProto()
    opened.CopyFrom(proto)
    graph = opened.graph
    for info in graph.input:
        if axis < len(dimensions := info.type.tensor_type.shape.dim):
            dimensions[axis].dim_param = "batch"
    constants = {tensor.name: tensor for tensor in graph.initializer}
    for number, node in enumerate(graph.node):
        if node.op_type != "Reshape" or len(node.input) < 2 or node.input[1] not in constants:
            continue
        sizes = np.array(numpy_helper.to_array(constants[node.input[1]])).ravel()
        if axis < len(sizes) and sizes[axis] == 1:
            sizes[axis] = 0 if -1 in sizes else -1  # 0 copies the input's size
            node.input[1] = f"onnx2mesh/open_shape_{number}"
            graph.initializer.append(numpy_helper.from_array(sizes, node.input[1]))
            del node.attribute[:]  # allowzero
    return opened


def _keeps_points_apart(
    proto: onnx.ModelProto, single: Interface, opened: onnx.ModelProto, batched: Interface, points: Array
) -> bool:
    """Whether every tensor that depends on the point is, for a batch, just those of its points side by side.

    The output alone would not show it: a maximum over the whole batch may matter only in a corner of the box.
    """
    varying, nodes = {port.name for port in single.points}, []
    for node in proto.graph.node:
        if subgraphs(node):
            return False
        if varying.intersection(node.input) and node.op_type not in ("Shape", "Size"):
            varying.update(node.output)
            nodes.append(node)
    names = sorted(varying - {""})
    alone = _all_tensors(proto, single, names, list(points[:, None]))
    (together,) = _all_tensors(opened, batched, names, [points])
    for name in names:
        if not isinstance(together[name], list) and not _is_stack_of([each[name] for each in alone], together[name]):
            return False
    return not any(
        np.array_equal(alone[0][name], alone[-1][name]) and np.array_equal(alone[1][name], alone[-2][name])
        for node in nodes
        if any(word in node.op_type for word in _ALONG_AN_AXIS)
        for name in varying.intersection(node.input[:1])
    )


def _all_tensors(
    proto: onnx.ModelProto, interface: Interface, names: list[str], batches: list[Array]
) -> list[dict[str, Any]]:
    exposed = onnx.ModelProto()
    exposed.CopyFrom(proto)
    del exposed.graph.output[:]
    exposed.graph.output.extend(onnx.ValueInfoProto(name=name) for name in names)
    run = in_onnxruntime(exposed)
    return [dict(zip(names, run(interface.feed(points, len(points))))) for points in batches]


def _is_stack_of(parts: list[Array], whole: Array) -> bool:
    axes = [axis for axis, size in enumerate(whole.shape) if size != parts[0].shape[axis]]
    if len(axes) != 1 or (stack := np.concatenate(parts, axes[0]).astype(float)).shape != whole.shape:
        return False
    rounding = max(1e-4, 8 * np.finfo(whole.dtype).eps) if whole.dtype.kind == "f" else 0
    return bool(np.allclose(stack, whole, 0, rounding * np.abs(stack[np.isfinite(stack)]).max(initial=0), True))
