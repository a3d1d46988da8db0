"""Functions of the caller's, against closed forms."""

import subprocess
import sys
import threading
from collections import namedtuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import onnx2mesh
from onnx2mesh.testing import assert_same_surface

from .. import truth
from ..networks import Graph, diamond, smooth_ball

TOLERANCE = 0.004


def ball(points):
    return np.linalg.norm(points, axis=1) - 0.5


def assert_is_ball(mesh):
    truth.assert_manifold(mesh.vertices, mesh.faces)
    assert np.abs(ball(truth.points_on(mesh.vertices, mesh.faces))).max() <= TOLERANCE and mesh.report["volume"] > 0


def changes_its_argument(points):
    points *= 2
    return np.linalg.norm(points, axis=1) - 1


Pair = namedtuple("Pair", "normal distance")
RESULTS = {
    "flat": (ball, {}),
    "column": (lambda p: ball(p)[:, None], {}),
    "batch of one": (lambda p: ball(p)[None, :, None], {}),
    "list": (lambda p: ball(p).tolist(), {}),
    "truth": (lambda p: ball(p) < 0, {}),
    "rows": (lambda p: np.c_[p, ball(p)], {"channel": 3}),
    "columns": (lambda p: np.c_[p, ball(p)].T, {"channel": -1}),
    "dict": (lambda p: {"sdf": ball(p), "normal": p}, {"output": "sdf"}),
    "tuple": (lambda p: (ball(p), p), {"output": 0}),
    "named tuple": (lambda p: Pair(p, ball(p)), {"output": "distance"}),
    "keyword": (lambda p, radius: ball(p) + 0.5 - radius, {"input": {"radius": [0.5]}}),
    "in place": (changes_its_argument, {}),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_whatever_it_returns(kind):
    function, options = RESULTS[kind]
    assert_is_ball(onnx2mesh.extract(function, tolerance=TOLERANCE, **options))


def test_true_is_solid_even_on_the_walls():
    mesh = onnx2mesh.extract(lambda p: ball(p) > 0, tolerance=0.01, cap=True)
    assert mesh.report["volume"] == pytest.approx(8 - np.pi / 6, rel=0.005) and not mesh.report["warnings"]


@settings(max_examples=6)
@given(st.floats(0.35, 0.9), st.sampled_from([None, 700, 5000]), st.sampled_from(["f4", "f8"]))
def test_calls_are_few_and_in_the_box_and_on_this_thread(radius, batch_size, dtype):
    sizes, caller = [], threading.get_ident()

    def field(points):
        assert threading.get_ident() == caller and points.dtype == dtype and np.abs(points).max() <= radius
        sizes.append(len(points))
        return ball(points)

    options = {"bounds": radius, "batch_size": batch_size, "like": np.zeros(1, dtype), "inside": "negative"}
    mesh = onnx2mesh.extract(field, tolerance=TOLERANCE, threads=4, **options)
    assert mesh.report["evaluations"] == sum(sizes) and min(sizes) > 0 and max(sizes) <= (batch_size or np.inf)
    assert len(sizes) <= 150 + (sum(sizes) / batch_size if batch_size else 0)


@pytest.mark.parametrize("error", [KeyError("mine"), MemoryError(), RuntimeError("grad"), onnx2mesh.ModelError("mine")])
@pytest.mark.parametrize("after", [0, 20])
def test_its_exception_comes_back_as_it_was(error, after):
    calls = []

    def field(points):
        if len(calls) >= after:
            raise error
        return calls.append(1) or ball(points)

    with pytest.raises(type(error)) as raised:
        onnx2mesh.extract(field, tolerance=TOLERANCE)
    assert raised.value is error


@pytest.mark.parametrize(
    ("function", "options", "words"),
    [
        (lambda p: None, {}, "returns None"),
        (lambda p: np.zeros(5), {}, r"shape \[5\]"),
        (lambda p: p, {}, "channel=K"),
        (lambda p: {"a": p, "b": p}, {}, "'a', 'b' with output="),
        (ball, {"tolerance": None}, "tolerance="),
        (ball, {"like": np.zeros(1, int)}, "floats"),
        (ball, {"colors": ball}, "three"),
    ],
)
def test_mistakes_are_named(function, options, words):
    with pytest.raises(onnx2mesh.Error, match=words):
        onnx2mesh.extract(function, **{"tolerance": TOLERANCE} | options)


def test_colours_from_a_function_or_an_output():
    for model, options in [
        (ball, {"colors": lambda p: p + 0.5}),
        (smooth_ball(), {"colors": lambda p: p + 0.5}),
        (lambda p: {"d": ball(p), "rgb": p + 0.5}, {"colors": "rgb"}),
        (ball, {"colors": lambda p, view: 0.5 - view / 2, "view_input": "view"}),
    ]:
        mesh = onnx2mesh.extract(model, tolerance=0.001, **options)
        # A view is the mesh's normal. Within a tolerance t of a ball, that is off by up to sqrt(4 t / radius).
        slack = np.sqrt(4 * 0.001 / 0.5) / 2 if "view_input" in options else 0.005
        np.testing.assert_allclose(mesh.colors, mesh.vertices + 0.5, atol=slack)


def test_the_tools_take_a_function():
    assert onnx2mesh.load(ball)(np.zeros((2, 5, 3))).tolist() == [[-0.5] * 5] * 2
    assert onnx2mesh.inspect(ball)["needs"][0] == "--tolerance"
    assert onnx2mesh.check(lambda p: np.abs(p).sum(axis=1) - 0.5, onnx2mesh.extract(diamond()))["ok"]
    assert_same_surface(ball, smooth_ball())
    with pytest.raises(AssertionError):
        assert_same_surface(lambda p: ball(p) - 0.001, smooth_ball())


def test_jax_gets_its_own_arrays_in_few_shapes():
    jnp, shapes = pytest.importorskip("jax.numpy"), set()

    def field(points):
        assert isinstance(points, type(like))
        return shapes.add(points.shape) or jnp.linalg.norm(points, axis=1) - 0.5

    assert_is_ball(onnx2mesh.extract(field, like=(like := jnp.zeros(1)), tolerance=TOLERANCE))
    assert len(shapes) <= 8


def test_pytorch_is_not_imported():
    script = (
        "import sys, onnx2mesh; onnx2mesh.extract(lambda p: p[:, 0], tolerance=0.1); assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-I", "-c", script], check=True)


