"""Arrays of samples, against closed forms and scikit-image's own mesh."""

import json
from pathlib import Path

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from skimage.measure import marching_cubes

import onnx2mesh
from onnx2mesh.meshing import cubes
from onnx2mesh.sources import volume

from .. import truth

CENTER, RADIUS = np.array([15.2, 13.9, 12.1]), 9.6
BALL = norm(np.moveaxis(np.indices((32, 28, 25)), 0, -1) - CENTER, axis=-1) - RADIUS


def assert_is_ball(mesh, slack):
    truth.assert_manifold(mesh.vertices, mesh.faces)
    assert mesh.report["volume"] > 0 and mesh.report["euler"] == 2 and not mesh.report["exact"]
    assert np.abs(norm(mesh.vertices - CENTER, axis=1) - RADIUS).max() <= slack


@pytest.mark.parametrize(
    ("samples", "options", "slack"),
    [
        (BALL, {}, 0.02),
        (1e-20 * BALL, {}, 0.02),
        (np.where(BALL > 2, np.inf, BALL), {}, 0.02),
        (BALL.astype(">f4")[None, :, None], {}, 0.02),
        (np.asfortranarray(np.uint16(500 - 20 * BALL)), {"level": 500}, 0.1),
        (BALL < 0, {}, 0.5),
        (np.uint8(BALL < 0), {}, 1),
        (np.int8(np.round(BALL)), {}, 0.51),
    ],
)
def test_samples_of_any_type(samples, options, slack):
    assert_is_ball(onnx2mesh.extract(samples, **options), slack)


@pytest.mark.parametrize("library", ["torch", "dask.array"])
def test_the_arrays_of_other_libraries(library):
    assert_is_ball(onnx2mesh.extract(pytest.importorskip(library).asarray(BALL)), 0.02)


def test_the_vertices_are_those_of_scikit_image():
    mesh, (vertices, faces) = onnx2mesh.extract(BALL, spacing=(1, 2, 3)), marching_cubes(BALL, 0, spacing=(1, 2, 3))[:2]
    assert (
        len(mesh.faces) == len(faces)
        and truth.distances_to(np.float64(vertices), mesh.vertices, mesh.faces).max() < 0.004
    )


@settings(max_examples=40)
@given(st.integers(0, 2**31), st.sampled_from([2, 3, 7, 1000]), st.booleans(), st.sampled_from([4, 64]))
def test_noise_with_ties_and_gaps_gives_a_manifold_mesh_in_any_parts(seed, values, has_gaps, part):
    rng = np.random.default_rng(seed)
    samples = rng.integers(values, size=(11, 9, 10)) - (values - 1) // 2.0
    samples[(rng.random(samples.shape) < 0.03) & has_gaps] = np.nan
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(volume, "_PART", part)
        mesh = onnx2mesh.extract(samples, cap=True, inside="negative")
    truth.assert_manifold(mesh.vertices, mesh.faces, is_masked=has_gaps)
    if not has_gaps:
        points = np.indices((9, 7, 8)).reshape(3, -1).T + 1
        is_solid = truth.igl.winding_number(mesh.vertices, np.int64(mesh.faces), np.float64(points)) > 0.5
        assert np.array_equal(is_solid, samples[tuple(points.T)] <= 0)


class Stored:
    shape, dtype, largest = BALL.shape, BALL.dtype, 0

    def __getitem__(self, part):
        self.largest = max(self.largest, BALL[part].size)
        return BALL[part]


@pytest.mark.parametrize("options", [{"tolerance": 0.3}, {"faces": 40}])
def test_a_stored_array_is_read_and_decimated_in_parts_without_seams(monkeypatch, options):
    whole = onnx2mesh.extract(BALL)
    monkeypatch.setattr(volume, "_PART", 12), monkeypatch.setattr(cubes, "_MOST_FACES_AT_ONCE", 500)
    mesh = onnx2mesh.extract(stored := Stored(), **options)
    assert_is_ball(mesh, options.get("tolerance", 1.5) + 0.02)
    assert stored.largest <= 13**3 and len(mesh.faces) <= options.get("faces", 400)
    if "tolerance" in options:
        assert truth.distances_between(mesh, whole).max() <= mesh.report["tolerance"] == pytest.approx(0.3)


