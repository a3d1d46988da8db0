"""Tapes against onnxruntime, and their elementary functions against numpy in float64."""

import numpy as np
import onnxruntime
import pytest
from hypothesis import given
from hypothesis import strategies as st
from onnx import helper, numpy_helper

import onnx2mesh
from onnx2mesh.base.settings import Settings
from onnx2mesh.cpu import native
from onnx2mesh.frontend import read_model
from onnx2mesh.frontend.interface import interfaces
from onnx2mesh.sources import onnx_field
from onnx2mesh.tape import NoTape, record

from ..networks import Graph, smooth_ball

RNG = np.random.default_rng(0)
POINTS = RNG.uniform(-1, 1, (150, 3))


def tape_of(proto):
    model = read_model(proto)
    return record(model, interfaces(model, Settings.of({}), None)[0])


def assert_same_values(proto, shape=(-1, 3)):
    session = onnxruntime.InferenceSession(proto.SerializeToString(), providers=["CPUExecutionProvider"])
    truth = session.run(None, {"points": POINTS.astype("f4").reshape(shape)})[0].ravel()
    assert np.ptp(truth) > 1e-3
    np.testing.assert_allclose(tape_of(proto).run(POINTS).ravel(), truth, rtol=0, atol=2e-5 * np.abs(truth).max())


