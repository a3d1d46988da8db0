"""Seconds of training. benchmarks/learning.py has the full runs."""

import json
from pathlib import Path

import numpy as np
import onnx
import pytest
import trimesh

import onnx2mesh

from ..networks import run, smooth_ball

pytest.importorskip("torch")
from onnx2mesh.formats.clouds import read_cloud
from onnx2mesh.learn import fit, train

SMALL = {"depth": 2, "width": 24, "steps": 200}
CENTER, RADII = np.array([500.0, -200.0, 40.0]), np.array([30.0, 20.0, 25.0])
VOLUME = 4 / 3 * np.pi * RADII.prod()


def egg():
    ball = trimesh.creation.icosphere(4)
    return trimesh.Trimesh(ball.vertices * RADII + CENTER, ball.faces, process=False)


def assert_is_egg(path, center=CENTER):
    mesh = onnx2mesh.extract(path)
    assert mesh.report["volume"] == pytest.approx(VOLUME, rel=0.06)
    assert np.abs(np.linalg.norm((mesh.vertices - center) / RADII, axis=1) - 1).mean() < 0.03


@pytest.mark.slow
def test_fit_keeps_the_shape_in_its_own_coordinates(command):
    egg().export("egg.stl")
    report = json.loads(
        command("fit", "egg.stl", "egg.onnx", "--depth", 2, "--width", 24, "--steps", 200, "--json").stdout
    )
    assert report["iou"] > 0.95 and report["watertight"]
    onnx.checker.check_model("egg.onnx", full_check=True)
    assert_is_egg("egg.onnx")
    assert run(onnx.load("egg.onnx"), points=np.float32([CENTER + np.array([0, 17, 0])])).item() == pytest.approx(
        -3, abs=0.7
    )


@pytest.mark.slow
def test_fit_closes_an_open_mesh_that_is_inside_out_and_far_away(tmp_path):
    far = np.array([4e5, 5e6, 0])
    trimesh.Trimesh(egg().vertices + far, egg().faces[40:, ::-1], process=False).export(tmp_path / "egg.obj")
    assert "open" in fit(tmp_path / "egg.obj", tmp_path / "egg.onnx", **SMALL)["warnings"][0]
    assert_is_egg(tmp_path / "egg.onnx", CENTER + far)


@pytest.mark.parametrize("normals", [1, -1, 0], ids=["outward", "inward", "none"])
@pytest.mark.slow
def test_fit_takes_a_cloud(tmp_path, normals):
    np.savetxt(
        tmp_path / "egg.xyz", np.hstack([egg().vertices, normals * egg().vertex_normals]) if normals else egg().vertices
    )
    assert fit(tmp_path / "egg.xyz", tmp_path / "egg.onnx", **SMALL)["cloud_to_mesh"] < 0.6
    assert_is_egg(tmp_path / "egg.onnx")


@pytest.mark.slow
def test_a_smooth_model_is_distilled(tmp_path):
    onnx.save(smooth_ball(), tmp_path / "ball.onnx")
    report = fit(tmp_path / "ball.onnx", tmp_path / "student.onnx", level=0.25, **SMALL)
    mesh = onnx2mesh.extract(tmp_path / "student.onnx")
    points = trimesh.sample.sample_surface(trimesh.Trimesh(mesh.vertices, mesh.faces), 20_000, seed=0)[0]
    assert report["teacher_distance"] == pytest.approx(np.abs(np.linalg.norm(points, axis=1) - 0.75).mean(), rel=0.1)
    assert report["teacher_distance"] < 0.02


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.xyz", "", "empty"),
        ("a.xyz", "1 2 3\n4 nan 6\n", "NaN"),
        ("a.xyz", "1 2 3\n4 5\n", "Line 2"),
        ("a.xyz", "1 2 3\n4 5 6\n", "only 2 distinct points"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n", "encloses no volume"),
    ],
)
def test_unusable_shapes_are_explained(command, name, text, words):
    Path(name).write_text(text)
    assert words in command("fit", name, "a.onnx", "--steps", 1, status=1).stderr
    assert not Path("a.onnx").exists()


