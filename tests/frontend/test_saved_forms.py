"""Models as optimisers, quantisers, caches and text editors leave them."""

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import TensorProto, helper
from onnx.reference import ReferenceEvaluator

import onnx2mesh

from ..networks import Graph, blob, diamond, diamond_field, mlp, run

POINTS = np.random.default_rng(0).uniform(-1, 1, (200, 3)).astype("f4")
RANDOM = np.random.default_rng(1)


def assert_lowers(source, expected, **binding):
    np.testing.assert_allclose(
        onnx2mesh.load(source, **binding)(POINTS), expected.ravel(), atol=1e-5 * np.abs(expected).max()
    )


FUSED = {
    "FusedGemm": lambda g: g.LeakyRelu(g.dense("points", RANDOM.normal(size=(3, 8)), np.ones(8)), alpha=0.3),
    "FusedMatMul": lambda g: g.Abs(
        g.Mul(g.MatMul("points", g.Transpose(g.Abs(RANDOM.normal(size=(8, 3))))), np.array(1.5))
    ),
    "FusedConv": lambda g: g.Flatten(
        g.Clip(g.Conv(g.Unsqueeze("points", [2]), RANDOM.normal(size=(8, 3, 1))), np.array(-0.2), np.array(0.4))
    ),
}


@pytest.mark.parametrize("operator", FUSED)
def test_optimised_by_onnxruntime(tmp_path, operator):
    g = Graph(opset=15)  # older runtimes do not fuse a later LeakyRelu
    model = g.model(g.dense(FUSED[operator](g), RANDOM.normal(size=(8, 1)), [0.1]))
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    options.optimized_model_filepath = str(tmp_path / "a.onnx")
    onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
    assert operator in [node.op_type for node in onnx.load(tmp_path / "a.onnx").graph.node]
    assert_lowers(tmp_path / "a.onnx", run(model, points=POINTS))


def test_four_bit_weights():
    codes, scales, hidden = (
        RANDOM.integers(0, 16, (1, 2, 16), np.uint8),
        np.array([0.25, 0.5]),
        RANDOM.normal(size=(3, 32)),
    )
    g = Graph()
    packed = g.MatMulNBits(
        g.Relu(g.MatMul("points", hidden)),
        codes[..., ::2] | codes[..., 1::2] << 4,
        scales,
        K=32,
        N=1,
        bits=4,
        block_size=16,
        accuracy_level=4,
        domain="com.microsoft",
    )
    model = g.model(packed)
    model.opset_import.append(helper.make_opsetid("com.microsoft", 1))
    assert_lowers(model, np.maximum(POINTS @ hidden, 0) @ ((codes - 8.0) * scales[:, None]).ravel())


@pytest.mark.parametrize("kind", ["dynamic", "QDQ", "QOperator"])
def test_quantised_by_onnxruntime(command, tmp_path, kind):
    from onnxruntime import quantization

    g, value = Graph(), "points"
    for index, (weights, bias) in enumerate(blob(2, 16)):
        value = g.dense(g.Relu(value) if index else value, weights, bias)
    model = g.model(value)
    del model.opset_import[1:]
    onnx.save(model, "float.onnx")

    class Reader(quantization.CalibrationDataReader):
        batches = iter([{"points": POINTS}])

        def get_next(self):
            return next(self.batches, None)

    if kind == "dynamic":
        quantization.quantize_dynamic("float.onnx", "small.onnx")
    else:
        quantization.quantize_static("float.onnx", "small.onnx", Reader(), getattr(quantization.QuantFormat, kind))
    words = command("small.onnx", "out.obj", status=1).stderr.splitlines()[-1].split()
    assert words[-1] == "--dequantize" and "exact," in command(*words[1:]).stderr
    rounded = run(onnx.load("small.onnx"), points=POINTS).ravel()
    np.testing.assert_allclose(
        onnx2mesh.load("small.onnx", dequantize=True)(POINTS), rounded, atol=0.02 * np.ptp(rounded)
    )


def test_weights_on_rounding_boundaries_round_as_the_model_does():
    scale, g = np.float32(0.013), Graph()
    weights = (RANDOM.integers(-99, 99, (3, 64)) + np.float32(0.5)).astype("f4") * scale
    rounded = g.DequantizeLinear(g.QuantizeLinear(weights, scale, np.int8(0)), scale, np.int8(0))
    model = g.model(g.ReduceSum(g.Relu(g.MatMul("points", rounded)), [1]))
    assert_lowers(model, run(model, points=POINTS))


