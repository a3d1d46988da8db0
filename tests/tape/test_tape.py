"""Tapes against onnxruntime, and their elementary functions against numpy in float64."""

import numpy as np
import onnxruntime
import pytest
from hypothesis import given
from hypothesis import strategies as st

import onnx2mesh
from onnx2mesh.base.settings import Settings
from onnx2mesh.cpu import native
from onnx2mesh.frontend import read_model
from onnx2mesh.frontend.interface import interfaces
from onnx2mesh.sources import onnx_field
from onnx2mesh.tape import NoTape, record

from ..networks import Graph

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
        lambda g, x: g.Floor(x),
        lambda g, x: g.Cast(g.Cast(x, to=10), to=1),
        lambda g, x: g.Add(x, g.RandomNormalLike(x)),
    ],
    ids=["mixes the points", "has no rule", "rounds to float16", "is random"],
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
