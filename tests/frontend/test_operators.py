"""Each operator rule against onnxruntime."""

import re
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from onnx import TensorProto, helper

import onnx2mesh
from onnx2mesh.frontend.rules import fused
from onnx2mesh.frontend.walker import RULES, STRUCTURAL_RULES

from ..networks import Graph, run

RUNS_EMPTY_SUMS = [int(part) for part in onnxruntime.__version__.split(".")[:2]] >= [1, 24]
I = lambda *values: np.array(values, np.int64)  # noqa: E731, E741
F = lambda value: np.array(value, float)  # noqa: E731


def R(*shape):
    return np.random.default_rng(len(shape) + sum(shape)).normal(size=shape)


def rows(g, x):
    return g.Reshape(x, I(-1, 24))


def graph_of(nodes, inputs, outputs):
    return helper.make_graph(
        nodes,
        "body",
        [helper.make_tensor_value_info(n, t, None if t == TensorProto.FLOAT else []) for n, t in inputs],
        [helper.make_tensor_value_info(n, t, None) for n, t in outputs],
    )


def branch(operator, x):
    return graph_of([helper.make_node(operator, [x], [operator])], [], [(operator, TensorProto.FLOAT)])


def loop(g, x):
    nodes = [
        helper.make_node("Sub", ["h", g.constant(F(0.3))], ["d"]),
        helper.make_node("Abs", ["d"], ["next"]),
        helper.make_node("Identity", ["go"], ["again"]),
    ]
    inputs = [("turn", TensorProto.INT64), ("go", TensorProto.BOOL), ("h", TensorProto.FLOAT)]
    return g.Loop(
        np.array(3),
        np.array(True),
        x,
        body=graph_of(nodes, inputs, [("again", TensorProto.BOOL), ("next", TensorProto.FLOAT)]),
    )


