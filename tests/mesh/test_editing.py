import json
import sys

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import onnx2mesh
from onnx2mesh.meshing import exact

from .. import truth
from ..networks import MODELS, Graph, blob, box_field, boxes, diamond, mlp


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
    command(diamond(), "out.obj", "--faces", 4)
    monkeypatch.setattr(exact.native, "march", None)
    assert "libgl1 libopengl0" in command(diamond(), "out.obj", "--smooth", status=1).stderr


def test_the_preview_shows_a_shaded_shape_without_gaps(tmp_path):
    ball = trimesh.creation.icosphere(6)
    onnx2mesh.Mesh(np.array(ball.vertices), np.array(ball.faces)).preview(tmp_path / "a.png")
    pixels = np.asarray(Image.open(tmp_path / "a.png"), int)
    covered = pixels.min(axis=2) < 240
    assert covered.mean() == pytest.approx(np.pi / 4 / 1.08**2, abs=0.01)
    assert (pixels[covered, 2] >= pixels[covered, 0]).all() and np.ptp(pixels[covered, 2]) > 100


@settings(max_examples=12)
@given(st.integers(0, 2**31), st.sampled_from([3e-4, 3e-3, 3e-2]), st.sampled_from([1, 0.1]), st.booleans())
@pytest.mark.slow
def test_a_tolerance_holds_both_ways(seed, distance, top, cap):
    mesh = onnx2mesh.extract(mlp(blob(3, 24, seed)), bounds=[-1, -1, -1, 1, 1, top], cap=cap)
    small = mesh.simplify(tolerance=distance)
    assert distance / 3 < truth.distances_between(mesh, small).max() <= distance and len(small.faces) < len(mesh.faces)
    assert all(small.report[key] == mesh.report[key] for key in ("euler", "components", "watertight"))
    assert small.report["max_distance"] <= distance and not truth.crossing_triangles(small.vertices, small.faces)
    assert onnx2mesh.check(
        mlp(blob(3, 24, seed)), small, bounds=[-1, -1, -1, 1, 1, top], tolerance=1.2 * distance, samples=200
    )["ok"]


@pytest.mark.parametrize("options", [{"ratio": 0.03}, {"tolerance": "2%"}])
def test_the_walls_of_a_thin_shell_do_not_cross(options):
    outer, inner = trimesh.creation.icosphere(4), trimesh.creation.icosphere(4, 0.99)
    inner.apply_transform(trimesh.transformations.rotation_matrix(0.3, [1, 2, 3]))
    inner.invert()
    shell = trimesh.util.concatenate([outer, inner])
    small = onnx2mesh.Mesh(np.array(shell.vertices), np.array(shell.faces)).simplify(**options)
    truth.assert_manifold(small.vertices, small.faces)
    assert len(small.faces) < len(shell.faces) / 4 and not truth.crossing_triangles(small.vertices, small.faces)


def test_flat_faces_end_as_few_triangles_with_their_corners_in_place():
    cube = trimesh.creation.box().subdivide().subdivide().subdivide()
    small = onnx2mesh.Mesh(np.array(cube.vertices), np.array(cube.faces)).simplify(tolerance=1e-6)
    assert len(small.faces) == 12 and (np.abs(small.vertices) == 0.5).all()


def test_the_result_does_not_depend_on_threads_units_or_position(knot):
    plain = knot.simplify(0.05, threads=1)
    for scale, threads in ((1, 8), (2.0**-20, 3)):
        other = onnx2mesh.Mesh(knot.vertices * scale, knot.faces).simplify(0.05, threads=threads)
        assert np.array_equal(other.faces, plain.faces) and np.array_equal(other.vertices, plain.vertices * scale)
    moved = onnx2mesh.Mesh(knot.vertices * 1e-3 + 5000, knot.faces).simplify(0.05)
    assert moved.report["edit_error"]["mean"] == pytest.approx(1e-3 * plain.report["edit_error"]["mean"], rel=0.05)


def test_a_mesh_that_is_not_manifold_keeps_its_fin():
    ball = trimesh.creation.icosphere(3)
    vertices, faces = (
        np.vstack([ball.vertices, [[0, 0, 3]]]),
        np.vstack([ball.faces, [[*ball.faces[0, :2], len(ball.vertices)]]]),
    )
    small = onnx2mesh.Mesh(vertices, faces).simplify(0.2)
    assert len(small.faces) < 0.25 * len(faces) and small.vertices[:, 2].max() == 3


def test_progress_can_cancel_the_decimator():
    ball = trimesh.creation.icosphere(7)

    def cancel(stage, detail):
        if "faces" in detail:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        onnx2mesh.Mesh(np.array(ball.vertices), np.array(ball.faces)).simplify(
            tolerance=0.01, threads=1, progress=cancel
        )


def test_filling_cavities_drops_voids_and_what_floats_in_them_only():
    g = Graph()
    hollow = g.Max(box_field(g, [-0.5] * 3, [0.5] * 3), g.Neg(box_field(g, [-0.25] * 3, [0.25] * 3)))
    model = g.model(g.Min(hollow, box_field(g, [-0.125] * 3, [0.125] * 3), box_field(g, [0.625] * 3, [0.875] * 3)))
    mesh = onnx2mesh.extract(model, certify=True, fill_cavities=True, polygons=True)
    assert (mesh.report["components"], mesh.report["exact"]) == (2, True)
    assert mesh.report["volume"] == pytest.approx(1 + 1 / 64)
    assert sum(len(polygon) - 2 for polygon in mesh.polygons) == len(mesh.faces)
    with pytest.raises(onnx2mesh.Error, match="cap=True"):
        onnx2mesh.extract(diamond(), inside="positive", fill_cavities=True)
