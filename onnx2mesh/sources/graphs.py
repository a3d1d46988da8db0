"""Cuts an ONNX graph down to the work that has to be done for each batch of points."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import onnx
from onnx import numpy_helper

from ..frontend import Model
from ..frontend.interface import Interface
from ..frontend.reading import all_nodes
from ..frontend.runtime import in_onnxruntime, model_of

_RANDOM = ("Random", "Bernoulli", "Multinomial")


def names_read(nodes: Iterable[onnx.NodeProto]) -> set[str]:
    return {name for node in all_nodes(nodes) for name in node.input if name}


def part_of(model: Model, nodes: list[onnx.NodeProto], inputs: set[str], outputs: Iterable[str]) -> onnx.ModelProto:
    """A model of these nodes alone, with the weights that they read."""
    source, read = model.proto.graph, names_read(nodes) - inputs
    graph = onnx.GraphProto(name="field", node=nodes, output=[onnx.ValueInfoProto(name=name) for name in outputs])
    graph.input.extend(info for info in source.input if info.name in inputs)
    graph.initializer.extend(tensor for tensor in source.initializer if tensor.name in read)
    graph.sparse_initializer.extend(tensor for tensor in source.sparse_initializer if tensor.values.name in read)
    return model_of(graph, model.opsets)


def needed_part(model: Model, interface: Interface) -> Model:
    inputs = {port.name for port in (*interface.points, *interface.bound)}
    return Model(part_of(model, interface.nodes, inputs, [interface.output]), model.name)


def with_constants_folded(model: Model, interface: Interface) -> tuple[Model, Interface]:
    """Runs the nodes that do not depend on the point once, in onnxruntime, and makes weights of their results.

    That takes a code through its encoder once. It also unpacks quantised weights, which onnxruntime would otherwise
    fuse into products that round their other operand too.
    """
    bound = {port: array for port, array in interface.bound.items() if port in (interface.view, *interface.repeated)}
    feed = {port.name: np.array(array, port.dtype) for port, array in interface.bound.items() if port not in bound}
    inputs = {port.name for port in (*interface.points, *bound)}
    varying, kept, constant = set(inputs), list[onnx.NodeProto](), list[onnx.NodeProto]()
    for node in interface.nodes:
        if varying & names_read([node]) or node.op_type.startswith(_RANDOM):
            varying.update(node.output)
        (kept if varying.intersection(node.output) else constant).append(node)
    results = dict(feed)
    if wanted := sorted(names_read(kept) & {name for node in constant for name in node.output}):
        results.update(zip(wanted, in_onnxruntime(part_of(model, constant, set(feed), wanted))(feed)))
    proto = part_of(model, kept, inputs | set(feed), [interface.output])
    for info in [info for info in proto.graph.input if info.name in feed]:
        proto.graph.input.remove(info)
    proto.graph.initializer.extend(numpy_helper.from_array(results[name], name) for name in sorted(results))
    return Model(proto, model.name), replace(interface, nodes=kept, bound=bound)
