import json
import sys

import numpy as np
import pytest
import trimesh
from PIL import Image

import onnx2mesh
from onnx2mesh.meshing import exact
from onnx2mesh.testing import assert_same_surface

from .. import truth
from ..networks import MODELS, Graph, blob, boxes, diamond, diamond_field, mlp, smooth_ball


def test_simplify_keeps_topology_and_reports_its_error(knot):
    small = knot.simplify(0.05)
    truth.assert_manifold(small.vertices, small.faces)
    assert len(small.faces) == pytest.approx(0.05 * len(knot.faces), abs=2)
    assert small.report["euler"] == knot.report["euler"] and knot.report["exact"] and not small.report["exact"]
    distances = np.abs(onnx2mesh.load(MODELS / "knot.onnx")(small.vertices[small.faces].mean(axis=1)))
    assert 0.3 < small.report["edit_error"]["mean"] / distances.mean() < 3


def test_simplify_keeps_borders():
    mesh = onnx2mesh.extract(mlp(blob()), bounds=[-1, -1, -1, 1, 1, 0.1])
    small = mesh.simplify(faces=len(mesh.faces) // 3)
    rims = [sorted(map(tuple, each.vertices[each.vertices[:, 2] == 0.1])) for each in (mesh, small)]
    assert rims[0] == rims[1] != [] and len(small.faces) < len(mesh.faces) / 2


def test_editing_flags_and_the_simplify_command(command):
    def report(*arguments):
        return json.loads(command(*arguments, "--json").stdout)

    lump = mlp(blob())
    cut = report(lump, "cut.stl", "--bounds", -1, -1, -1, 1, 1, 0.1)
    filled = report("simplify", "cut.stl", "filled.obj", "--fill-holes")
    capped = report(lump, "capped.obj", "--bounds", -1, -1, -1, 1, 1, 0.1, "--cap")
    assert not cut["watertight"] and filled["volume"] == pytest.approx(capped["volume"], rel=1e-5)
    assert 0 < report(lump, "smooth.obj", "--smooth")["edit_error"]["mean"] < 0.02
    assert report(lump, "few.obj", "--faces", 100)["faces"] == 100
    assert report(boxes((-0.9, 0), (0.5, 0.7)), "one.obj", "--min-component", 0.1)["volume"] == pytest.approx(0.729)
    assert "approximate" in command(lump, "half.obj", "--simplify", 0.5).stderr
    assert "Nothing to do" in command("simplify", "cut.stl", "same.obj", status=2).stderr


def test_missing_system_libraries_are_named_before_marching(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymeshlab", None)
    command(diamond(), "out.obj")
    monkeypatch.setattr(exact.native, "march", None)
    assert "libgl1 libopengl0" in command(diamond(), "out.obj", "--faces", 4, status=1).stderr


def test_the_preview_shows_a_shaded_shape_without_gaps(tmp_path):
    ball = trimesh.creation.icosphere(7)
    onnx2mesh.Mesh(np.array(ball.vertices), np.array(ball.faces)).preview(tmp_path / "a.png")
    pixels = np.asarray(Image.open(tmp_path / "a.png"), int)
    covered = pixels.min(axis=2) < 240
    assert covered.mean() == pytest.approx(np.pi / 4 / 1.08**2, abs=0.01)
    assert (pixels[covered, 2] >= pixels[covered, 0]).all() and np.ptp(pixels[covered, 2]) > 100


def test_grid_meshes_a_smooth_model_and_says_that_it_is_approximate(command):
    assert "--method grid" in command(smooth_ball(), "ball.obj", status=1).stderr
    assert (
        "approximate (marching cubes, 48^3)"
        in command(smooth_ball(), "ball.obj", "--method", "grid", "--resolution", 48).stderr
    )
    ball = trimesh.load_mesh("ball.obj")
    assert ball.is_watertight and ball.volume == pytest.approx(np.pi / 6, rel=0.01)


def test_grid_takes_level_bounds_and_cap():
    options = {"method": "grid", "resolution": 40, "level": 0.25, "bounds": [-1, -1, 0, 1, 1, 1]}
    opened, capped = (onnx2mesh.extract(smooth_ball(), cap=cap, **options) for cap in (False, True))
    assert "--cap" in opened.report["warnings"][0] and 1e-5 < opened.report["max_distance"] < 2e-3
    assert capped.report["volume"] == pytest.approx(2 / 3 * np.pi * 0.75**3, rel=0.01)
    with pytest.raises(onnx2mesh.NoSurfaceError):
        onnx2mesh.extract(smooth_ball(), method="grid", resolution=8, level=5)


def test_metrics_of_nested_cubes():
    """From the inner cube every distance is 0.1. From the outer, it is sqrt(0.01 + a^2 + b^2), where
    a and b are how far the point overhangs the inner face."""
    metrics = onnx2mesh.compare(boxes((-0.4, 0.4)), boxes((-0.5, 0.5)), threshold=0.1001, samples=40_000)
    overhang = np.maximum((np.arange(1000) + 0.5) / 2000 - 0.4, 0)
    outer = np.sqrt(0.01 + overhang[:, None] ** 2 + overhang**2)
    recall = (outer <= 0.1001).mean()
    assert metrics["hausdorff"] == pytest.approx(0.03**0.5, rel=1e-6)
    assert metrics["chamfer"] == pytest.approx((0.1 + outer.mean()) / 2, rel=0.002)
    assert metrics["iou"] == pytest.approx(0.512, abs=0.005)
    assert metrics["f_score"] == pytest.approx(2 * recall / (1 + recall), abs=0.005)


def test_moving_a_shape_costs_the_length_of_the_move():
    metrics = onnx2mesh.compare(boxes((-0.9, -0.7)), boxes(((0.3, -0.9, -0.9), (0.5, -0.7, -0.7))), samples=2000)
    assert metrics["emd"] == pytest.approx(1.2, rel=0.005) and metrics["iou"] == metrics["f_score"] == 0


def test_compare_sets_the_exit_status(command):
    command(diamond(), "a.ply")
    assert json.loads(command("compare", "a.ply", diamond(), "--max-hausdorff", 1e-12, "--json").stdout)["ok"]
    failed = command(
        "compare", "a.ply", diamond(0.6), "--max-chamfer", 0.01, "--min-iou", 0.9, "--min-f-score", 0.0, status=1
    )
    assert "Failed: chamfer" in failed.stderr and "Failed: iou" in failed.stderr and "f_score" not in failed.stderr


def test_assert_same_surface_sees_float16_rounding():
    assert_same_surface(mlp(blob()), mlp(blob(), "f8"))
    assert_same_surface(mlp(blob()), mlp(blob(), "f2"), tolerance=0.01)
    with pytest.raises(AssertionError, match="hausdorff"):
        assert_same_surface(mlp(blob()), mlp(blob(), "f2"))


def test_check_looks_both_ways_and_at_topology(command):
    g = Graph()
    two = g.model(g.Min(diamond_field(g), diamond_field(g, 0.2, [0.6, 0.6, 0.6])))
    one = onnx2mesh.extract(diamond())
    one.save("one.stl")
    command(two, "two.obj")
    assert json.loads(command("check", diamond(), "one.stl", "--json").stdout)["watertight"]
    assert "not on the mesh" in command("check", two, "one.stl", status=1).stderr
    assert "off the model's surface" in command("check", diamond(), "two.obj", status=1).stderr
    assert "hole" in " ".join(onnx2mesh.check(diamond(), onnx2mesh.Mesh(one.vertices, one.faces[1:]))["failures"])
    assert not onnx2mesh.check(diamond(), onnx2mesh.Mesh(one.vertices, one.faces[:, ::-1]))["ok"]
    shifted = onnx2mesh.check(diamond(0.503), one)
    assert shifted["mesh_to_model"] == pytest.approx(0.003 / 3**0.5, rel=0.01)


@pytest.mark.parametrize("cap", [False, True])
def test_check_accepts_a_clipped_mesh_in_float32(cap, tmp_path):
    bounds = [-1, -1, -1, 1, 1, 0.1]
    onnx2mesh.extract(mlp(blob()), bounds=bounds, cap=cap).save(tmp_path / "a.stl")
    result = onnx2mesh.check(mlp(blob()), tmp_path / "a.stl", bounds=bounds)
    assert result["ok"] and result["watertight"] == cap


def test_check_takes_a_smooth_model():
    mesh = onnx2mesh.extract(smooth_ball(), method="grid", resolution=32)
    assert onnx2mesh.check(smooth_ball(), mesh, tolerance=0.01)["ok"] and not onnx2mesh.check(smooth_ball(), mesh)["ok"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "empty"),
        ("v 0 0 0\n", "no faces"),
        ("v 0 0 nan\nv 1 0 0\nv 0 1 0\nf 1 2 3\n", "NaN"),
        ("v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 9\n", "damaged"),
    ],
)
def test_bad_mesh_files(tmp_path, text, words):
    (tmp_path / "a.obj").write_text(text)
    with pytest.raises(onnx2mesh.Error, match=words):
        onnx2mesh.read_mesh(tmp_path / "a.obj")