# Each takes a tensor of shape [n, 2, 3, 4]. A number in a name is the opset.
CASES = {
    "gemm": lambda g, x: g.Gemm(rows(g, x), R(5, 24), R(5), transB=1, alpha=0.7, beta=-1.3),
    "gemm constant first": lambda g, x: g.Transpose(g.Gemm(R(24, 5), rows(g, x), transA=1, transB=1)),
    "gemm varying bias": lambda g, x: g.Gemm(rows(g, x), R(24, 24), g.Relu(rows(g, x))),
    "matmul batched": lambda g, x: g.MatMul(x, R(2, 4, 5)),
    "matmul constant first": lambda g, x: g.MatMul(R(5, 3), x),
    "matmul vectors": lambda g, x: g.MatMul(R(2), g.MatMul(x, R(4))),
    "einsum": lambda g, x: g.Einsum(x, R(5, 2, 4), equation="nabc,dac->ndba"),
    "einsum ellipsis": lambda g, x: g.Einsum(R(4, 5), x, equation="cd,...c"),
    "einsum diagonal": lambda g, x: g.Einsum(g.MatMul(x, R(4, 3)), equation="nabb->na"),
    "einsum three": lambda g, x: g.Einsum(R(2, 5), x, R(4), equation="ad,nabc,c->nbd"),
    "conv": lambda g, x: g.Conv(x, R(3, 2, 2, 3), R(3), pads=[1, 0, 0, 2], strides=[2, 1]),
    "conv groups": lambda g, x: g.Conv(x, R(4, 1, 2, 2), group=2, dilations=[1, 2]),
    "conv same lower": lambda g, x: g.Conv(x, R(1, 2, 2, 3), auto_pad="SAME_LOWER", strides=[1, 2]),
    "arithmetic": lambda g, x: g.Div(g.Sub(R(3, 1), g.Mul(R(4), g.Neg(g.Add(x, g.Relu(x))))), R(2, 1, 1)),
    "sum mean": lambda g, x: g.Mean(g.Sum(x, R(4), g.Abs(x)), x, g.Relu(x)),
    "pow": lambda g, x: g.Pow(x, F(1)),
    "reduce sum 11": lambda g, x: g.ReduceSum(x, axes=[1, -1], keepdims=0),
    "reduce sum 13": lambda g, x: g.ReduceSum(g.ReduceSum(x, noop_with_empty_axes=1) if RUNS_EMPTY_SUMS else x, I(2)),
    "reduce mean 18": lambda g, x: g.ReduceMean(x, I(-2, 1)),
    "reduce l1": lambda g, x: g.ReduceL1(x, axes=[3]),
    "average pool": lambda g, x: g.AveragePool(x, kernel_shape=[2, 3], pads=[1, 1, 0, 1]),
    "average pool 19": lambda g, x: g.AveragePool(
        x, kernel_shape=[3, 3], pads=[1, 1, 1, 1], strides=[2, 2], ceil_mode=1, count_include_pad=1
    ),
    "global pools": lambda g, x: g.Add(g.GlobalAveragePool(x), g.GlobalMaxPool(x)),
    "batch norm 7": lambda g, x: g.BatchNormalization(x, R(2), R(2) + 1, R(2) - 1, R(2) ** 2, epsilon=0.01),
    "batch norm 15": lambda g, x: g.BatchNormalization(g.Relu(x), R(2), R(2), R(2), R(2) ** 2),
    "scaler": lambda g, x: g.Scaler(rows(g, x), offset=R(24), scale=[0.3] * 24, domain="ai.onnx.ml"),
    "linear regressor": lambda g, x: g.LinearRegressor(
        rows(g, x), coefficients=R(48), intercepts=R(2), targets=2, domain="ai.onnx.ml"
    ),
    "feature extractor": lambda g, x: g.ArrayFeatureExtractor(rows(g, x), I(3, 0), domain="ai.onnx.ml"),
    "pad 10": lambda g, x: g.Pad(x, pads=[0, 0, 1, 0, 0, 1, 0, 2], value=0.7),
    "pad 18": lambda g, x: g.Pad(x, I(1, -1), F(-0.4), I(3)),
    "pad reflect": lambda g, x: g.Pad(x, I(0, 0, 1, 2, 0, 0, 0, 1), mode="reflect"),
    "casts": lambda g, x: g.CastLike(g.Cast(x, to=TensorProto.DOUBLE), F(1)),
    "dropout 7": lambda g, x: g.Identity(g.Dropout(x, ratio=0.3)),
    "dropout 13": lambda g, x: g.Dropout(x, F(0.5), np.array(False), outputs=2)[0],
    "leaky": lambda g, x: g.LeakyRelu(g.Neg(g.LeakyRelu(x)), alpha=1.7),
    "prelu": lambda g, x: g.PRelu(x, R(3, 1)),
    "clip 7": lambda g, x: g.Clip(g.Clip(x, max=0.9), min=-0.2, max=0.5),
    "clip 13": lambda g, x: g.Clip(g.Clip(x, "", F(0.6)), F(-0.3), F(np.inf)),
    "hard sigmoid": lambda g, x: g.Add(g.HardSigmoid(x), g.HardSigmoid(x, alpha=0.9, beta=0.1)),
    "thresholds": lambda g, x: g.Add(g.ThresholdedRelu(x, alpha=0.0), g.Shrink(x, lambd=0.25, bias=0.25)),
    "max min": lambda g, x: g.Min(g.Max(x, R(4), g.Mul(x, F(0.2))), F([1, np.inf, 0.5, np.inf])),
    "reduce max 18": lambda g, x: g.ReduceMin(g.ReduceMax(x, I(2)), I(1, 3), keepdims=0),
    "max pool": lambda g, x: g.MaxPool(x, kernel_shape=[2, 3], pads=[1, 1, 0, 1], strides=[1, 2], ceil_mode=1),
    "max pool dilated": lambda g, x: g.MaxPool(x, kernel_shape=[2, 2], dilations=[1, 2]),
    "max pool same": lambda g, x: g.MaxPool(x, kernel_shape=[2, 2], auto_pad="SAME_UPPER"),
    "where leaky": lambda g, x: g.Where(g.GreaterOrEqual(x, F(0)), x, g.Mul(x, F(0.1))),
    "where abs": lambda g, x: g.Where(g.Not(g.Less(x, F(0))), x, g.Neg(x)),
    "where max": lambda g, x: g.Where(g.Greater(x, y := g.MatMul(g.Relu(x), R(4, 4))), x, y),
    "where clip": lambda g, x: g.Where(g.LessOrEqual(x, F(-0.3)), F(-0.3), g.Where(g.Greater(x, F(0.4)), F(0.4), x)),
    "where shifted": lambda g, x: g.Where(g.Greater(x, F(1)), g.Add(g.Mul(x, F(0.01)), F(0.99)), x),
    "where constant": lambda g, x: g.Where(R(3, 4) > 0, g.Relu(x), R(4)),
    "where not a number": lambda g, x: g.Where(g.IsNaN(x), F(0), g.Where(g.IsInf(x), F(1), x)),
    "masks": lambda g, x: g.Add(g.Mul(x, g.Cast(g.Greater(x, F(0)), to=TensorProto.FLOAT)), g.Mul(g.Sign(x), x)),
    "squeeze 11": lambda g, x: g.Squeeze(g.Unsqueeze(g.Transpose(x, perm=[0, 3, 1, 2]), axes=[1, -1]), axes=[1]),
    "squeeze 13": lambda g, x: g.Squeeze(g.Unsqueeze(x, I(2)), I(2)),
    "split 11": lambda g, x: g.Concat(*g.Split(x, axis=3, split=[1, 3], outputs=2)[::-1], axis=-1),
    "split 18": lambda g, x: g.Split(x, axis=2, num_outputs=2, outputs=2)[1],
    "slice 9": lambda g, x: g.Slice(x, starts=[1, 0], ends=[100, -1], axes=[2, 3]),
    "slice 13": lambda g, x: g.Slice(x, I(-1), I(-100), I(3), I(-2)),
    "gather": lambda g, x: g.Gather(x, np.array([[0, -1], [2, 2]]), axis=3),
    "expand tile": lambda g, x: g.Tile(g.Expand(g.ReduceMax(x, axes=[1]), I(1, 3, 1, 1)), I(1, 1, 2, 1)),
    "shape arithmetic": lambda g, x: g.Reshape(
        x, g.Concat(g.Shape(x, end=1), g.Div(g.Reshape(g.Size(x), I(1)), g.Shape(x, end=1)), axis=0)
    ),
    "depth and space": lambda g, x: g.SpaceToDepth(
        g.DepthToSpace(g.Reshape(x, I(-1, 4, 3, 2)), blocksize=2, mode="CRD"), blocksize=2
    ),
    "compress": lambda g, x: g.Compress(x, np.array([True, False, True]), axis=2),
    "gather nd": lambda g, x: g.Transpose(g.GatherND(g.Transpose(x), np.array([[3, 1], [0, 2]]))),
    "scatter nd": lambda g, x: g.Transpose(
        g.ScatterND(t := g.Transpose(x), np.array([[2]]), g.Relu(g.Gather(t, I(0))))
    ),
    "elements": lambda g, x: g.ScatterElements(
        x, at := g.Expand(I(2), g.Mul(g.Shape(x), I(1, 1, 1, 1))), g.GatherElements(g.Abs(x), at, axis=3), axis=3
    ),
    "scatter 9": lambda g, x: g.Scatter(x, g.Expand(I(1), g.Shape(part := g.ReduceMax(x, axes=[3]))), part, axis=3),
    "sequences": lambda g, x: g.ConcatFromSequence(
        g.SequenceInsert(g.SequenceConstruct(x), g.Relu(x), np.array(0)), axis=1, new_axis=1
    ),
    "sequence at": lambda g, x: g.SequenceAt(
        s := g.SplitToSequence(x, axis=2), g.Sub(g.SequenceLength(s), np.array(1))
    ),
    "sequence empty": lambda g, x: g.SequenceAt(g.SequenceInsert(g.SequenceEmpty(), x), np.array(0)),
    "if": lambda g, x: g.If(g.Greater(F(0), F(1)), then_branch=branch("Sin", x), else_branch=branch("Abs", x)),
    "loop": loop,
    "weight norm": lambda g, x: g.MatMul(x, g.Div(w := g.Erf(R(4, 4)), g.ReduceL2(w, axes=[0]))),
    "dequantized": lambda g, x: g.MatMul(
        x, g.DequantizeLinear((R(4, 3) * 40).astype("i1"), F([0.01, 0.02, 0.03]), np.array([1, 0, -2], "i1"))
    ),
    "unused smooth channel": lambda g, x: g.Slice(
        g.Concat(g.Sin(x), g.Sigmoid(x), g.Relu(x), axis=1), I(4), I(6), I(1)
    ),
}

