import json

import numpy as np
import pytest

import onnx2mesh
from onnx2mesh.testing import assert_same_surface

from ..networks import Graph, blob, boxes, diamond, diamond_field, mlp, smooth_ball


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


def test_check_says_that_a_density_mesh_is_inside_out():
    g, mesh = Graph(), onnx2mesh.extract(diamond())
    density = g.model(g.Relu(g.Neg(diamond_field(g))))
    assert onnx2mesh.check(density, mesh)["ok"]
    assert "inside out" in " ".join(
        onnx2mesh.check(density, onnx2mesh.Mesh(mesh.vertices, mesh.faces[:, ::-1]))["failures"]
    )


@pytest.mark.slow
def test_smooth_models_are_compared_far_more_closely_than_they_are_meshed():
    assert onnx2mesh.compare(smooth_ball(), smooth_ball(0.5001), samples=2000)["hausdorff"] == pytest.approx(
        1e-4, rel=0.02
    )
    assert_same_surface(smooth_ball(), smooth_ball(0.500001))
    with pytest.raises(AssertionError, match="hausdorff"):
        assert_same_surface(smooth_ball(), smooth_ball(0.50003))