@pytest.mark.parametrize("like", [False, True])
def test_casts_to_float8(like):
    g = Graph(opset=19)
    g.graph.initializer.append(helper.make_tensor("narrow", TensorProto.FLOAT8E4M3FN, [1], [1]))

    def through_float8(value):
        return g.Cast(g.CastLike(value, "narrow") if like else g.Cast(value, to=TensorProto.FLOAT8E4M3FN), to=1)

    model = g.model(g.MatMul(g.Abs("points"), through_float8(np.array([[0.3], [0.7], [1.1]]))))
    assert_lowers(model, ReferenceEvaluator(model).run(None, {"points": POINTS})[0])
    with pytest.raises(onnx2mesh.ModelError, match="Cast"):
        onnx2mesh.extract(g.model(diamond_field(g, points=through_float8("points"))))


def test_a_shape_is_computed_in_the_models_own_types():
    """In float32, 10 * 0.7 is 7; in float64 it is just below."""
    g = Graph()
    g.graph.node.append(helper.make_node("Constant", [], ["nothing"]))
    g.graph.node[0].attribute.append(helper.make_attribute("value_ints", [], attr_type=onnx.AttributeProto.INTS))
    shape = g.Concat("nothing", [-1], g.Cast(g.Mul(np.array([10.0]), np.array([0.7])), to=7), axis=0)
    model = g.model(g.ReduceMax(g.Reshape(g.MatMul("points", RANDOM.normal(size=(3, 7))), shape), axes=[1]))
    assert_lowers(model, run(model, points=POINTS))


@pytest.mark.parametrize("channels", [2, 3])
@pytest.mark.parametrize("method", [None, "adaptive"])
def test_a_channel_axis_that_comes_first(channels, method):
    g = Graph()
    model = g.model(g.Transpose(g.Concat(*(diamond_field(g, 0.25 * (1 + k)) for k in range(channels)), axis=1)))
    volume = onnx2mesh.extract(model, channel=1, method=method, tolerance=method and 0.005).report["volume"]
    assert volume == pytest.approx(1 / 6, rel=0.03)


def test_softmax_before_opset_13_runs_over_the_last_axes():
    g = Graph(opset=11)
    model = g.model(g.Softmax(g.Reshape(g.MatMul("points", RANDOM.normal(size=(3, 2))), [-1, 1, 2])))
    assert_lowers(model, run(model, points=POINTS)[:, 0, 1], channel=1)


def test_a_local_function_with_an_older_opset():
    model = onnx.parser.parse_model("""
        <ir_version: 9, opset_import: ["": 17, "local": 1]>
        field (float[n, 3] points) => (float[n, 1] y) { folded = local.Fold(points) y = ReduceMax<axes=[1]>(folded) }
        <domain: "local", opset_import: ["": 14]> Fold (x) => (y) { y = Abs(x) }""")
    assert_lowers(model, np.abs(POINTS).max(axis=1))


@pytest.mark.filterwarnings("ignore:.*experimental")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("extension", ["onnxtxt", "textproto", "json"])
def test_text_formats(tmp_path, extension, encoding):
    model, path = mlp(blob(1, 4)), tmp_path / f"a.{extension}"
    model.graph.output[0].CopyFrom(helper.make_tensor_value_info(model.graph.output[0].name, 1, ["n", 1]))
    onnx.save(model, path)
    path.write_bytes(path.read_text().encode(encoding))
    assert_lowers(path, run(model, points=POINTS))


def test_a_hugging_face_cache_and_nothing_wider(tmp_path):
    snapshot, blobs = tmp_path / "snapshots/main", tmp_path / "blobs"
    snapshot.mkdir(parents=True)
    blobs.mkdir()
    onnx.save(diamond(), snapshot / "model.onnx", save_as_external_data=True, location="weights", size_threshold=0)
    for name, blob_name in ("model.onnx", "1a"), ("weights", "2b"):
        (snapshot / name).symlink_to((snapshot / name).rename(blobs / blob_name))
    assert onnx2mesh.extract(snapshot / "model.onnx").report["volume"] == pytest.approx(1 / 6)
    (blobs / "2b").symlink_to((blobs / "2b").rename(tmp_path / "elsewhere"))
    with pytest.raises(onnx2mesh.ModelError, match="outside the model's folder"):
        onnx2mesh.extract(snapshot / "model.onnx")
