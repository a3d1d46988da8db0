"""The ways in which a model takes points and gives values. Each is an octahedron of known volume."""

import numpy as np
import onnx
import pytest
from onnx import helper

import onnx2mesh
from onnx2mesh.frontend import reading

from ..networks import Graph, code_diamond, diamond, diamond_field

STRETCH = np.array([1.0, 2.0, 4.0])


def stretched(g, points, axis=-1, radius=0.5):
    shape = [-1] + [1] * (-1 - axis)
    return g.Sub(
        g.ReduceSum(g.Abs(g.Mul(points, STRETCH.reshape(shape))), np.array([axis])),
        np.array(radius) if isinstance(radius, float) else radius,
    )


def assert_is_stretched(model, **options):
    np.testing.assert_array_equal(onnx2mesh.extract(model, **options).vertices.max(axis=0), 0.5 / STRETCH)
    grid = onnx2mesh.extract(model, method="grid", resolution=9, **options)
    np.testing.assert_allclose(grid.vertices.max(axis=0), 0.5 / STRETCH, atol=1e-3)


@pytest.mark.parametrize(
    ("shape", "axis"),
    [
        ([3], -1),
        ([1, 3], -1),
        ([3, 3], -1),
        ([4096, 3], -1),
        (["b", "n", 3], -1),
        (["b", 8, 3], -1),
        (["b", 3, "n"], -2),
        ([2, 3, 50], -2),
        (["b", 3, 1, 1], -3),
        (["n", "d"], -1),
        (None, -1),
    ],
    ids=str,
)
def test_point_layouts(shape, axis):
    g = Graph(points=shape)
    assert_is_stretched(g.model(stretched(g, "points", axis)))


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_float_types(dtype):
    g = Graph(dtype=dtype)
    assert_is_stretched(g.model(stretched(g, "points")))


def test_separate_coordinates_go_by_name():
    g = Graph(z=["n", 1], x=["n", 1], y=["n", 1])
    assert_is_stretched(g.model(stretched(g, g.Concat("x", "y", "z", axis=1))))


def test_a_batch_of_one_baked_into_a_dynamic_model():
    g = Graph()
    assert_is_stretched(g.model(stretched(g, g.Reshape("points", np.array([1, 3])))))


@pytest.mark.parametrize("coordinates", ["first", "last"])
def test_packed_code_and_point(coordinates):
    g = Graph(packed=["n", 5])
    parts = g.Split("packed", np.array([3, 2] if coordinates == "first" else [2, 3]), axis=1, outputs=2)
    points, code = parts if coordinates == "first" else parts[::-1]
    model = g.model(stretched(g, points, radius=g.MatMul(g.Sqrt(code), np.array([[1.0], [-1.0]]))))
    assert_is_stretched(model, input={"packed": [1.0, 0.25]}, coordinates=coordinates)


@pytest.mark.parametrize(
    ("points", "code"), [(["n", 3], ["n", 1]), ([64, 3], [64, 1]), (["n", 3], [1]), (["b", "n", 3], ["b", 1, 1])]
)
def test_one_code_serves_every_point(points, code):
    g = Graph(code=code, points=points)
    assert_is_stretched(g.model(stretched(g, "points", radius="code")), input={"code": np.array([0.5])})


def test_an_ambiguous_point_input_is_asked_for():
    g = Graph(query=["n", 3], shift=[1, 3])
    model = g.model(stretched(g, g.Add("query", "shift")))
    with pytest.raises(onnx2mesh.UsageError, match=r"(?s)'query'.*'shift'.*point_input="):
        onnx2mesh.extract(model)
    with pytest.raises(onnx2mesh.UsageError, match=r'input=\{"shift"'):
        onnx2mesh.extract(model, point_input="query")
    assert_is_stretched(model, input={"shift": np.zeros(3)})


def test_only_the_chosen_output_needs_inputs_and_rules():
    g = Graph(points=["n", 3], view=["n", 3])
    color, distance = g.Mystery(g.Mul("points", "view"), domain="custom"), stretched(g, "points")
    with pytest.raises(onnx2mesh.UsageError, match=f"{color}.*{distance}"):
        onnx2mesh.extract(g.model(color, distance))
    assert_is_stretched(g.model(color, distance), output=distance)


@pytest.mark.parametrize(("shape", "axis"), [(["n", 3], -1), (["b", 3, "n"], -2)])
def test_channels(shape, axis):
    g = Graph(points=shape)
    model = g.model(g.Concat(g.Sin("points"), stretched(g, "points", axis), axis=axis))
    with pytest.raises(onnx2mesh.UsageError, match="4 channels: 0, 1, 2, 3"):
        onnx2mesh.extract(model)
    with pytest.raises(onnx2mesh.ModelError, match="Sin"):
        onnx2mesh.extract(model, channel=0)
    assert_is_stretched(model, channel=3)


def test_an_occupancy_gets_its_level_and_side():
    g = Graph()
    model = g.model(g.Sigmoid(g.Mul(diamond_field(g), np.array([-500.0]))))
    for options in ({}, {"method": "grid", "resolution": 16}):
        report = onnx2mesh.extract(model, **options).report
        assert (report["level"], report["inside"]) == (0.5, "positive") and report["volume"] > 0


def test_local_functions():
    body = [helper.make_node("Abs", ["a"], ["b"])]
    g = Graph()
    model = g.model(stretched(g, g.Fold("points", domain="custom")))
    model.functions.append(helper.make_function("custom", "Fold", ["a"], ["b"], body, [helper.make_opsetid("", 17)]))
    assert_is_stretched(model)


def test_external_data_in_an_awkward_folder(tmp_path):
    path = tmp_path / "mes modèles" / "Würfel 1.ONNX"
    path.parent.mkdir()
    onnx.save(diamond(), path, format="protobuf", save_as_external_data=True, location="poids é.bin", size_threshold=0)
    assert onnx2mesh.extract(path).report["volume"] == pytest.approx(1 / 6)


def test_many_codes_from_one_parse(monkeypatch):
    network = onnx2mesh.load(code_diamond().SerializeToString())
    monkeypatch.setattr(reading, "_parse", None)
    for radius in (0.25, 0.75):
        assert onnx2mesh.extract(network, input={"code": [radius]}).report["volume"] == pytest.approx(4 / 3 * radius**3)


def test_bounds_come_from_the_metadata():
    model = diamond(3.0)
    helper.set_model_props(model, {"onnx2mesh.bounds": "-4 -4 -4 4 4 4"})
    assert onnx2mesh.extract(model).report["volume"] == pytest.approx(36)
    helper.set_model_props(model, {"onnx2mesh.bounds": "wide"})
    with pytest.raises(onnx2mesh.ModelError, match="metadata"):
        onnx2mesh.extract(model)
