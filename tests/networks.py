"""Small ONNX models, built by hand."""

from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper

MODELS = Path(__file__).parents[1] / "models"


class Graph:
    """`g.Relu(g.MatMul("points", weights))`: operators are methods, and arrays become initializers."""

    def __init__(self, opset=17, dtype="f4", **inputs):
        self.opset, self.dtype, self.graph = opset, np.dtype(dtype), onnx.GraphProto(name="test")
        self.kind = helper.np_dtype_to_tensor_dtype(self.dtype)
        for name, shape in (inputs or {"points": ["n", 3]}).items():
            self.graph.input.append(helper.make_tensor_value_info(name, self.kind, shape))

    def constant(self, value):
        array = np.asarray(value)
        name = f"w{len(self.graph.initializer)}"
        self.graph.initializer.append(
            numpy_helper.from_array(array.astype(self.dtype) if array.dtype.kind == "f" else array, name)
        )
        return name

    def __getattr__(self, operator):
        def add(*inputs, outputs=1, **attributes):
            names = [value if isinstance(value, str) else self.constant(value) for value in inputs]
            results = [f"{operator.lower()}_{len(self.graph.node)}_{index}" for index in range(outputs)]
            self.graph.node.append(helper.make_node(operator, names, results, **attributes))
            return results[0] if outputs == 1 else results

        return add

    def dense(self, value, weights, bias):
        return self.Gemm(value, np.asarray(weights, float), np.asarray(bias, float))

    def model(self, *outputs):
        graph = onnx.GraphProto()
        graph.CopyFrom(self.graph)
        graph.output.extend(helper.make_tensor_value_info(name, self.kind, None) for name in outputs)
        opsets = [
            helper.make_opsetid("", self.opset),
            helper.make_opsetid("ai.onnx.ml", 1),
            helper.make_opsetid("custom", 1),
        ]
        return helper.make_model(graph, opset_imports=opsets, ir_version=10)


def run(model, **feed):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
    return session.run(None, feed)[0]


def mlp(layers, dtype="f4"):
    g, value = Graph(dtype=dtype), "points"
    for index, (weights, bias) in enumerate(layers):
        value = g.dense(g.Relu(value) if index else value, weights, bias)
    return g.model(value)


def evaluate(layers, points):
    for index, (weights, bias) in enumerate(layers):
        points = (np.maximum(points, 0) if index else points) @ weights + bias
    return points[:, 0]


def blob(depth=3, width=16, seed=0):
    """The layers of a random network whose solid is a lumpy ball well inside the box."""
    rng = np.random.default_rng(seed)
    sizes = [3, *[width] * depth]
    layers = [(rng.normal(size=(a, b)) * (2 / b) ** 0.5, rng.normal(size=b) * 0.03) for a, b in zip(sizes, sizes[1:])]
    layers.append((np.ones((width, 1)), np.zeros(1)))
    directions = rng.normal(size=(2000, 3))
    layers[-1][1][0] = -evaluate(layers, 0.8 * directions / np.linalg.norm(directions, axis=1)[:, None]).min()
    return [(weights.astype("f4").astype(float), bias.astype("f4").astype(float)) for weights, bias in layers]


def box_field(g, low, high):
    low, high = np.array(low, float), np.array(high, float)
    return g.ReduceMax(g.Sub(g.Abs(g.Sub("points", (low + high) / 2)), (high - low) / 2), axes=[1])


def boxes(*corners):
    """The union of boxes, each (low, high); a number stands for three alike."""
    g = Graph()
    return g.model(g.Min(*(box_field(g, np.broadcast_to(low, 3), np.broadcast_to(high, 3)) for low, high in corners)))


def diamond_field(g, radius=0.5, center=(0.0, 0.0, 0.0), points="points"):
    return g.dense(g.Abs(g.Sub(points, np.array(center, float))), np.ones((3, 1)), [-radius])


def diamond(radius=0.5):
    """An octahedron of volume 4/3 r^3."""
    g = Graph()
    return g.model(diamond_field(g, radius))


def code_diamond():
    """An octahedron whose radius is the input `code`."""
    g = Graph(points=["n", 3], code=[1, 1])
    return g.model(g.Sub(diamond_field(g, 0.0), "code"))


def smooth_ball(radius=0.5):
    g = Graph(opset=13)
    return g.model(g.Sub(g.ReduceL2("points", axes=[1]), np.array([radius])))
