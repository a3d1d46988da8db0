"""Fields that are known only in places, against closed forms."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm

import onnx2mesh
from onnx2mesh.base.arrays import unit

from .. import truth
from ..networks import Graph

TOLERANCE = 0.004


def ball(points):
    return norm(points, axis=1) - 0.5


def is_high(points):
    return points[:, 2] > 0.1


def dome(points):
    return np.where(is_high(points), ball(points), np.nan)


def rim_of(mesh):
    edges, counts = np.unique(np.sort(mesh.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0, return_counts=True)
    ends = mesh.vertices[edges[counts == 1]]
    return np.concatenate([ends[:, 0] + share * (ends[:, 1] - ends[:, 0]) for share in (0, 0.25, 0.5, 0.75)])


def assert_is_dome(mesh, up=(0, 0, 1), height=0.1, slack=TOLERANCE):
    truth.assert_manifold(mesh.vertices, mesh.faces, is_masked=True)
    assert (mesh.report["components"], mesh.report["euler"], mesh.report["warnings"]) == (1, 1, [])
    assert np.abs(ball(truth.points_on(mesh.vertices, mesh.faces))).max() <= slack
    assert np.abs(rim_of(mesh) @ up - height).max() <= slack
    assert (truth.normals_of(mesh.vertices, mesh.faces) * mesh.vertices[mesh.faces[:, 0]]).sum(1).clip(
        None, 0
    ).sum() > -1e-4


@settings(max_examples=6)
@given(st.integers(0, 2**31), st.sampled_from(["function", "finite", "band"]))
def test_the_mesh_ends_where_the_mask_does(seed, kind):
    rng = np.random.default_rng(seed)
    up, height = unit(rng.normal(size=3)), rng.uniform(-0.35, 0.35)

    def is_seen(points):
        return (points @ up > height) & ((np.abs(ball(points)) < 0.03) | (kind != "band"))

    def field(points):
        assert kind != "function" or is_seen(points).all()
        return np.where(is_seen(points), ball(points), np.nan)

    mesh = onnx2mesh.extract(field, mask=is_seen if kind == "function" else "finite", tolerance=TOLERANCE)
    assert_is_dome(mesh, up, height)
    assert len(mesh.faces) < 2000 and not truth.crossing_triangles(mesh.vertices, mesh.faces)
    assert mesh.report["evaluations"] < (400_000 if kind == "function" else 1_500_000)


def test_a_gap_in_the_mask_is_a_hole_and_a_lone_patch_is_found():
    def field(points):
        is_seen = (is_high(points) & (norm(points[:, :2] - 0.03, axis=1) > 0.02)) | (
            norm(points + 0.5 / 3**0.5, axis=1) < 0.02
        )
        return np.where(is_seen, ball(points), np.nan)

    report = onnx2mesh.extract(field, mask="finite", tolerance=0.002, feature_size=0.03).report
    assert (report["components"], report["euler"]) == (2, 1)


def test_a_border_survives_remeshing_and_a_budget():
    assert_is_dome(onnx2mesh.extract(ball, mask=is_high, tolerance=TOLERANCE, edge_length=0.08))
    mesh = onnx2mesh.extract(ball, mask=is_high, faces=600)
    assert_is_dome(mesh, slack=0.006)
    assert 500 < len(mesh.faces) <= 600


def test_colours_come_only_from_where_the_field_is_known():
    def colors(points):
        return np.where(is_high(points)[:, None], [1.0, 0, 0], np.nan)

    mesh = onnx2mesh.extract(dome, mask="finite", tolerance=TOLERANCE, colors=colors, normals=True, texture=128)
    assert (mesh.texture == [255, 0, 0]).all() and (mesh.colors == [1, 0, 0]).all()
    assert np.quantile(mesh.normal_map[..., 2], 0.002) > 240


def test_a_cap_closes_only_at_the_box():
    mesh = onnx2mesh.extract(ball, mask=is_high, tolerance=TOLERANCE, bounds=(0, -1, -1, 1, 1, 1), cap=True)
    truth.assert_manifold(mesh.vertices, mesh.faces, is_masked=True)
    segment = 0.25 * np.arccos(0.2) - 0.1 * 0.24**0.5
    assert mesh.report["area"] == pytest.approx(0.2 * np.pi + segment, rel=0.02) and not mesh.report["warnings"]
    assert np.abs(rim_of(mesh)[:, 2] - 0.1).max() <= TOLERANCE


def test_an_output_is_the_mask_in_the_commands(command):
    g = Graph(opset=13)
    model = g.model(g.Sub(g.ReduceL2("points", axes=[1]), np.array([0.5])), g.dense("points", [[0], [0], [1]], [-0.1]))
    options = ["--mask", model.graph.output[1].name, "--tolerance", TOLERANCE]
    command(model, "dome.ply", *options)
    assert_is_dome(onnx2mesh.read_mesh("dome.ply"))
    command("check", model, "dome.ply", *options)
    command("batch", model, "out", "--format", "ply", "--workers", 1, *options)
    assert Path("out/model1.ply").read_bytes() == Path("dome.ply").read_bytes()


def test_check_respects_the_mask():
    mesh = onnx2mesh.extract(dome, mask="finite", tolerance=TOLERANCE)
    assert onnx2mesh.check(dome, mesh, mask="finite")["ok"] and not onnx2mesh.check(ball, mesh)["ok"]
    assert not onnx2mesh.check(ball, mesh, mask=lambda points: points[:, 2] > 0.2)["ok"]
    holed = onnx2mesh.Mesh(mesh.vertices, np.delete(mesh.faces, mesh.vertices[mesh.faces, 2].sum(1).argmax(), 0))
    assert "hole" in onnx2mesh.check(dome, holed, mask="finite", tolerance=TOLERANCE)["failures"][0]


@pytest.mark.parametrize(
    ("field", "options", "words"),
    [
        (dome, {}, 'mask="finite"'),
        (dome, {"mask": lambda points: points[:, 0] > 0}, "NaN"),
        (ball, {"mask": "seen"}, "output's name"),
        (ball, {"mask": lambda points: points > 0}, "3 channels"),
        (ball, {"mask": lambda points: points[:, 0] > 2}, "hides the field"),
        (ball, {"mask": is_high, "tolerance": None}, "tolerance="),
        (ball, {"mask": np.ones((4, 4, 4))}, "a function"),
        (ball, {"spacing": 2}, "array"),
    ],
)
def test_mistakes_are_explained(field, options, words):
    with pytest.raises(onnx2mesh.Error, match=words):
        onnx2mesh.extract(field, **{"tolerance": 0.02} | options)


def test_the_examples_in_the_docs():
    blocks = re.findall(r"(?s)```python\n(.*?)```", (Path(__file__).parents[2] / "docs/maps.md").read_text("utf-8"))
    floor, scan = ({"np": np, "onnx2mesh": onnx2mesh} for _ in range(2))
    exec(blocks[0], floor), exec(blocks[1], scan)
    assert floor["mesh"].report["area"] == pytest.approx(20, rel=0.01) and floor["mesh"].report["euler"] == 1
    assert scan["mesh"].report["volume"] == pytest.approx(4 / 3 * np.pi * 30**3, rel=0.01)
