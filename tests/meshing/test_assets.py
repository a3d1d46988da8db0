"""Textures, sharp normals, face budgets and well-shaped triangles, against closed forms and other programs."""

import json
import os
import re
import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

import onnx2mesh
from onnx2mesh.base import files
from onnx2mesh.base.arrays import unit

from .. import truth
from ..networks import MODELS, blob, boxes, mlp, smooth_ball


def ball(points):
    return np.linalg.norm(points, axis=1) - 0.5


def stripes(points):
    """It changes fast across the surface, so it is right only on it."""
    return 0.5 + 0.4 * np.sin(12 * points + 40 * ball(points)[:, None])


@pytest.fixture(scope="module")
def textured():
    return onnx2mesh.extract(ball, tolerance=0.01, colors=stripes, normals=True, texture=256)


def at_random(count, *of_corners):
    """Values at the same places of random faces. A third lie on edges, where the seams are."""
    rng = np.random.default_rng(0)
    faces, weights = rng.integers(len(of_corners[0]), size=count), rng.dirichlet([1, 1, 1], count)
    weights[::3, 0] = 0
    return [np.einsum("nk,nkd->nd", weights / weights.sum(axis=1, keepdims=True), rows[faces]) for rows in of_corners]


def texels(image, uv):
    pixels = np.asarray(image, float) / 255
    places = [(1 - uv[:, 1]) * len(pixels) - 0.5, uv[:, 0] * len(pixels) - 0.5]
    return np.stack([map_coordinates(pixels[..., k], places, order=1, mode="nearest") for k in range(3)], axis=1)


@pytest.mark.parametrize("name", ["a.glb", "a.obj", "caf\u00e9 #1 -s 2.obj"])
def test_another_reader_finds_the_true_colours_and_no_seam(textured, name, tmp_path):
    textured.save(tmp_path / name)
    read = trimesh.load_mesh(tmp_path / name, process=False)
    material = read.visual.material
    points, uv = at_random(9000, read.triangles, read.visual.uv[read.faces])
    found = texels(material.image if name.endswith("obj") else material.baseColorTexture, uv)
    assert np.abs(found - stripes(0.5 * unit(points))).max() < 0.03
    back = onnx2mesh.read_mesh(tmp_path / name)
    assert back.report["watertight"] and back.colors is None and "texture" in back.report["warnings"][0]