def weights(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def whole(*numbers):
    return np.array(numbers)


def in_pairs(g, x):
    return g.Reshape(x, whole(-1, 4, 2))


# Each takes and gives eight values for each point.
LAYERS = {
    **{
        name: lambda g, x, name=name: getattr(g, name)(x)
        for name in ("Abs", "Cos", "Erf", "Gelu", "Neg", "Relu", "Sigmoid", "Sin", "Softmax", "Softplus", "Tanh")
    },
    "gaussian": lambda g, x: g.Exp(g.Neg(g.Pow(x, np.array(2.0)))),
    "elu": lambda g, x: g.Elu(x, alpha=0.7),
    "gelu by tanh": lambda g, x: g.Gelu(x, approximate="tanh"),
    "leaky": lambda g, x: g.LeakyRelu(x, alpha=0.2),
    "steep leak": lambda g, x: g.PRelu(x, 2 * weights(8)),
    "clip": lambda g, x: g.Clip(x, np.array(-0.3), np.array(0.8)),
    "powers": lambda g, x: g.Pow(g.Tanh(x), np.arange(8.0)),
    "root": lambda g, x: g.Reciprocal(g.Sqrt(g.Add(g.Abs(x), np.array(1.0)))),
    "extremes": lambda g, x: g.Sum(g.Min(x, g.Sin(x), weights(8)), g.Max(x, g.Cos(x))),
    "choice": lambda g, x: g.Where(
        g.And(g.Greater(x, np.array(0.0)), g.Not(g.GreaterOrEqual(x, np.array(9e9)))), x, g.Sin(x)
    ),
    "mask": lambda g, x: g.Mul(x, g.Cast(g.Or(g.Less(x, np.array(0.0)), g.LessOrEqual(x, np.array(-1.0))), to=1)),
    "gemm": lambda g, x: g.Gemm(x, weights(8, 8), weights(8), alpha=0.3, beta=2.0, transB=1),
    "residual gemm": lambda g, x: g.Gemm(g.Relu(x), weights(8, 8), x, beta=0.5),
    "weights first": lambda g, x: g.Transpose(g.MatMul(weights(8, 8), g.Transpose(x))),
    "wide": lambda g, x: g.MatMul(g.Relu(g.MatMul(x, weights(8, 131) / 8)), weights(131, 8) / 4),
    "attention": lambda g, x: g.Flatten(
        g.MatMul(g.Softmax(g.MatMul(in_pairs(g, x), g.Transpose(in_pairs(g, x), perm=[0, 2, 1]))), in_pairs(g, x))
    ),
    "einsum": lambda g, x: g.Flatten(g.Einsum(in_pairs(g, x), weights(4, 2, 2), equation="nij,ijk->nik")),
    "layer norm": lambda g, x: g.LayerNormalization(x, weights(8), weights(8), epsilon=0.1),
    "batch norm": lambda g, x: g.BatchNormalization(x, weights(8), weights(8), weights(8), 1 + weights(8) ** 2),
    "shuffle": lambda g, x: g.Concat(
        g.Slice(x, whole(5), whole(8), whole(1)), g.Gather(x, whole(0, 0, 7, 2, 1), axis=1), axis=1
    ),
    "by its shape": lambda g, x: g.Reshape(g.Unsqueeze(g.Sin(x), whole(1)), g.Shape(x)),
    **{
        kind: lambda g, x, kind=kind: g.Sub(x, getattr(g, f"Reduce{kind}")(g.Tanh(x), whole(-1)))
        for kind in ("L1", "L2", "Max", "Mean", "Min", "Prod", "Sum", "SumSquare")
    },
}


def network(names):
    g = Graph(opset=20)
    first = x = g.Gemm("points", weights(3, 8), weights(8) / 4)
    for name in names:
        x = LAYERS[name](g, x)
    return g.model(g.MatMul(g.Add(x, g.Add(first, first)), weights(8, 1)))  # the first rows must outlive all the others


@pytest.mark.parametrize("level", native.simd_levels())
@pytest.mark.parametrize("name", LAYERS)
def test_each_operator(name, level, monkeypatch):
    monkeypatch.setenv("ONNX2MESH_SIMD", level)
    assert_same_values(network([name]))


@given(st.lists(st.sampled_from(sorted(LAYERS)), min_size=2, max_size=4))
def test_operators_in_any_order(names):
    assert_same_values(network(names))


@pytest.mark.parametrize("level", native.simd_levels())
def test_a_hash_grid(level, monkeypatch):
    monkeypatch.setenv("ONNX2MESH_SIMD", level)
    g = Graph(opset=20)
    cells = g.Cast(g.Floor(g.Mul("points", np.array(1000.3))), to=7)
    x, y, z = g.Split(g.Mul(g.Add(cells, whole(1)), whole(1, 2654435761, 805459861)), axis=1, num_outputs=3, outputs=3)
    entry = g.Mod(g.BitwiseXor(g.BitwiseXor(x, y), z), whole(4096))
    assert_same_values(g.model(g.MatMul(g.GatherND(weights(4096, 2), entry), weights(2))))


def test_a_table_of_indices_some_of_them_negative():
    g = Graph(opset=20)
    cell = g.Cast(g.Mul("points", np.array(4.9)), to=7)
    row = g.Clip(g.GatherND(RNG.integers(-9, 9, (5, 6, 7)), cell), np.array(-6))
    assert_same_values(g.model(g.MatMul(weights(4), g.Gather(weights(4, 9), row, axis=1))))


@pytest.mark.parametrize("padding", ["zeros", "border"])
@pytest.mark.parametrize("aligned", [0, 1])
@pytest.mark.parametrize("sizes", [(5, 7), (4, 5, 6)])
def test_a_grid_of_features_within_and_beyond_its_edges(sizes, aligned, padding):
    g, rank = Graph(opset=20), len(sizes)
    places = g.Reshape(g.MatMul("points", weights(2, 3, rank)), whole(2, -1, *[1] * (rank - 1), rank))
    features = g.GridSample(weights(2, 3, *sizes), places, align_corners=aligned, padding_mode=padding)
    assert_same_values(g.model(g.MatMul(weights(6), g.Reshape(features, whole(6, -1)))))


def test_a_branch_that_is_mapped_over_a_sequence():
    def subgraph(name, nodes, inputs=()):
        given = [helper.make_tensor_value_info(each, 1, None) for each in inputs]
        return helper.make_graph(nodes, name, given, [helper.make_tensor_value_info(nodes[-1].output[0], 1, None)])

    g = Graph(opset=20)
    branches = {
        name: subgraph(name, [helper.make_node(operator, ["item"], [name])])
        for name, operator in (("then_branch", "Sin"), ("else_branch", "Cos"))
    }
    body = subgraph("body", [helper.make_node("If", [g.constant(False)], ["chosen"], **branches)], ["item"])
    mapped = g.SequenceMap(g.SequenceConstruct("points", g.Relu("points")), body=body)
    assert_same_values(g.model(g.MatMul(g.SequenceAt(mapped, np.array(1)), weights(3))))


def test_points_in_a_third_dimension():
    g = Graph(points=[1, "n", 3])
    assert_same_values(g.model(g.MatMul(g.Sin(g.MatMul("points", weights(3, 5))), weights(5))), shape=(1, -1, 3))


TRUTHS = {
    "Sin": np.sin,
    "Cos": np.cos,
    "Exp": np.exp,
    "Tanh": np.tanh,
    "Softplus": lambda x: np.logaddexp(0, x),
    "Elu": lambda x: np.where(x < 0, np.expm1(x), x),
}


@pytest.mark.parametrize("level", native.simd_levels())
@pytest.mark.parametrize("name", TRUTHS)
def test_elementary_functions_are_right_at_every_size(name, level, monkeypatch):
    monkeypatch.setenv("ONNX2MESH_SIMD", level)
    g = Graph()
    tape = tape_of(g.model(getattr(g, name)(g.Gather("points", whole(0), axis=1))))
    sizes = np.r_[0, np.geomspace(1e-20, 1e30, 3000), np.linspace(0, 100, 5000), np.inf, np.nan]
    x = np.r_[sizes, -sizes].astype("f4").astype(float)
    with np.errstate(all="ignore"):
        truth = TRUTHS[name](x).astype("f4")
    # Beside a wave's zeros, only the absolute error can be small.
    floor = 3e-7 if name in ("Sin", "Cos") else 2e-38
    np.testing.assert_allclose(tape.run(np.repeat(x[:, None], 3, axis=1)).ravel(), truth, rtol=5e-7, atol=floor)


def test_a_value_does_not_depend_on_its_batch():
    tape = tape_of(network(["wide", "Sin"]))
    assert np.array_equal(tape.run(POINTS), np.concatenate([tape.run(point[None]) for point in POINTS]))


@pytest.mark.parametrize(
    "layer",
    [
        lambda g, x: g.Sub(x, g.ReduceMean(x, axes=[0])),
        lambda g, x: g.Atan(x),
        lambda g, x: g.Cast(g.Mul(g.Cast(x, to=7), whole(2654435761)), to=1),
        lambda g, x: g.Cast(g.Cast(x, to=10), to=1),
        lambda g, x: g.Add(x, g.RandomNormalLike(x)),
    ],
    ids=["mixes the points", "has no rule", "reads the high bits of a hash", "rounds to float16", "is random"],
)
def test_what_a_tape_cannot_follow_is_left_to_the_runtime(layer):
    g = Graph()
    with pytest.raises(NoTape):
        tape_of(g.model(g.MatMul(layer(g, "points"), weights(3, 1))))


def ball(radius):
    g = Graph()
    return g.model(g.Sub(g.ReduceL2("points", axes=[1]), np.array(radius)))


def test_sampling_takes_a_tape_only_if_it_gives_the_models_values(monkeypatch):
    def radius_with_a_tape_of(radius):
        monkeypatch.setattr(onnx_field, "record", lambda *_: tape_of(ball(radius)))
        mesh = onnx2mesh.extract(ball(0.5), tolerance=0.01, bounds=[-9, -9, -9, 9, 9, 9])
        return np.linalg.norm(mesh.vertices, axis=1).mean()

    true = radius_with_a_tape_of(0.5)
    assert radius_with_a_tape_of(0.6) == pytest.approx(true, abs=3e-4)
    assert radius_with_a_tape_of(0.501) == pytest.approx(true + 0.001, abs=3e-4)  # passes for rounding


def test_the_same_mesh_on_any_number_of_threads():
    one, many = (onnx2mesh.extract(network(["elu"]), tolerance=0.004, threads=count) for count in (1, 5))
    assert one.vertices.tobytes() == many.vertices.tobytes() and one.faces.tobytes() == many.faces.tobytes()


def test_a_product_of_integers_does_not_wrap():
    g = Graph()
    steps = g.Cast(g.Mul("points", np.array(8192.0)), to=7)
    assert_same_values(g.model(g.MatMul(g.Cast(g.Mul(steps, steps), to=1), np.ones((3, 1)))))


def test_a_table_that_float32_cannot_hold_gets_no_tape():
    g = Graph()
    table = g.Constant(value=numpy_helper.from_array(6e6 + np.array([0.3, 0.6])))
    entries = g.Gather(table, g.Cast(g.ReduceL2("points", axes=[1]), to=7))
    with pytest.raises(NoTape):
        tape_of(g.model(g.Cast(entries, to=1)))


def test_a_tape_that_is_wrong_only_near_the_surface_is_dropped(monkeypatch):
    class Bent:
        def __init__(self, *arguments):
            self.true = record(*arguments)

        def run(self, points):
            values = self.true.run(points)
            return values - 0.02 * (np.abs(values) < 0.03) * (np.abs(points[:, :1]) < 0.05) * (len(points) != 127)

    monkeypatch.setattr(onnx_field, "record", Bent)
    mesh = onnx2mesh.extract(smooth_ball(), tolerance=0.004)
    assert np.abs(np.linalg.norm(mesh.vertices, axis=1) - 0.5).max() <= 0.004
