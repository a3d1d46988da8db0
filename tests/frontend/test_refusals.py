import io
import pickle
import re
import zipfile

import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from onnx import helper

import onnx2mesh

from ..networks import Graph, code_diamond, diamond, diamond_field


def zipped(name):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr(name, "x")
    return data.getvalue()


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "is empty"),
        (diamond().SerializeToString()[:-40], "cut short"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (zipped("archive/data.pkl"), "torch.onnx.export"),
        (pickle.dumps({"weight": 1}), "PyTorch"),
        (zipped("model.weights.h5"), "Keras"),
        (b"\x89HDF\r\n\x1a\n", "tf2onnx"),
        (b"<!DOCTYPE html>", "web page"),
        (b"\x08\x08", "incomplete"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_are_no_model(command, tmp_path, data, words):
    (tmp_path / "model.onnx").write_bytes(data)
    (tmp_path / "out.obj").write_text("kept")
    assert words in command("model.onnx", "out.obj", status=1).stderr
    assert (tmp_path / "out.obj").read_text() == "kept"


def test_a_missing_file(command):
    assert "'absent.onnx' does not exist" in command("absent.onnx", "out.obj", status=1).stderr


@pytest.mark.parametrize(
    ("location", "words"),
    [("gone.bin", "missing"), ("../secret.bin", "outside"), ("link.bin", "outside"), ("short.bin", "cut short")],
)
def test_external_data(tmp_path, location, words):
    folder, model = tmp_path / "models", diamond()
    folder.mkdir()
    (tmp_path / "secret.bin").write_bytes(bytes(12))
    (folder / "link.bin").symlink_to(tmp_path / "secret.bin")
    (folder / "short.bin").write_bytes(bytes(5))
    onnx.external_data_helper.set_external_data(model.graph.initializer[0], location, length=12)
    model.graph.initializer[0].ClearField("raw_data")
    (folder / "model.onnx").write_bytes(model.SerializeToString())
    with pytest.raises(onnx2mesh.ModelError, match=f"{re.escape(location)}.*{words}"):
        onnx2mesh.extract(folder / "model.onnx")
    with pytest.raises(onnx2mesh.ModelError, match="did not come with it"):
        onnx2mesh.extract(model.SerializeToString())


ZERO = np.array(0.0)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda g, x: g.Elu(x), r"'elu_0_0' \(Elu\) is not piecewise linear"),
        (lambda g, x: g.Tanh(x), r"\(Tanh\) is smooth"),
        (lambda g, x: g.Mul(x, x), r"\(Mul\) multiplies two values"),
        (lambda g, x: g.Div(np.array(1.0), x), r"\(Div\) divides"),
        (lambda g, x: g.Where(g.Greater(x, ZERO), x, np.array(1.0)), r"\(Where\).*jump"),
        (lambda g, x: g.Sign(x), r"\(Sign\) is a step"),
        (lambda g, x: g.Cast(g.Cast(x, to=6), to=1), r"\(Cast\) rounds"),
        (lambda g, x: g.Sub(x, g.ReduceMean(x, axes=[0])), r"\(ReduceMean\) mixes the points"),
        (lambda g, x: g.Dropout(x, np.array(0.5), np.array(True)), "training mode"),
        (lambda g, x: g.Add(x, g.RandomNormal(shape=[3])), "is random"),
        (lambda g, x: g.Mystery(x, domain="custom"), r"\(custom.Mystery\)"),
    ],
)
def test_what_is_not_piecewise_linear_is_named_with_a_way_forward(spoil, words):
    g = Graph()
    remedy = r"Call eval\(\)" if any(word in words for word in ("mixes", "training", "random")) else 'tolerance="0.05%"'
    with pytest.raises(onnx2mesh.ModelError, match=f"(?s){words}.*{remedy}"):
        onnx2mesh.extract(g.model(diamond_field(g, points=spoil(g, "points"))))


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_weights_that_are_not_finite(value, word):
    g = Graph()
    with pytest.raises(onnx2mesh.ModelError, match=f"'w0'.*Gemm.*{word}"):
        onnx2mesh.extract(g.model(g.dense("points", [[1], [value], [0]], [0])))


def test_unbound_and_misshapen_inputs(command, tmp_path):
    assert "--input code=FILE.npy" in command(code_diamond(), "out.obj", status=2).stderr
    np.save("code.npy", np.ones(4))
    assert "[1, 1] has shape [4]" in command(code_diamond(), "out.obj", "--input", "code=code.npy", status=2).stderr
    assert "no input 'latent'" in command(code_diamond(), "out.obj", "--input", "latent=code.npy", status=2).stderr
    np.save("code.npy", np.array([{}], object), allow_pickle=True)
    assert "numpy.save" in command(code_diamond(), "out.obj", "--input", "code=code.npy", status=1).stderr
    g = Graph(points=["n", 2])
    assert "takes 2 coordinates" in command(g.model(g.Relu("points")), "out.obj", status=1).stderr


