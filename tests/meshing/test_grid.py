import numpy as np
import pytest
import trimesh

import onnx2mesh

from .. import truth
from ..networks import Graph, smooth_ball


def test_grid_meshes_a_smooth_model_and_says_that_it_is_approximate(command):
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


def test_the_largest_distance_is_measured_however_large():
    """Marching cubes puts the vertices of a step midway along its edges."""
    g = Graph(opset=13)
    step = g.model(g.Sign(g.Sub(g.ReduceL2("points", axes=[1]), np.array([0.5]))))
    mesh = onnx2mesh.extract(step, method="grid", resolution=8)
    true = np.abs(np.linalg.norm(truth.points_on(mesh.vertices, mesh.faces), axis=1) - 0.5).max()
    assert mesh.report["max_distance"] == pytest.approx(true, rel=0.25)
