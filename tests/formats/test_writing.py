import json

import meshio
import numpy as np
import pytest
import trimesh

import onnx2mesh
from onnx2mesh.cpu import native
from onnx2mesh.formats import EXTENSIONS

from ..networks import blob, boxes, diamond, mlp


@pytest.mark.parametrize("extension", [".obj", ".PLY", ".stl", ".glb", ".off", ".3mf"])
def test_another_library_finds_the_files_watertight(knot, tmp_path, extension):
    knot.save(tmp_path / f"knot{extension}")
    loaded = trimesh.load_mesh(tmp_path / f"knot{extension}")
    assert loaded.is_watertight and len(loaded.faces) == len(knot.faces)
    assert loaded.volume == pytest.approx(knot.report["volume"], rel=1e-6)


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_every_format_reads_back(tmp_path, extension):
    mesh = onnx2mesh.extract(mlp(blob(2, 6)))
    mesh.save(tmp_path / f"a{extension}")
    assert onnx2mesh.read_mesh(tmp_path / f"a{extension}").report["volume"] == pytest.approx(mesh.report["volume"])
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("extension", [".obj", ".ply"])
def test_coordinates_survive_to_the_last_bit(knot, tmp_path, extension):
    knot.save(tmp_path / f"a{extension}")
    np.testing.assert_array_equal(meshio.read(tmp_path / f"a{extension}").points, knot.vertices)


@pytest.mark.parametrize("extension", [".obj", ".ply", ".vtu", ".vtk"])
def test_polygons_are_one_face_for_each_cell(command, extension):
    report = json.loads(command(mlp(blob()), f"a{extension}", "--polygons", "--weld", 0, "--json").stdout)
    assert sum(len(block) for block in meshio.read(f"a{extension}").cells) == report["cells"] == report["faces"]
    assert onnx2mesh.read_mesh(f"a{extension}").report["volume"] == pytest.approx(report["volume"], rel=1e-12)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(native, "obj_faces", fill_disk)
    (tmp_path / "a.obj").write_text("kept")
    with pytest.raises(onnx2mesh.Error, match="No space"):
        onnx2mesh.extract(diamond()).save(tmp_path / "a.obj")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]


def test_a_glb_has_a_plain_material(tmp_path):
    onnx2mesh.extract(diamond()).save(tmp_path / "a.glb")
    (part,) = trimesh.load_scene(tmp_path / "a.glb").geometry.values()
    assert part.visual.material.metallicFactor == 0


@pytest.mark.parametrize("second", [((0, 0, -0.5), (0.5, 0.5, 0)), (0, 0.5)], ids=["edge", "point"])
def test_an_stl_of_parts_that_touch_warns_and_passes_check(command, second):
    model = boxes((-0.5, 0), second)
    assert "Parts of the solid touch" in command(model, "out.stl").stderr
    assert json.loads(command("check", model, "out.stl", "--json").stdout)["watertight"]
    report = onnx2mesh.read_mesh("out.stl").report
    assert (report["components"], report["volume"]) == pytest.approx((2, 0.25))


@pytest.mark.parametrize("extension", [".stl", ".glb"])
def test_float32_far_from_the_origin_warns_unless_the_offset_is_kept(command, extension):
    assert "float32" not in command(mlp(blob()), f"near{extension}", "--scale", 1000).stderr
    said = command(mlp(blob()), f"far{extension}", "--translate", 1e6, 1e6, 1e6).stderr
    near, far = (onnx2mesh.read_mesh(f"{name}{extension}") for name in ("near", "far"))
    is_kept = np.allclose(np.ptp(far.vertices, axis=0), np.ptp(near.vertices, axis=0) / 1000, atol=1e-5)
    assert is_kept == (extension == ".glb") != ("holds float32" in said)
