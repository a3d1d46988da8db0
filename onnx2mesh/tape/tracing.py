"""Walks a graph, with numbers in place of the values that depend on the point."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..base.errors import Error
from ..cpu import native
from ..frontend import Model
from ..frontend.constants import run_node
from ..frontend.interface import AmbiguousAxes, Interface
from ..frontend.node import Node
from .recorder import OTHER, NoTape, Recorder, Traced, require_room
from .rules import RULES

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
_TRACED_POINTS = 2  # the second shows whether points are mixed


def record(model: Model, interface: Interface) -> native.Tape:
    """For a graph in float32 whose constants are folded. The tape gives the chosen channels."""
    if interface.points[0].dtype != np.float32:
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
    values: dict[str, Any] = dict(model.weights)
    for port, array in interface.arranged(rows, count).items():
        values[port.name] = Traced(array) if port in interface.points else array
    for position, proto in enumerate(interface.nodes):
        node = Node(proto, [values[name] if name else None for name in proto.input], model.opsets, position)
        values.update(zip(proto.output, _results(recorder, node)))
    return recorder.finish(interface.by_point(values[interface.output].numbers, count)[0])


def _results(recorder: Recorder, node: Node) -> list[Any]:
    if node.operator == "Identity":
        return node.inputs
    if node.operator == "Shape":
        return [np.array(node.inputs[0].shape[node.attribute("start") : node.attribute("end")], np.int64)]
    if node.operator.startswith(("Random", "Bernoulli", "Multinomial")):
        raise NoTape
    if not any(isinstance(value, Traced) for value in node.inputs):
        return run_node(node, node.inputs)
    if node.operator in RULES:
        return [RULES[node.operator](recorder, node)]
    moved = len(node.inputs) if node.operator == "Concat" else 1
    if node.operator not in _MOVING or any(isinstance(value, Traced) for value in node.inputs[moved:]):
        raise NoTape
    # The runtime moves the numbers, so every opset's spelling holds. All of them accept floats.
    results = run_node(
        node, [recorder.numbers(value).astype(float) for value in node.inputs[:moved]] + node.inputs[moved:]
    )
    require_room(sum(result.size for result in results))
    return [Traced(result.astype(int)) for result in results]
