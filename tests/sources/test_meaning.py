"""A model means the same field under every method: its level, its domain, its batches and its rounding."""

import json
import subprocess
import sys

import ml_dtypes
import numpy as np
import onnx
import onnxruntime
import pytest

import onnx2mesh
from onnx2mesh.meshing import estimate
from onnx2mesh.sources import session

from ..networks import MODELS, Graph, blob, code_diamond, diamond, diamond_field, mlp, run, smooth_ball

METHODS = {
    "exact": {},
    "adaptive": {"method": "adaptive", "tolerance": 0.005},
    "grid": {"method": "grid", "resolution": 64},
}
ONE = np.array([1])


def logit(g):
    return g.Mul(diamond_field(g), np.array(-30.0))


def column(g, value, index):
    return g.Slice(value, np.array([index]), np.array([index + 1]), ONE)


ENDINGS = {
    "sliced": (lambda g: column(g, g.Sigmoid(g.Concat("points", logit(g), axis=1)), 3), 0.5),
    "softmax": (lambda g: column(g, g.Softmax(g.Concat(g.Neg(logit(g)), logit(g), axis=1), axis=1), 1), 0.5),
    "complement": (lambda g: g.Sub(np.array(1.0), g.Sigmoid(logit(g))), 0.5),
    "distance beside colours": (lambda g: column(g, g.Concat(diamond_field(g), g.Sigmoid("points"), axis=1), 0), 0),
    "density beside colours": (lambda g: column(g, g.Concat(g.Relu(logit(g)), g.Sigmoid("points"), axis=1), 0), 0),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("ending", ENDINGS)
def test_every_method_takes_the_same_default_level(ending, method):
    g, (build, level) = Graph(), ENDINGS[ending]
    report = onnx2mesh.extract(g.model(build(g)), **METHODS[method]).report
    assert report["level"] == level and report["volume"] == pytest.approx(1 / 6, rel=0.25 if method == "grid" else 0.02)


def test_an_occupancy_behind_a_mask():
    g = Graph()
    mask = g.Cast(g.Less(diamond_field(g), np.array(0.3)), to=1)
    assert onnx2mesh.extract(g.model(g.Mul(g.Sigmoid(logit(g)), mask)), tolerance=0.01).report["level"] == 0.5


@pytest.mark.parametrize("method", METHODS)
def test_a_density_that_only_underflows_asks_for_a_level(method):
    g = Graph()
    model = g.model(g.Exp(g.Mul(logit(g), np.array(5.0))))
    with pytest.raises(onnx2mesh.NoSurfaceError, match="level="):
        onnx2mesh.extract(model, **METHODS[method])
    assert onnx2mesh.extract(model, level=1, **METHODS[method]).report["components"] == 1


def test_a_scaled_occupancy_is_warned_about():
    g = Graph()
    model = g.model(g.Mul(g.Sigmoid(logit(g)), np.array(7.0)))
    assert "--level" in " ".join(onnx2mesh.extract(model, method="grid", resolution=24).report["warnings"])


@pytest.mark.parametrize("method", ["adaptive", "grid"])
def test_a_model_that_fails_outside_its_box(method):
    g = Graph(opset=13)
    index = g.Cast(g.Mul(g.Sub("points", np.array(4.0)), np.array(2.0)), to=7)
    zeros = g.ReduceSum(g.Gather(np.zeros(4), g.Abs(index)), ONE)
    model = g.model(g.Add(g.Sub(g.ReduceL2(g.Sub("points", np.array([5.9, 5, 5])), axes=[1]), np.array(0.5)), zeros))
    with pytest.raises(Exception, match="out of data bounds"):
        run(model, points=np.full((1, 3), 6.01, "f4"))
    report = onnx2mesh.extract(model, bounds=[4.1] * 3 + [5.9] * 3, **METHODS[method]).report
    assert report["area"] == pytest.approx(np.pi / 2, rel=0.02)


def test_a_model_that_mixes_its_points_is_refused():
    g = Graph(opset=13)
    model = g.model(g.Sub(g.ReduceL2(g.Sub("points", g.ReduceMean("points", axes=[0])), axes=[1]), np.array(0.5)))
    with pytest.raises(onnx2mesh.ModelError, match="other points of its batch"):
        onnx2mesh.extract(model, tolerance=0.01)


def test_a_maximum_that_would_mix_a_batch_only_in_a_corner_is_run_point_by_point():
    g = Graph(opset=13, points=[1, 3])
    gaps = g.Sub(g.Abs(g.Sub("points", np.array(0.5))), np.array(0.1))
    cube = g.Add(g.ReduceL2(g.Relu(gaps), axes=[1]), g.Min(g.ReduceMax(gaps), np.array(0.0)))
    report = onnx2mesh.extract(g.model(g.Add(cube, np.array(0.02))), method="grid", resolution=24).report
    assert report["components"] == 1 and "point by point" in report["warnings"][0]


def test_an_input_for_each_point_whose_axis_has_its_own_name(monkeypatch):
    runs, plain = [], onnxruntime.InferenceSession.run
    monkeypatch.setattr(onnxruntime.InferenceSession, "run", lambda *given: runs.append(1) or plain(*given))
    g = Graph(opset=13, points=["n", 3], radius=["m", 1])
    model = g.model(g.MatMul(g.Concat(g.ReduceL2("points", axes=[1]), "radius", axis=1), np.array([[1.0], [-1]])))
    report = onnx2mesh.extract(model, tolerance=0.01, input={"radius": 0.5}).report
    assert report["volume"] == pytest.approx(np.pi / 6, rel=0.05) and len(runs) < report["evaluations"] / 20


def test_bfloat16_says_that_it_is_slow():
    g = Graph()
    half = g.Cast("points", to=onnx.TensorProto.BFLOAT16)
    model = g.model(g.dense(g.Cast(g.Mul(half, half), to=1), np.ones((3, 1)), [-0.25]))
    warnings = onnx2mesh.extract(model, method="grid", resolution=16).report["warnings"]
    try:
        run(model, points=np.zeros((1, 3), "f4"))
    except Exception:
        assert "float32" in warnings[0]
    else:
        assert not warnings


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_work_on_the_code_alone_takes_little_memory(tmp_path):
    g, code = Graph(opset=13, points=["n", 3], code=[4, 1500, 8]), "code"
    for _ in range(6):
        code = g.MatMul(g.Softmax(g.MatMul(code, g.Transpose(code, perm=[0, 2, 1]))), code)
    onnx.save(g.model(g.Sub(diamond_field(g, 0), g.ReduceMean(code, keepdims=0))), tmp_path / "model.onnx")
    script = (
        "import numpy, onnx2mesh; code = numpy.full((4, 1500, 8), 0.5);"
        "print(onnx2mesh.extract('model.onnx', input={'code': code}).report['volume']);"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    volume, kilobytes = map(float, subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).split())
    assert volume == pytest.approx(1 / 6, rel=1e-3) and kilobytes < 600_000  # all twelve products are 860 MB


@pytest.mark.parametrize("dtype", [np.int8, ml_dtypes.int4])
def test_quantised_weights_do_not_make_the_values_round(dtype):
    g = Graph(opset=21)
    weights = g.DequantizeLinear((4 * np.eye(32)).astype(dtype), np.full((1, 32), 0.25), axis=0, block_size=32)
    hidden = g.MatMul(g.MatMul("points", np.eye(3, 32)), weights)
    mesh = onnx2mesh.extract(g.model(g.Sub(g.ReduceL2(hidden, ONE), np.array(0.5))), method="grid", resolution=96)
    assert np.abs(np.linalg.norm(mesh.vertices, axis=1) - 0.5).max() < 2e-4


def test_a_signed_zero_point_behind_an_identity():
    g = Graph()
    scale, zero = np.array(1 / 127), g.Identity(np.int8(0))
    model = g.model(diamond_field(g, points=g.DequantizeLinear(g.QuantizeLinear("points", scale, zero), scale, zero)))
    assert onnx2mesh.extract(model, dequantize=True).report["volume"] == pytest.approx(1 / 6)


def test_a_quantised_convolution_with_a_scale_for_each_channel():
    g, scale, middle = Graph(), np.array(1 / 64), np.uint8(128)
    points = g.QuantizeLinear(g.Unsqueeze("points", np.array([2])), scale, middle)
    kernel = np.int8(np.diag([10, 20, 40]))[..., None], 1 / np.array([10, 20, 40]), np.zeros(3, np.int8)
    same = g.QLinearConv(points, scale, middle, *kernel, scale, middle, np.int32([64, 0, 0]))
    model = g.model(diamond_field(g, points=g.Flatten(g.DequantizeLinear(same, scale, middle))))
    assert onnx2mesh.extract(model, dequantize=True).vertices[:, 0].max() == pytest.approx(0.4)


def test_a_solid_beside_a_sheet_that_nears_the_level_is_not_called_unsigned():
    g = Graph()
    sheet = g.Add(g.Abs(g.dense("points", [[0.1], [0.2], [0.97]], [-0.6])), np.array(0.002))
    model = g.model(g.Min(diamond_field(g, 0.1), diamond_field(g, 0.1, (0.4, 0, 0)), sheet))
    report = onnx2mesh.extract(model, method="adaptive", tolerance=0.005).report
    assert report["components"] == 2 and not report["warnings"]


def test_a_smooth_network_can_be_called():
    values = onnx2mesh.load(smooth_ball())([[[0, 0, 0], [0, 3, 4]]])
    np.testing.assert_allclose(values, [[-0.5, 4.5]])


def test_the_plan_is_printed_and_does_not_depend_on_free_memory(command, monkeypatch):
    plans = [onnx2mesh.inspect(model, tolerance="1%")["plan"] for model in (diamond(), mlp(blob(6, 128)))]
    assert [plan["method"] for plan in plans] == ["exact", "adaptive"]
    monkeypatch.setattr(estimate, "available_memory", lambda: 0)
    assert onnx2mesh.inspect(diamond(), tolerance="1%")["plan"] == plans[0]
    assert "adaptive, since" in command("inspect", MODELS / "gyroid.onnx", "--tolerance", "1%").stdout


def test_an_input_given_as_a_number(command):
    report = json.loads(command(code_diamond(), "out.obj", "--input", "code=0.5", "--json").stdout)
    assert report["volume"] == pytest.approx(1 / 6)
    assert json.loads(command("batch", code_diamond(), "out", "--input", "code=0.5").stdout)["status"] == "done"


@pytest.mark.parametrize("option", [{"faces": 500}, {"edge_length": 0.2}])
def test_any_option_that_samples_does_so_on_the_device_that_is_asked_for(option, monkeypatch):
    monkeypatch.setattr(session, "on_gpu", session.in_onnxruntime)
    assert onnx2mesh.extract(smooth_ball(), device="cuda", **option).report["device"] == "cuda"