@pytest.mark.parametrize(
    "data",
    [
        b"1.5 -2 3\n4 5 6.25\n",
        b"\xef\xbb\xbfx,y,z\r\n1.5,-2,3\r\n\r\n4,5,6.25\r\n",
        "1.5\t-2\t3\r\n4\t5\t6.25".encode("utf-16"),
        "Relevé\nX;Y;Z\n1,5;-2;3\n4;5;6,25\n;;\n".encode("cp1252"),
        b"1,5 -2 3\r4 5 6,25\r",
        b'"1,5","-2","3"\n"4","5","6,25"\n',
        b"2\n1.5 -2 3 255 0 0\n4 5 6.25 0 128 0\n",
        b"//id,Z,Y,X\n7,3,-2,1.5\n8,6.25,5,4\n",
        b",x,y,z\n0,1.5,-2,3\n1,4,5,6.25\n",
        b"\tx\ty\tz\n7\t1.5\t-2\t3\n2\t4\t5\t6.25\n",
        b"1 1.5 -2 3\n2 4 5 6.25\n",
        b"part,x,y,z,remarks\nleg,1.5,-2,3,checked\nseat,4,5,6.25,to do\n",
        b"# scan\n1.5, -2, 3,\n4, 5, 6.25,\n",
    ],
)
def test_clouds_as_people_save_them(tmp_path, data):
    (tmp_path / "a.txt").write_bytes(data)
    points, normals = read_cloud(tmp_path / "a.txt")
    assert points.tolist() == [[1.5, -2, 3], [4, 5, 6.25]] and normals is None


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "none"])
def test_a_row_without_its_coordinate_is_not_skipped(tmp_path, cell):
    (tmp_path / "a.csv").write_text(f"x,y,z\n{cell},2,3\n4,5,6\n")
    with pytest.raises(onnx2mesh.Error, match="Line 2"):
        read_cloud(tmp_path / "a.csv")


@pytest.fixture(scope="module")
def bricks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bricks")
    for index, length in enumerate(np.linspace(2, 10, 8)):
        trimesh.creation.box([length, 4, 12 - length]).export(folder / f"{index}.ply")
    return folder


@pytest.mark.parametrize("decoder", ["global", "local"])
@pytest.mark.slow
def test_a_trained_model_reconstructs_new_shapes(command, bricks, decoder):
    command("train", bricks, "bricks.onnx", "--decoder", decoder, "--depth", 2, "--width", 16, "--steps", 200)
    onnx.checker.check_model("bricks.onnx", full_check=True)
    for length in (3.5, 8.5):
        brick = trimesh.creation.box([length, 4, 12 - length])
        brick.export("truth.ply")
        np.save("scan.npy", trimesh.sample.sample_surface(brick, 1000, seed=0)[0])
        command("bricks.onnx", "shape.obj", "--input", "cloud=scan.npy", "--cap")
        assert onnx2mesh.compare("shape.obj", "truth.ply", samples=2000)["iou"] > 0.75


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_model(bricks, tmp_path):
    def interrupt(stage, detail):
        if detail.startswith("55%"):
            raise KeyboardInterrupt

    options = {"depth": 2, "width": 8, "steps": 20}
    train(bricks, tmp_path / "whole.onnx", **options)
    with pytest.raises(KeyboardInterrupt):
        train(bricks, tmp_path / "resumed.onnx", progress=interrupt, **options)
    with np.load(tmp_path / "resumed.onnx.checkpoint.npz", allow_pickle=False) as stored:
        assert all(stored[name].dtype != object for name in stored)
    with pytest.raises(onnx2mesh.Error, match="other settings: seed"):
        train(bricks, tmp_path / "resumed.onnx", seed=1, **options)
    assert train(bricks, tmp_path / "resumed.onnx", **options)["resumed_at_step"] == 10
    assert (tmp_path / "resumed.onnx").read_bytes() == (tmp_path / "whole.onnx").read_bytes()
    assert len(list(tmp_path.iterdir())) == 2
