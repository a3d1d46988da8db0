"""What docs/tolerance.md promises, on random fields with a closed form."""

import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm

import onnx2mesh
from onnx2mesh.base.arrays import unit
from onnx2mesh.cli.display import print_mesh_report

from .. import truth
from ..networks import diamond

SEEDS = st.integers(0, 2**31)


def brick(points, half, center=0):
    return (np.abs(points - center) - half).max(axis=1)


def ball(points, radius=0.5, center=0):
    return norm(points - center, axis=1) - radius


def topology(mesh):
    return mesh.report["components"], mesh.report["euler"]


def with_budget(field, budget):
    def counted(points):
        counted.spent += len(points)
        assert counted.spent <= budget
        return field(points)

    counted.spent = 0
    return counted


@settings(max_examples=4)
@given(SEEDS, st.booleans(), st.sampled_from([np.float32, np.float64]))
def test_a_cutter_that_ends_in_a_face_leaves_no_film(seed, goes_through, kind):
    rng, tolerance = np.random.default_rng(seed), 0.004
    center, half, radius = rng.uniform(-0.1, 0.1, 3), rng.uniform(0.15, 0.3), rng.uniform(0.15, 0.3)
    bottom = -half if goes_through else 0

    def field(points):
        points = kind(points - center)
        cutter = np.maximum(
            norm(points[:, :2], axis=1) - radius, np.maximum(points[:, 2] - half, bottom - points[:, 2])
        )
        return np.maximum(brick(points, kind([0.5, 0.4, half])), -cutter)

    mesh = onnx2mesh.extract(with_budget(field, 1_500_000), tolerance=tolerance)
    assert topology(mesh) == (1, 0 if goes_through else 2) and not mesh.report["warnings"]
    # Nothing reaches into the hole, where the field is 0 across the opening.
    points = truth.points_on(mesh.vertices, mesh.faces) - center
    assert norm(points[points[:, 2] > bottom + tolerance, :2], axis=1).min() >= radius - tolerance
    assert mesh.report["volume"] == pytest.approx(1.6 * half - np.pi * radius**2 * (half - bottom), rel=0.02)


@settings(max_examples=3)
@given(SEEDS)
def test_blocks_that_share_a_face_are_one_solid(seed):
    center = np.random.default_rng(seed).uniform(-0.1, 0.1, 3)

    def field(points):
        return np.minimum(brick(points, [0.4, 0.4, 0.2], center), brick(points, 0.2, center + np.array([0.2, 0, 0.4])))

    mesh = onnx2mesh.extract(field, tolerance=0.004)
    assert topology(mesh) == (1, 2) and mesh.report["area"] == pytest.approx(2.56 + 0.64, rel=0.01)


@settings(max_examples=3)
@given(SEEDS, st.sampled_from([np.inf, 0.3]))
def test_every_post_in_a_long_street_is_found(seed, truncation):
    rng = np.random.default_rng(seed)
    length = rng.uniform(80, 250)
    feet = np.c_[(np.arange(6) + rng.uniform(0.2, 0.8, 6)) * length / 6, rng.uniform(1, 7, 6)]

    def field(points):
        across = norm(points[:, None, :2] - feet, axis=2).min(axis=1) - 0.12
        return np.minimum(points[:, 2], np.maximum(across, points[:, 2] - 2)).clip(-truncation, truncation)

    mesh = onnx2mesh.extract(field, bounds=(0, 0, -0.4, length, 8, 2.6), tolerance=0.02, inside="negative")
    assert mesh.report["feature_size"] <= 0.24
    assert truth.distances_to(np.c_[feet, np.full(6, 2)], mesh.vertices, mesh.faces).max() <= 0.02


RESCALINGS = {
    "tiny": lambda d: 1e-12 * d,
    "squared": lambda d: d * np.abs(d),
    "cubed": lambda d: d**3,
    "exponential": lambda d: np.expm1(20 * d),
    "squashed": lambda d: np.tanh(30 * d),
    "clamped": lambda d: d.clip(-0.03, 0.03),
}


