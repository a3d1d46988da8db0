"""Colours, normals, placement and unions of channels."""

import json

import numpy as np
import pytest
import trimesh
from PIL import Image

import onnx2mesh

from .. import truth
from ..networks import Graph, blob, box_field, diamond, diamond_field, mlp

METHODS = [[], ["--tolerance", "1%", "--method", "adaptive"], ["--method", "grid", "--resolution", 24], ["--faces", 6]]


def painted():
    """The colour is the point, moved into 0 to 1."""
    g = Graph()
    return g.model(g.Concat(diamond_field(g), g.Add("points", np.array([0.5])), axis=1))


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("extension", ["ply", "obj", "glb"])
def test_colours_are_those_at_the_final_vertices(command, extension, method):
    model = painted()
    command(
        model,
        f"a.{extension}",
        "--channel",
        0,
        "--colors",
        f"{model.graph.output[0].name}:1,2,3",
        "--scale",
        2,
        *method,
    )
    (mesh,) = trimesh.load_scene(f"a.{extension}", process=False).geometry.values()
    right = np.clip(mesh.vertices / 2 + 0.5, 0, 1)
    if extension == "glb":
        np.testing.assert_allclose(
            mesh.visual.vertex_attributes["color"],
            np.where(right < 0.04045, right / 12.92, ((right + 0.055) / 1.055) ** 2.4),
            atol=1e-5,
        )
    else:
        np.testing.assert_allclose(mesh.visual.vertex_colors[:, :3] / 255, right, atol=0.003)
    np.testing.assert_allclose(onnx2mesh.read_mesh(f"a.{extension}").colors, right, atol=0.003)


@pytest.mark.parametrize("shape", [["n", 3], [1, 3]])
def test_the_view_input_gets_the_inward_normal(shape):
    g = Graph(points=["n", 3], view=shape)
    color = g.Add(g.Add(g.Mul("view", np.array([0.5])), np.array([0.5])), g.Mul("points", np.array([0.0])))
    mesh = onnx2mesh.extract(g.model(diamond_field(g), color), colors=color, view_input="view", normals=True)
    np.testing.assert_allclose(mesh.normals, 2 * mesh.vertices, atol=1e-12)
    np.testing.assert_allclose(mesh.colors, 0.5 - mesh.vertices, atol=1e-6)


def test_logits_are_told_apart_from_colours():
    g = Graph()
    color = g.Mul("points", np.array([10.0]))
    mesh = onnx2mesh.extract(g.model(diamond_field(g), color), colors=color)
    np.testing.assert_allclose(mesh.colors, 1 / (1 + np.exp(-10 * mesh.vertices)), atol=1e-6)
    assert "Sigmoid" in mesh.report["warnings"][0]


def test_a_mistake_in_colors_is_told_before_the_meshing():
    stages, model = [], painted()
    for colors, words in ("rgb", "no output 'rgb'"), (model.graph.output[0].name, "4 channels"):
        with pytest.raises(onnx2mesh.UsageError, match=words):
            onnx2mesh.extract(model, channel=0, colors=colors, progress=lambda stage, _: stages.append(stage))
    assert set(stages) == {"reading"}


def test_the_preview_shows_colours_with_the_right_axis_up(command):
    model = painted()
    for up, channel in ("y", 1), ("z", 2):
        result = command(
            model,
            "a.ply",
            "--channel",
            0,
            "--colors",
            f"{model.graph.output[0].name}:1,2,3",
            "--up",
            up,
            "--preview",
            "a.png",
            "--json",
        )
        pixels = np.asarray(Image.open("a.png"))
        top = pixels[pixels.min(axis=2) < 200][:400].mean(axis=0)
        assert top.argmax() == channel and "previewing" in json.loads(result.stdout)["seconds"]


@pytest.mark.parametrize("path", ["a.ply", "a.glb", "a.obj"])
def test_a_mirroring_matrix_keeps_faces_and_normals_outward(command, path):
    matrix = np.array([[-2, 0.3, 0, 5], [0, 3, 0, -7], [0.2, 0, 1, 9], [0, 0, 0, 1]])
    np.savez("cameras.npz", scale_mat_0=matrix, world_mat_0=np.eye(4))
    options = ["--transform", "cameras.npz:scale_mat_0", "--up", "z", "--bounds", -1, -1, -1, 1, 1, 0.3]
    polygons = ["--polygons"] * (path == "a.obj")
    report = json.loads(command(diamond(), path, *options, "--cap", "--normals", *polygons, "--json").stdout)
    mesh = trimesh.load_mesh(path, process=False)
    assert report["volume"] == pytest.approx(6 * (1 / 6 - 2 / 3 * 0.2**3)) == pytest.approx(mesh.volume, rel=1e-5)
    assert mesh.bounds.mean(axis=0) == pytest.approx([5, 8.92, 7] if path == "a.glb" else [5, -7, 8.92], abs=1e-5)
    assert ((mesh.vertex_normals * (mesh.vertices - mesh.center_mass)).sum(axis=1) > 0).all()
    command("check", diamond(), path, *options)
    command("check", diamond(), path, status=1)


def test_check_knows_the_rim_of_a_moved_float32_mesh(command):
    options = ["--scale", 30, "--translate", 10, 20, -30, "--bounds", -1, -1, -1, 1, 1, 0]
    command(mlp(blob()), "a.stl", *options)
    command("check", mlp(blob()), "a.stl", *options)


@pytest.mark.parametrize("matrix", [np.eye(3), np.zeros((4, 4)), np.eye(4)[[0, 1, 1, 3]], np.eye(4) + np.eye(4, k=-3)])
def test_unusable_matrices(matrix):
    with pytest.raises(onnx2mesh.UsageError, match="transform="):
        onnx2mesh.extract(diamond(), transform=matrix)


@pytest.mark.parametrize("method", [None, "adaptive"])
@pytest.mark.parametrize("as_occupancy", [False, True])
@pytest.mark.parametrize(
    ("channel", "volume"), [("all", 15 / 64 + 1 / 512), ([0, 2], 1 / 8 + 1 / 512), ("1,0", 15 / 64)]
)
def test_the_union_of_channels(method, as_occupancy, channel, volume):
    g = Graph()
    parts = g.Concat(
        *(box_field(g, [low] * 3, [high] * 3) for low, high in ((-0.5, 0), (-0.25, 0.25), (0.5, 0.625))), axis=1
    )
    model = g.model(g.Sigmoid(g.Mul(parts, np.array([-9.0]))) if as_occupancy else parts)
    mesh = onnx2mesh.extract(model, channel=channel, method=method, tolerance=method and 0.01)
    truth.assert_manifold(mesh.vertices, mesh.faces)
    assert mesh.report["volume"] == pytest.approx(volume, rel=0.04 if method else 1e-12)
    assert mesh.report["exact"] == (method is None)