def test_one_number_as_the_bounds_and_a_batch_size_for_onnx(command, monkeypatch):
    import onnxruntime

    sizes, run = [], onnxruntime.InferenceSession.run
    monkeypatch.setattr(
        onnxruntime.InferenceSession, "run", lambda *given: sizes.append(len(given[2]["points"])) or run(*given)
    )
    for words in (["--bounds", "0.7"], ["--bounds=.7"]):
        printed = command(smooth_ball(), *words, "out.obj", "--tolerance", 0.01, "--batch-size", 100, "--json").stdout
        assert printed.count("-0.7") == 3 and max(sizes) == 100


def test_a_reshape_that_fails_names_the_fixed_axis():
    g = Graph(opset=13, points=["n", 8, 3])
    with pytest.raises(onnx2mesh.ModelError, match="axis 1 is fixed at 8"):
        onnx2mesh.extract(g.model(g.ReduceL2(g.Reshape("points", np.array([1, 8, 3])), axes=[2])), tolerance=0.01)


@pytest.mark.parametrize("layout", ["columns", "list"])
def test_a_batch_as_long_as_the_channels_is_not_transposed(layout):
    def function(points):
        outputs = [np.full(len(points), 9.0), points[:, 0], ball(points)]
        return outputs if layout == "list" else np.stack(outputs)

    network = onnx2mesh.load(function, **{"output" if layout == "list" else "channel": 2})
    for count in range(1, 6):
        points = np.random.default_rng(count).uniform(-1, 1, (count, 3))
        np.testing.assert_allclose(network(points), ball(points))


def test_an_output_with_no_channels_is_explained():
    with pytest.raises(onnx2mesh.ModelError, match="returns shape"):
        onnx2mesh.extract(lambda points: points[:, :0], tolerance=TOLERANCE)
