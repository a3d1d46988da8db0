"""Walks a graph, with numbers in place of the values that depend on the point."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import onnx

from ..base.errors import Error
from ..cpu import native
from ..frontend import Model
from ..frontend.constants import run_node
from ..frontend.interface import AmbiguousAxes, Interface
from ..frontend.node import Node
from ..frontend.reading import graph_weights
from .recorder import OTHER, NoTape, Recorder, Traced, require_room
from .rules import RULES
from .tables import LOOK_UPS, integer_result

# These move the elements of their first input, and Concat those of all.
_MOVING = {
    "Concat",
    "Expand",
    "Flatten",
    "Gather",
    "Reshape",
    "Slice",
    "Split",
    "Squeeze",
    "Tile",
    "Transpose",
    "Unsqueeze",
}
_MOST_STORED = 2**25  # recording copies the weights and tables, in float64
_TRACED_POINTS = 2  # the second shows whether points are mixed


def record(model: Model, interface: Interface) -> native.Tape:
    """For a graph in float32 whose constants are folded. The tape gives the chosen channels."""
    stored = sum(math.prod(tensor.dims) for tensor in model.proto.graph.initializer)
    if interface.points[0].dtype != np.float32 or stored > _MOST_STORED:
        raise NoTape
    for count in (_TRACED_POINTS, _TRACED_POINTS + 1):
        try:
            with np.errstate(all="ignore"):
                return _record(model, interface, count)
        except AmbiguousAxes:
            continue
        except (Error, ValueError, LookupError, TypeError, AttributeError):  # a use of an operator that no rule expects
            break
    raise NoTape


def _record(model: Model, interface: Interface, count: int) -> native.Tape:
    recorder = Recorder()
    rows = np.full((math.prod(interface.batch_shape(count)), 3), OTHER)
    rows[0] = 0, 1, 2
    rows = interface.with_packed(rows, None if interface.packed is None else recorder.numbers(interface.packed))
    values: dict[str, Any] = graph_weights(model.proto.graph)
    for port, array in interface.arranged(rows, count).items():
        values[port.name] = Traced(array) if port in interface.points else array
    _walk(recorder, interface.nodes, values, model.opsets)
    return recorder.finish(interface.by_point(values[interface.output].numbers, count)[0])


def _walk(recorder: Recorder, nodes: Iterable[onnx.NodeProto], values: dict[str, Any], opsets: dict[str, int]) -> None:
    def call(graph: onnx.GraphProto, arguments: list[Any]) -> list[Any]:
        scope = values | graph_weights(graph) | {given.name: value for given, value in zip(graph.input, arguments)}
        _walk(recorder, graph.node, scope, opsets)
        return [scope[output.name] for output in graph.output]

    for position, proto in enumerate(nodes):
        node = Node(proto, [values[name] if name else None for name in proto.input], opsets, position)
        # PyTorch writes these two for as little as a `hstack`.
        if node.operator == "If" and isinstance(node.inputs[0], np.ndarray):
            results = call(node.attribute("then_branch" if node.inputs[0] else "else_branch"), [])
        elif node.operator == "SequenceMap" and len(node.inputs) == 1:
            results = [list(column) for column in zip(*(call(node.attribute("body"), [x]) for x in node.inputs[0]))]
        else:
            results = _results(recorder, node)
        values.update(zip(proto.output, results))


def _results(recorder: Recorder, node: Node) -> list[Any]:
    if node.operator == "Identity":
        return node.inputs
    if node.operator == "SequenceConstruct":
        return [node.inputs]
    if node.operator == "SequenceAt":
        return [node.inputs[0][node.inputs[1].item()]]
    if node.operator == "Shape":
        return [np.array(node.inputs[0].shape[node.attribute("start") : node.attribute("end")], np.int64)]
    if node.operator.startswith(("Random", "Bernoulli", "Multinomial")):
        raise NoTape
    traced = [value for value in node.inputs if isinstance(value, Traced)]
    if not traced:
        return run_node(node, node.inputs)
    if node.operator in LOOK_UPS and isinstance(node.inputs[1], Traced):
        return [LOOK_UPS[node.operator](recorder, node)]
    if node.operator in _MOVING:
        return _moved(recorder, node, traced)
    is_choice_of_integers = node.operator == "Where" and any(_has_integers(value) for value in node.inputs[1:])
    if is_choice_of_integers or any(value.kind != "real" for value in traced):
        return [integer_result(recorder, node)]
    if node.operator not in RULES:
        raise NoTape
    return [RULES[node.operator](recorder, node)]


def _has_integers(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iu"


def _moved(recorder: Recorder, node: Node, traced: list[Traced]) -> list[Traced]:
    """The runtime moves the numbers, so every opset's spelling holds. All of them accept floats."""
    count = len(node.inputs) if node.operator == "Concat" else 1
    if any(isinstance(value, Traced) for value in node.inputs[count:]):
        raise NoTape
    numbers = [recorder.numbers(value).astype(float) for value in node.inputs[:count]]
    results = run_node(node, numbers + node.inputs[count:])
    require_room(sum(result.size for result in results))
    kind = "hash" if any(value.kind == "hash" for value in traced) else traced[0].kind
    return [Traced(result.astype(int), kind) for result in results]