@pytest.mark.parametrize("name", RESCALINGS)
def test_a_rescaled_field_gives_as_good_a_mesh_for_about_as_much(name):
    rng, tolerance = np.random.default_rng(list(name.encode())), 0.003
    turn, half = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.uniform(0.2, 0.4, 3)
    plain = onnx2mesh.extract(lambda points: brick(points @ turn, half), tolerance=tolerance)
    mesh = onnx2mesh.extract(lambda points: RESCALINGS[name](brick(points @ turn, half)), tolerance=tolerance)
    corners = (np.indices((2, 2, 2)).reshape(3, -1).T * 2 - 1) * half @ turn.T
    assert truth.distances_to(corners, mesh.vertices, mesh.faces).max() <= tolerance
    assert np.abs(brick(truth.points_on(mesh.vertices, mesh.faces) @ turn, half)).max() <= tolerance
    assert topology(mesh) == (1, 2) and len(mesh.faces) < 600
    assert mesh.report["evaluations"] < 3 * plain.report["evaluations"]


@settings(max_examples=4)
@given(SEEDS, st.sampled_from([None, 0.06, "2%"]), st.booleans())
def test_a_bead_of_the_feature_size_is_found_in_a_flat_field(seed, size, is_void):
    options = {"tolerance": 0.01, "feature_size": size}
    stated = onnx2mesh.extract(lambda points: ball(points) < 0, **options).report["feature_size"]
    assert stated == {None: pytest.approx(1 / 32), 0.06: 0.06, "2%": 0.04}[size]
    center = unit(np.random.default_rng(seed).normal(size=3)) * (0.3 if is_void else 0.8)
    mesh = onnx2mesh.extract(lambda points: (ball(points) < 0) ^ (ball(points, 0.501 * stated, center) < 0), **options)
    assert topology(mesh) == (2, 4)


def test_beads_just_off_a_step_are_found():
    centers = 0.53 * unit(np.random.default_rng(0).normal(size=(40, 3)))
    centers = centers[(norm(centers[:, None] - centers, axis=2) + np.eye(40)).min(axis=1) > 0.05]

    def field(points):
        is_solid, is_near = ball(points) < 0, np.abs(ball(points, 0.53)) < 0.02
        is_solid[is_near] = norm(points[is_near, None] - centers, axis=2).min(axis=1) < 0.018
        return is_solid

    mesh = onnx2mesh.extract(field, tolerance=0.004)
    # Having found some, it has looked as closely as the default allows.
    assert mesh.report["components"] == len(centers) + 1 and mesh.report["feature_size"] == pytest.approx(1 / 64)


def test_the_summary_names_the_flag_only_for_a_coarse_feature_size(capsys):
    for field, is_coarse in (ball, False), (lambda points: ball(points) < 0, True):
        report = onnx2mesh.extract(field, tolerance=0.01).report
        print_mesh_report("out.obj", report, as_json=False)
        assert ("--feature-size" in capsys.readouterr().err) == is_coarse and not report["warnings"]
    assert onnx2mesh.extract(diamond(), feature_size=0.1).report["feature_size"] == 0


@pytest.mark.parametrize("width", [1e-5, 3e-4, 3e-3])
def test_a_thin_curved_shell_is_kept_or_left_out_and_leaves_no_specks(width):
    def field(points):
        return np.minimum(np.abs(ball(points, 0.6)) - width / 2, ball(points, 0.2))

    mesh = onnx2mesh.extract(with_budget(field, 3_000_000), tolerance=0.005)
    gaps = truth.distances_to(0.6 * unit(np.random.default_rng(0).normal(size=(5000, 3))), mesh.vertices, mesh.faces)
    assert mesh.report["components"] <= 3 and (gaps.max() <= 0.005 or (gaps.min() > 0.3 and width < 0.001))


@pytest.mark.parametrize("tolerance", [2e-3, 2e-4])
def test_the_reported_distance_is_the_true_one(tolerance):
    mesh = onnx2mesh.extract(with_budget(ball, 200_000 + 100 / tolerance), tolerance=tolerance)
    true = max(ball(mesh.vertices).max(), 0.5 - truth.distances_to(np.zeros((1, 3)), mesh.vertices, mesh.faces)[0])
    assert true <= tolerance and mesh.report["max_distance"] == pytest.approx(true, rel=0.15)
    assert mesh.report["feature_size"] == pytest.approx(1 / 64)