def glb_attributes(path):
    data = Path(path).read_bytes()
    size = struct.unpack_from("<I", data, 12)[0]
    tree = json.loads(data[20 : 20 + size])

    def rows(index, kind):
        view = tree["bufferViews"][tree["accessors"][index]["bufferView"]]
        values = np.frombuffer(data, kind, view["byteLength"] // 4, 28 + size + view["byteOffset"])
        return values.reshape(tree["accessors"][index]["count"], -1)

    primitive = tree["meshes"][0]["primitives"][0]
    faces = rows(primitive["indices"], "<u4").reshape(-1, 3)
    return {name: rows(index, "<f4")[faces] for name, index in primitive["attributes"].items()}


@pytest.mark.parametrize("scales", [(1, 1, 1), (-2, 1, 1.5)])
@pytest.mark.parametrize("is_step", [False, True])
def test_the_normal_map_shows_bumps_that_the_mesh_lacks(scales, is_step, tmp_path):
    def field(points):
        heights = points[:, 2] - 0.004 * np.sin(50 * points[:, 0])
        return heights < 0 if is_step else heights

    options = {"bounds": 0.3, "transform": np.diag([*scales, 1]), "inside": None if is_step else "negative"}
    mesh = onnx2mesh.extract(field, tolerance=0.03, normals=True, texture=256, **options)
    mesh.save(tmp_path / "a.glb")
    found = glb_attributes(tmp_path / "a.glb")
    points, normals, tangents, uv = at_random(3000, *map(found.get, ["POSITION", "NORMAL", "TANGENT", "TEXCOORD_0"]))
    normals, along = unit(normals), unit(tangents[:, :3])
    frames = np.stack([along, np.cross(normals, along) * tangents[:, 3:], normals], axis=1)
    shaded = unit(np.einsum("nk,nkd->nd", 2 * texels(mesh.normal_map, uv * [1, -1] + [0, 1]) - 1, frames))
    right = unit(([0, 0, 1] - 0.2 * np.cos(50 * points[:, :1] / scales[0]) * [1, 0, 0]) / scales)
    off, flat = (np.degrees(np.arccos((each * right).sum(axis=1).clip(-1, 1))).mean() for each in (shaded, normals))
    assert off < 1.2 and flat > 3 * off


def test_the_view_input_is_honoured():
    mesh = onnx2mesh.extract(ball, tolerance=0.002, colors=lambda p, v: 0.5 - v / 2, view_input="v", texture=256)
    points, uv = at_random(2000, mesh.vertices[mesh.faces], mesh.uv)
    assert np.abs(texels(mesh.texture, uv) - 0.5 - points).max() < 0.04 and mesh.normal_map is None


@pytest.mark.parametrize("failing", range(5))
def test_an_obj_and_its_companions_are_replaced_together(textured, failing, tmp_path, monkeypatch):
    old = dict.fromkeys(["a.obj", "a.mtl", "a_texture.png"], b"old")
    for name in old:
        (tmp_path / name).write_bytes(b"old")
    calls = iter(range(99))

    def replace(source, target):
        if next(calls) == failing:
            raise OSError(28, "No space left on device")
        os.replace(source, target)

    monkeypatch.setattr(files, "_replace_patiently", replace)
    with pytest.raises(onnx2mesh.Error, match="No space"):
        textured.save(tmp_path / "a.obj")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == old
    textured.save(tmp_path / "a.obj")
    assert {path.name: path.read_bytes() != b"old" for path in tmp_path.iterdir()} == dict.fromkeys(old, True)


def test_what_loses_a_texture_says_so(textured, tmp_path):
    textured.save(tmp_path / "a.ply")
    assert onnx2mesh.read_mesh(tmp_path / "a.ply").colors is not None
    assert "has vertex colours" in " ".join(textured.report["warnings"])
    smaller = textured.simplify(0.5)
    assert smaller.uv is smaller.texture is None and "spoil the texture" in smaller.report["warnings"][-1]
    assert textured.simplify(fill_cavities=True).texture is textured.texture
    with pytest.raises(onnx2mesh.UsageError, match="colors="):
        onnx2mesh.extract(ball, tolerance=0.01, texture=64)


def test_a_preview_shows_the_texture(tmp_path):
    from PIL import Image

    def dot(points):
        return np.where(np.linalg.norm(points - [0, 0, 0.5], axis=1, keepdims=True) < 0.2, [1.0, 0, 0], [0, 0, 1.0])

    onnx2mesh.extract(boxes((-0.5, 0.5)), colors=dot, texture=128).preview(tmp_path / "a.png")
    pixels = np.asarray(Image.open(tmp_path / "a.png"), int)
    assert 0.01 < (pixels[..., 0] - pixels[..., 2] > 100).mean() < 0.1


@pytest.mark.skipif(not shutil.which("assimp"), reason="assimp is not installed")
def test_assimp_reads_both_images(textured, tmp_path):
    textured.save(tmp_path / "a.glb")
    said = subprocess.run(["assimp", "info", tmp_path / "a.glb", "-r"], capture_output=True, text=True).stdout
    assert re.search(rf"Faces:\s+{len(textured.faces)}\n", said) and re.search(r"Textures \(embed.\):\s+2", said)


@pytest.mark.parametrize(("name", "polygons"), [("a.glb", False), ("a.obj", False), ("a.obj", True)])
def test_a_cube_has_the_normals_of_its_sides(name, polygons, tmp_path):
    mesh = onnx2mesh.extract(boxes((-0.4, 0.5)), normals=True, polygons=polygons, scale=-2)
    mesh.save(tmp_path / name)
    read = trimesh.load_mesh(tmp_path / name, process=False)
    assert np.abs(read.vertex_normals[read.faces] - read.face_normals[:, None]).max() < 1e-6
    assert mesh.normals.shape == mesh.vertices.shape and onnx2mesh.read_mesh(tmp_path / name).report["watertight"]


@settings(max_examples=5)
@given(st.integers(40, 6000))
def test_a_face_budget_alone_on_a_smooth_ball(faces):
    mesh = onnx2mesh.extract(smooth_ball(), faces=faces)
    off = np.abs(ball(truth.points_on(mesh.vertices, mesh.faces))).max()
    # Equilateral triangles that are inscribed in the ball sag by 2.4 / faces.
    assert 0.9 * faces <= len(mesh.faces) <= faces and off < 4 / faces
    assert mesh.report["max_distance"] == pytest.approx(off, rel=0.25)


def assert_well_shaped(mesh, longest):
    solid = trimesh.Trimesh(mesh.vertices, mesh.faces, process=False)
    assert solid.is_watertight and not truth.crossing_triangles(mesh.vertices, mesh.faces)
    assert solid.edges_unique_length.max() <= longest and (np.degrees(solid.face_angles.min(axis=1)) < 20).mean() < 0.01


@settings(max_examples=4)
@given(st.integers(0, 999), st.floats(0.06, 0.2))
def test_an_edge_length_keeps_the_tolerance_the_creases_and_the_caps(seed, longest):
    model, options = mlp(blob(3, 16, seed)), {"bounds": [-1, -1, -1, 1, 1, 0.2], "cap": True, "inside": "negative"}
    mesh = onnx2mesh.extract(model, edge_length=longest, tolerance=0.003, **options)
    assert_well_shaped(mesh, longest)
    assert truth.distances_between(mesh, onnx2mesh.extract(model, **options)).max() <= mesh.report["tolerance"] == 0.003


def test_an_edge_length_on_a_smooth_field_and_on_a_file_of_needles(command):
    mesh = onnx2mesh.extract(ball, edge_length="4%")
    assert_well_shaped(mesh, 0.08)
    assert (
        np.abs(ball(truth.points_on(mesh.vertices, mesh.faces))).max()
        <= 0.001
        == pytest.approx(mesh.report["tolerance"])
    )
    trimesh.creation.cylinder(0.3, 3, sections=200).export("rod.stl")
    command("simplify", "rod.stl", "even.ply", "--edge-length", 0.1)
    assert_well_shaped(even := onnx2mesh.read_mesh("even.ply"), 0.1)
    assert truth.distances_between(even, onnx2mesh.read_mesh("rod.stl")).max() <= 0.0015
    assert "edge-length" in command("simplify", "rod.stl", "a.ply", "--edge-length", 1e-9, status=1).stderr


def smallest_dihedral_degrees(corners):
    normals = unit(np.linalg.inv(np.pad(corners, ((0, 0), (0, 0), (0, 1)), constant_values=1))[:, :3].swapaxes(1, 2))
    first, second = np.triu_indices(4, 1)
    return np.degrees(np.arccos(-(normals[:, first] * normals[:, second]).sum(axis=2).clip(-1, 1))).min(axis=1)


def fill_with_gmsh():
    """Follows the manual, from part.stl. Gives the tetrahedra's corners."""
    import meshio

    text = (Path(__file__).parents[2] / "docs/assets.md").read_text()
    exec(re.search(r"(?s)```python\n(import gmsh.*?)```", text)[1], {})
    filled = meshio.read("part.msh", "gmsh")
    return filled.points[filled.cells_dict["tetra"]]


@pytest.mark.slow
def test_the_gmsh_recipe(command):
    pytest.importorskip("gmsh")
    command(MODELS / "gear.onnx", "part.stl", "--edge-length", 0.06, "--tolerance", 0.003, "--cap", "--fill-cavities")
    corners = fill_with_gmsh()
    volume = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 6
    assert volume == pytest.approx(trimesh.load_mesh("part.stl").volume)
    assert (smallest_dihedral_degrees(corners) < 5).mean() < 0.002


@pytest.mark.parametrize("size", [96, 384])
def test_many_charts_keep_their_padding_or_say_that_they_do_not(size):
    def grains(points):
        return np.linalg.norm(points - np.clip(np.round(2.5 * points), -2, 2) / 2.5, axis=1) - 0.12

    def colors(points):
        return np.round(2.5 * points) % 2

    mesh = onnx2mesh.extract(grains, faces=1500, colors=colors, normals=True, texture=size)
    # Each texel that a corner's bilinear lookup reads has that grain's colour.
    places = np.floor(mesh.uv * size - 0.5).astype(int)[:, :, None] + [[0, 0], [0, 1], [1, 0], [1, 1]]
    seen = mesh.texture[::-1][places[..., 1].clip(0, size - 1), places[..., 0].clip(0, size - 1)] / 255
    bleeds = np.abs(seen - colors(mesh.vertices)[mesh.faces][:, :, None]).max() > 0.1
    is_told = any("seams" in warning for warning in mesh.report["warnings"])
    assert is_told == (size == 96) and (is_told or not bleeds)
