"""Operators that only move elements. The runtime moves the indices, so every opset's spelling holds."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import onnx

from ..algebra import Algebra
from ..constants import run_node
from ..node import Node, Unsupported
from ..tensor import BLOCKED, Tensor, compacted, constant, pooled

# Indices travel as floats, which every opset accepts, and shifted so that 0 can mean "filled in".
_SHIFT = 1 - BLOCKED


def _move(node: Node, data: list[int], fill: Any = None) -> list[Any]:
    tensors = pooled([node.inputs[at] for at in data] + ([] if fill is None else [fill]))
    inputs = [value if at in data or value is None else constant(value) for at, value in enumerate(node.inputs)]
    for at, tensor in zip(data, tensors):
        inputs[at] = tensor.index + float(_SHIFT)

    def moved(result: Any) -> Any:
        if isinstance(result, list):
            return [moved(part) for part in result]
        index = result.astype(np.int32) - _SHIFT
        if fill is not None:
            index = np.where(result == 0, tensors[-1].index.item(), index)
        return compacted(replace(tensors[0], index=np.asarray(index)))

    return moved(run_node(node, inputs))


def pad(do: Algebra, node: Node) -> list[Any]:
    fill = node.argument(2, "value", 0.0)
    bare = onnx.NodeProto()
    bare.CopyFrom(node.proto)
    del bare.attribute[:]
    bare.attribute.extend(attribute for attribute in node.proto.attribute if attribute.name != "value")
    inputs = [None if at == 2 else value for at, value in enumerate(node.inputs)]
    return _move(replace(node, proto=bare, inputs=inputs), [0], fill if isinstance(fill, Tensor) else np.asarray(fill))


def scatter(do: Algebra, node: Node) -> list[Any]:
    if node.attribute("reduction", "none") != "none":
        raise Unsupported("has a reduction, which is not supported")
    return _move(node, [0, 2])


def _from_sequence(do: Algebra, node: Node) -> Any:
    parts, axis = node.inputs[0], node.attribute("axis")
    if not any(isinstance(part, Tensor) for part in parts):
        return (np.stack if node.attribute("new_axis", 0) else np.concatenate)(parts, axis)
    if node.attribute("new_axis", 0):
        parts = [Tensor.of(part).moved(lambda index: np.expand_dims(index, axis)) for part in parts]
    return do.joined(parts, axis)


def _insert(do: Algebra, node: Node) -> list[Any]:
    parts = list(node.inputs[0])
    parts.insert(constant(node.input(2, len(parts))).item(), node.inputs[1])
    return [parts]


_ONE_INPUT = (
    "ArrayFeatureExtractor Compress DepthToSpace Expand Flatten Gather GatherElements GatherND Reshape Slice "
    "SpaceToDepth Split SplitToSequence Squeeze Tile Transpose Unsqueeze"
)

RULES = {
    **dict.fromkeys(_ONE_INPUT.split(), lambda do, node: _move(node, [0])),
    **dict.fromkeys(("Scatter", "ScatterElements", "ScatterND"), scatter),
    "Concat": lambda do, node: _move(node, list(range(len(node.inputs)))),
    "Pad": pad,
}

# These treat constants and tensors alike.
STRUCTURAL_RULES = {
    "ConcatFromSequence": _from_sequence,
    "Identity": lambda do, node: [node.inputs[0]],
    "SequenceAt": lambda do, node: node.inputs[0][constant(node.inputs[1]).item()],
    "SequenceConstruct": lambda do, node: [list(node.inputs)],
    "SequenceEmpty": lambda do, node: [[]],
    "SequenceInsert": _insert,
    "SequenceLength": lambda do, node: np.array(len(node.inputs[0]), np.int64),
    "Shape": lambda do, node: np.array(node.inputs[0].shape[node.attribute("start") : node.attribute("end")], np.int64),
    "Size": lambda do, node: np.array(np.prod(node.inputs[0].shape), np.int64),
}