# Each takes a tensor of shape [n, 2] and ends the model.
HEADS = {
    **{
        name: lambda g, x, name=name: getattr(g, name)(x)
        for name in ("Tanh", "Sigmoid", "Softplus", "Softsign", "Exp", "Atan")
    },
    "scaled": lambda g, x: g.Sub(F(0.3), g.Mul(g.Tanh(g.Sigmoid(x)), F(2))),
    "pooled": lambda g, x: g.ReduceMax(g.Neg(g.Sigmoid(x)), axes=[1]),
    "clamped": lambda g, x: g.Relu(g.Clip(g.Tanh(x), F(-0.1), F(1.5))),
    "softmax": lambda g, x: g.Softmax(x),
}


def assert_lowers(model, **binding):
    points = np.random.default_rng(0).uniform(-1, 1, (64, 3)).astype("f4")
    expected = run(model, points=points).reshape(64, -1)[:, binding.get("channel", 0)]
    assert np.ptp(expected) > 0
    np.testing.assert_allclose(onnx2mesh.load(model, **binding)(points), expected, atol=2e-5 * np.abs(expected).max())


def case_model(name):
    g = Graph(opset=int((re.findall(r" (\d+)$", name) or [17])[0]))
    flat = g.Flatten(CASES[name](g, g.Reshape(g.dense("points", R(3, 24), R(24) * 0.3), I(-1, 2, 3, 4))))
    width = run(g.model(flat), points=np.zeros((2, 3), "f4")).shape[1]
    return g.model(g.MatMul(flat, R(width, 1)))