def test_check_takes_a_meshs_own_tolerance_and_finds_one_vertex_that_is_off():
    mesh = onnx2mesh.extract(ball, tolerance=0.001)
    verdict = onnx2mesh.check(ball, mesh)
    assert verdict["ok"] and verdict["tolerance"] == 0.001
    mesh.vertices[5] *= 0.5015 / norm(mesh.vertices[5])
    assert not onnx2mesh.check(ball, mesh)["ok"]


def noise(points):
    return np.sin(1e7 * points @ [1, 2.1, 3.3]) + np.sin(3e7 * points @ [2.7, 1, 0.3])


@pytest.mark.parametrize(
    ("field", "options", "keyword"),
    [
        (ball, {"tolerance": 1e-9}, "tolerance="),
        (noise, {"tolerance": 1e-3}, "tolerance="),
        (lambda points: ball(points) < 0, {"tolerance": 0.01, "feature_size": 1e-5}, "feature_size="),
        (
            lambda points: ball(np.float32(points), 50, 4e6),
            {"tolerance": 0.05, "bounds": [4e6 - 60] * 3 + [4e6 + 60] * 3},
            "tolerance=",
        ),
        (
            lambda points: np.c_[ball(points) < 0, ball(points) >= 0] * 1.0,
            {"tolerance": 0.01, "channel": "all", "level": 0.5},
            "channel=",
        ),
        (lambda points: brick(points, 1), {"tolerance": 0.1}, "cap=True"),
    ],
)
def test_a_job_that_cannot_be_done_is_refused_soon(field, options, keyword):
    with pytest.raises(onnx2mesh.Error, match=keyword):
        onnx2mesh.extract(with_budget(field, 1_500_000), **options)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on memory")
@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_huge_texture_is_refused_before_any_work_under_a_limit(limit):
    program = f"""
import resource, onnx2mesh
extract = onnx2mesh.extract
resource.setrlimit(resource.{limit}, (6 * 10**9,) * 2)
extract(None, tolerance=0.01, normals=True, texture=16384)
"""
    assert (
        "Lower texture=" in subprocess.run([sys.executable, "-I", "-c", program], capture_output=True, text=True).stderr
    )


@pytest.mark.parametrize("fill", [np.inf, 0])
def test_a_field_that_is_filled_in_far_away_is_not_inside_out(fill):
    mesh = onnx2mesh.extract(lambda points: np.where(np.abs(ball(points)) < 0.1, ball(points), fill), tolerance=0.01)
    assert mesh.report["volume"] == pytest.approx(4 / 3 * np.pi * (0.5**3 - 0.4**3), rel=0.05)
    assert any("nothing was seen" in warning for warning in mesh.report["warnings"]) == (fill == 0)


def test_advice_on_an_open_mesh_does_not_cut_the_scene_away():
    def field(points):
        return np.minimum(
            points[:, 2] + 0.8 + 0.03 * np.sin(9 * points[:, 0]) * np.sin(9 * points[:, 1]), ball(points, 0.1)
        )

    (warning,) = (text for text in onnx2mesh.extract(field, tolerance=0.004, inside="negative").report["warnings"])
    assert "--cap" in warning and "leave it out" not in warning


def test_the_stages_can_be_checked_and_looked_at(tmp_path, monkeypatch):
    monkeypatch.setenv("ONNX2MESH_DUMP", str(tmp_path))
    mesh = onnx2mesh.extract(lambda points: np.maximum(brick(points, 0.3), -ball(points, 0.38)), tolerance=0.01)
    fine, counters = onnx2mesh.read_mesh(tmp_path / "fine.ply"), json.loads((tmp_path / "counters.json").read_text())
    assert len(fine.faces) == counters["fine faces"] > len(mesh.faces) and counters["cuts"] > 0
    assert 0 < counters["cover.evaluations"] + counters["refine.evaluations"] < mesh.report["evaluations"]


@pytest.mark.slow
def test_a_budget_of_a_million_faces_is_nearly_spent():
    assert 900_000 <= len(onnx2mesh.extract(ball, faces=1_000_000).faces) <= 1_000_000