def test_no_surface_gives_the_range(command):
    message = command(diamond(-1.0), "out.obj", status=1).stderr
    low, high = map(float, re.search(r"from (\S+) to (\S+)\.\n", message).groups())
    assert 1 <= low < 1.2 and high == 4 and "--level" in message and "--bounds" in message


def test_a_level_that_the_head_never_reaches():
    g = Graph()
    with pytest.raises(onnx2mesh.NoSurfaceError, match=r"level 2 .* to 0\.98"):
        onnx2mesh.extract(g.model(g.Tanh(diamond_field(g))), level=2)


@pytest.mark.parametrize(
    "huge",
    [
        lambda g: g.ConstantOfShape(np.array([10**6, 10**6])),
        lambda g: g.Expand("points", np.array([10**11, 1, 1])),
        lambda g: g.Add(np.ones((20_000, 1)), np.ones(20_000)),
        lambda g: g.Range(np.array(0.0), np.array(1e12), np.array(1.0)),
    ],
)
def test_huge_tensors_are_refused_before_they_are_made(huge):
    g = Graph()
    with pytest.raises(onnx2mesh.ModelError, match="too large"):
        onnx2mesh.extract(g.model(g.Add(diamond_field(g), g.ReduceSum(huge(g), keepdims=0))))


def test_functions_that_inline_to_a_huge_graph_are_refused():
    g = Graph()
    model = g.model(g.F40("points", domain="custom"))
    for depth in range(41):
        call = {"op_type": f"F{depth - 1}", "domain": "custom"} if depth else {"op_type": "Abs"}
        body = [helper.make_node(inputs=[a], outputs=[b], **call) for a, b in ("ab", "bc")]
        model.functions.append(helper.make_function("custom", f"F{depth}", ["a"], ["c"], body, model.opset_import))
    with pytest.raises(onnx2mesh.ModelError, match="too large"):
        onnx2mesh.load(model)


def test_names_from_the_file_cannot_drive_the_terminal(command):
    g = Graph()
    model = g.model(g.Sin(diamond_field(g), name="\x1b]0;owned\x07\n"))
    for result in (command(model, "out.obj", status=1), command("inspect", model)):
        assert r"\x1b]0;owned\x07\n" in result.output and "\x07" not in result.output


def test_names_need_not_be_utf8():
    model = diamond()
    graph = model.graph
    graph.input[0].type.tensor_type.shape.dim[0].dim_param = "Grosse"
    for node in graph.node:
        node.input[:], node.output[:] = (["Grosse" + name for name in names] for names in (node.input, node.output))
    for named in (*graph.input, *graph.output, *graph.initializer):
        named.name = "Grosse" + named.name
    network = onnx2mesh.load(model.SerializeToString().replace(b"Grosse", "Größen".encode("cp1252")))
    assert network(np.eye(3)).tolist() == onnx2mesh.load(diamond())(np.eye(3)).tolist()


def test_a_complaint_from_onnxruntime_that_is_not_utf8_is_a_model_error():
    g = Graph()
    model = g.model(diamond_field(g))
    model.graph.node[-1].op_type, model.graph.node[-1].domain = "Grosse", "custom"
    model.opset_import.append(helper.make_opsetid("custom", 1))
    with pytest.raises(onnx2mesh.ModelError, match="onnxruntime cannot load"):
        onnx2mesh.extract(model.SerializeToString().replace(b"Grosse", "Größen".encode("cp1252")), method="grid")


@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 255)), min_size=1, max_size=3))
def test_damaged_bytes_raise_only_our_errors(changes):
    data = bytearray(diamond().SerializeToString())
    for place, value in changes:
        data[place % len(data)] = value
    try:
        assert onnx2mesh.load(data)(np.zeros((1, 3))).shape == (1,)
    except onnx2mesh.Error as error:
        assert str(error)


@pytest.mark.parametrize(
    "options",
    [
        {"levle": 0},
        {"level": float("nan")},
        {"inside": "in"},
        {"bounds": [1, 1, 1, 0, 2, 2]},
        {"bounds": [1, 2]},
        {"threads": 0},
        {"weld": -1},
        {"simplify": 2},
        {"simplify": 0.5, "faces": 9},
        {"resolution": 64},
        {"tolerance": "5 mm"},
        {"tolerance": 0},
        {"tolerance": 0.1, "method": "grid"},
        {"channel": "first"},
        {"scale": 0},
        {"translate": [1, 2]},
        {"transform": np.eye(4), "scale": 2},
        {"method": "grid", "certify": True},
    ],
    ids=str,
)
def test_wrong_options(options):
    with pytest.raises(onnx2mesh.UsageError, match=next(iter(options))):
        onnx2mesh.extract(diamond(), **options)