def head_model(name):
    g = Graph()
    return g.model(HEADS[name](g, g.dense(g.Relu(g.dense("points", R(3, 8), R(8))), R(8, 2) * 0.3, R(2) * 0.1)))


@pytest.mark.parametrize("name", CASES)
def test_rule_matches_onnxruntime(name):
    assert_lowers(case_model(name))


@pytest.mark.parametrize("name", HEADS)
def test_head_moves_into_the_level(name):
    model = head_model(name)
    assert_lowers(model, channel=0)
    values = run(model, points=np.random.default_rng(0).uniform(-1, 1, (200, 3)).astype("f4"))[:, 0]
    level = float(values.min() + values.max()) / 2
    mesh = onnx2mesh.extract(model, channel=0, level=level)
    np.testing.assert_allclose(run(model, points=mesh.vertices.astype("f4"))[:, 0], level, atol=1e-5)


def test_every_rule_is_tested_and_documented():
    models = [*map(case_model, CASES), *map(head_model, HEADS)]
    rules = {*RULES, *STRUCTURAL_RULES} - fused.RULES.keys()  # those are in test_saved_forms.py
    assert not rules - {node.op_type for model in models for node in model.graph.node}
    assert not rules - set(re.findall(r"\w+", (Path(__file__).parents[2] / "docs/operators.md").read_text()))


STEPS = [
    lambda g, a, b, rng: g.dense(a, rng.normal(size=(6, 6)) / 2, rng.normal(size=6)),
    lambda g, a, b, rng: g.Relu(a),
    lambda g, a, b, rng: g.Abs(a),
    lambda g, a, b, rng: g.PRelu(a, rng.normal(size=6)),
    lambda g, a, b, rng: g.Clip(a, F(-rng.random()), F(rng.random())),
    lambda g, a, b, rng: g.Add(a, b),
    lambda g, a, b, rng: g.Sub(a, g.Mul(b, rng.normal(size=6))),
    lambda g, a, b, rng: g.Div(a, 1 + rng.random(6)),
    lambda g, a, b, rng: g.Max(a, b),
    lambda g, a, b, rng: g.Min(a, b, rng.normal(size=6) + 1),
    lambda g, a, b, rng: g.Where(g.Less(a, b), a, b),
    lambda g, a, b, rng: g.Gather(g.Concat(a, b, axis=1), rng.integers(12, size=6), axis=1),
    lambda g, a, b, rng: g.Add(a, g.ReduceMax(b, axes=[1])),
    lambda g, a, b, rng: g.Flatten(g.Transpose(g.Reshape(a, I(-1, 2, 3)), perm=[0, 2, 1])),
    lambda g, a, b, rng: g.BatchNormalization(a, *rng.normal(size=(3, 6)), 0.5 + rng.random(6)),
]


@settings(max_examples=80)
@given(st.integers(0, 2**31), st.lists(st.sampled_from(STEPS), min_size=1, max_size=12))
def test_random_graphs_match_onnxruntime(seed, steps):
    g, rng = Graph(), np.random.default_rng(seed)
    values = [g.dense("points", rng.normal(size=(3, 6)), rng.normal(size=6))]
    for step in steps:
        values.append(step(g, values[-1], values[rng.integers(len(values))], rng))
    assert_lowers(g.model(g.MatMul(g.Add(values[-1], values[0]), rng.normal(size=(6, 1)))))


def test_sums_that_float64_would_round_are_kept_exact():
    """Adding 2^-70 to a bias of 0.25 would lose it, so the sum gets a layer of its own."""
    g = Graph(dtype="f8")
    value = g.Sub(g.Add(g.dense("points", [[1], [0], [0]], [-0.25]), F([2.0**-70])), F([2.0**-70]))
    assert (onnx2mesh.extract(g.model(value)).vertices[:, 0] == 0.25).all()
    assert len(str(onnx2mesh.load(g.model(value))).splitlines()) == 2


def test_a_wrong_rule_is_caught_before_marching(monkeypatch):
    monkeypatch.setitem(RULES, "LeakyRelu", RULES["Relu"])
    with pytest.raises(onnx2mesh.ModelError, match="differs from the model"):
        onnx2mesh.extract(case_model("leaky"))


def test_nodes_out_of_order_and_initializers_as_inputs():
    model = case_model("gemm")
    expected = onnx2mesh.load(model)(R(5, 3))
    nodes = [onnx.NodeProto.FromString(node.SerializeToString()) for node in model.graph.node]
    del model.graph.node[:]
    model.graph.node.extend(reversed(nodes))
    model.graph.input.extend(
        helper.make_tensor_value_info(t.name, t.data_type, t.dims) for t in model.graph.initializer
    )
    np.testing.assert_array_equal(onnx2mesh.load(model)(R(5, 3)), expected)