@pytest.mark.parametrize("kind", ["nan", "masked", "mask"])
def test_unknown_samples_leave_the_mesh_open(kind):
    is_seen = np.indices(BALL.shape)[2] >= 14
    samples = np.where(is_seen, BALL, np.nan if kind == "nan" else -5)
    given = np.ma.masked_array(samples, ~is_seen) if kind == "masked" else samples
    mesh = onnx2mesh.extract(given, mask=is_seen if kind == "mask" else None, tolerance=0.05)
    assert mesh.report["area"] == pytest.approx(2 * np.pi * RADIUS * (RADIUS - 1.9), rel=0.02)
    assert mesh.report["euler"] == 1 and mesh.report["inside"] == "negative" and not mesh.report["warnings"]


def test_the_commands_take_npy_files(command):
    Path("scans").mkdir()
    np.save("scans/ball.npy", BALL), np.save("scans/seen.npy", BALL < 3)
    options = ["--spacing", 2, "--mask", "scans/seen.npy"]
    report = json.loads(command("scans/ball.npy", "ball.obj", "--json", *options).stdout)
    assert report["volume"] == pytest.approx(32 / 3 * np.pi * RADIUS**3, rel=0.02)
    for status in ("done", "skipped"):
        assert json.loads(command("batch", "scans", "out", "--workers", 1, *options).stdout)["status"] == status
    assert Path("out/ball.obj").read_bytes() == Path("ball.obj").read_bytes()
    np.save("scans/ball.npy", BALL + 1)
    assert json.loads(command("batch", "scans", "out", "--workers", 1, *options).stdout)["status"] == "done"


@pytest.mark.parametrize(
    ("samples", "options", "words"),
    [
        (BALL[0], {}, "three axes"),
        (np.zeros((3, 3, 3, 3)), {}, "one channel"),
        (BALL + 0j, {}, "complex"),
        (BALL, {"mask": BALL[1:] > 0}, "mask has shape"),
        (BALL, {"spacing": (1, 0, 1)}, "positive"),
        (BALL, {"spacing": 1, "bounds": 1}, "not both"),
        (BALL, {"feature_size": 1}, "feature_size= needs a model"),
        (BALL, {"level": 99}, "ranges from"),
        (BALL * np.nan, {}, "NaN"),
    ],
)
def test_mistakes_are_explained(samples, options, words):
    with pytest.raises(onnx2mesh.Error, match=words):
        onnx2mesh.extract(samples, **options)


@pytest.mark.parametrize(
    ("name", "start", "kind"),
    [("a.nii.gz", b"\x1f\x8b", "NIfTI"), ("a.nrrd", b"NRRD0004", "NRRD"), ("IM01", bytes(128) + b"DICM", "DICOM")],
)
def test_a_scan_in_another_format_gets_a_pointer_to_the_recipe(command, name, start, kind):
    Path(name).write_bytes(start)
    assert f"{kind}, which is not read here.\ndocs/maps.md" in command(name, "out.ply", status=1).stderr


@pytest.mark.parametrize("extension", ["glb", "stl", "ply", "obj", "3mf", "vtk", "nas", "inp", "msh", "mesh", "off"])
def test_surveyed_coordinates_are_kept_or_warned_of(tmp_path, extension):
    place = np.array([6.3e5, 5.2e6, 400])
    mesh = onnx2mesh.extract(BALL, tolerance=0.05, translate=place)
    mesh.save(path := tmp_path / f"map.{extension}")
    read = trimesh.load(path, force="mesh") if extension == "glb" else onnx2mesh.read_mesh(path)
    is_kept = truth.distances_to(read.vertices - place, mesh.vertices - place, mesh.faces).max() < 0.001
    assert is_kept == (extension != "stl") == (not mesh.report["warnings"])
