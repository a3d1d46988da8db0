import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import onnx2mesh
from onnx2mesh.meshing import exact

from .. import truth
from ..networks import MODELS, evaluate, mlp


def on_walls(mesh):
    corners, (low, high) = mesh.vertices[mesh.faces], np.reshape(mesh.report["bounds"], (2, 3))
    return ((corners == low).all(axis=1) | (corners == high).all(axis=1)).any(axis=1)


@settings(max_examples=15)
@given(st.integers(0, 2**31), st.sampled_from(["negative", "positive"]))
def test_outlines_give_the_solid_that_marching_the_walls_gives(seed, inside):
    rng = np.random.default_rng(seed)
    layers = [(rng.normal(size=(a, b)), rng.normal(size=b)) for a, b in ((3, 16), (16, 12), (12, 1))]
    layers[-1][1][:] -= np.median(evaluate(layers, rng.uniform(-1, 1, (99, 3))))
    options = {"cap": True, "inside": inside, "certify": True, "weld": 0}
    mesh = onnx2mesh.extract(mlp(layers, "f8"), **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(exact, "with_caps", lambda *_: None)
        marched = onnx2mesh.extract(mlp(layers, "f8"), **options)
    truth.assert_manifold(mesh.vertices, mesh.faces)
    assert all(mesh.report[key] == pytest.approx(marched.report[key], rel=1e-11) for key in ("area", "volume", "euler"))
    assert on_walls(mesh).sum() < on_walls(marched).sum()


@pytest.mark.parametrize("inside", ["negative", "positive"])
def test_a_cap_with_holes_adds_no_vertex_but_the_corners(inside):
    options = {"bounds": [-1, -1, -1, 1, 0.01, 1], "inside": inside}
    opened, closed = (onnx2mesh.extract(MODELS / "gear.onnx", cap=cap, **options) for cap in (False, True))
    assert len(closed.vertices) == len(opened.vertices) + 8 * (inside == "positive")
    assert closed.report["cells"] == opened.report["cells"] and closed.report["watertight"]
    caps = closed.faces[on_walls(closed) & (closed.vertices[closed.faces, 1] == 0.01).all(axis=1)]
    assert (truth.normals_of(closed.vertices, caps)[:, 1] > 0).all()
    solid = onnx2mesh.load(MODELS / "gear.onnx")(closed.vertices[caps].mean(axis=1))
    assert ((solid < 1e-6) if inside == "negative" else (solid > -1e-6)).all()
