import numpy as np
import onnxruntime
import pytest

import onnx2mesh
from onnx2mesh.cpu import native, runner
from onnx2mesh.meshing import adaptive, estimate

from .. import truth
from ..networks import MODELS, Graph, blob, boxes, diamond, mlp, smooth_ball

TOLERANCE = 0.004


def number(value):
    return np.array([value], float)


def ball_field(g, radius=0.5, center=(0.0, 0.0, 0.0)):
    return g.Sub(g.ReduceL2(g.Sub("points", np.array(center)), axes=[1]), number(radius))


def assert_is_ball(mesh, radius=0.5, tolerance=TOLERANCE):
    truth.assert_manifold(mesh.vertices, mesh.faces)
    assert np.abs(np.linalg.norm(truth.points_on(mesh.vertices, mesh.faces), axis=1) - radius).max() <= tolerance
    assert mesh.report["euler"] == 2 and mesh.report["volume"] > 0 and not mesh.report["warnings"]


FIELDS = {
    "distance": lambda g, d: d,
    "occupancy": lambda g, d: g.Sigmoid(g.Mul(d, number(-300))),
    "density": lambda g, d: g.Relu(g.Mul(d, number(-50))),
    "nearly a step": lambda g, d: g.Tanh(g.Mul(d, number(2000))),
    "step": lambda g, d: g.Sign(d),
    "jump elsewhere": lambda g, d: g.Where(g.Greater(d, number(0.2)), g.Add(d, number(3)), d),
    "cubic": lambda g, d: g.Mul(d, g.Mul(d, d)),
}


@pytest.mark.parametrize("kind", FIELDS)
def test_every_kind_of_field_gives_the_same_ball(kind):
    g = Graph(opset=13)
    # By default, about a million evaluations go to the regions in which a field is flat.
    is_flat = kind in ("density", "nearly a step", "step")
    options = {"feature_size": "2%"} if is_flat else {}
    mesh = onnx2mesh.extract(g.model(FIELDS[kind](g, ball_field(g))), tolerance="0.2%", **options)
    assert_is_ball(mesh)
    report = mesh.report
    assert (report["method"], report["exact"], report["tolerance"]) == ("adaptive", False, TOLERANCE)
    assert TOLERANCE / 4 < report["max_distance"] <= TOLERANCE
    # No more than equilateral triangles inscribed in the ball, each sagging by half the tolerance.
    assert len(mesh.faces) < 8 * np.pi * 0.5 / (3 * 3**0.5 * TOLERANCE / 2)
    assert 0 < report["evaluations"] < 600_000


@pytest.mark.parametrize("shift", [0, 0.0013, 0.021])
def test_sharp_edges_a_thin_plate_and_a_thin_rod_are_kept(shift):
    cube, plate, rod = (
        [[-0.4] * 3, [0.1] * 3],
        [(0, -0.3, -0.11), (0.8, 0, -0.1)],
        [(-0.2, 0, -0.2), (-0.188, 0.9, -0.188)],
    )
    model = boxes(*np.add([cube, plate, rod], shift))
    exact, sampled = (
        onnx2mesh.extract(model, certify=True),
        onnx2mesh.extract(model, method="adaptive", tolerance=TOLERANCE),
    )
    assert truth.distances_between(exact, sampled).max() <= TOLERANCE
    assert sampled.report["euler"] == 2 and not truth.crossing_triangles(sampled.vertices, sampled.faces)


def test_a_trained_network_against_its_exact_mesh(knot):
    mesh = onnx2mesh.extract(MODELS / "knot.onnx", method="adaptive", tolerance=TOLERANCE)
    assert truth.distances_between(knot, mesh).max() <= TOLERANCE and mesh.report["euler"] == 0


def test_a_small_ball_between_the_first_samples_is_found():
    g = Graph(opset=13)
    model = g.model(g.Min(ball_field(g), ball_field(g, 0.012, (0.71, -0.63, 0.54))))
    assert onnx2mesh.extract(model, tolerance=TOLERANCE).report["components"] == 2


@pytest.mark.parametrize("cap", [False, True])
def test_a_ball_cut_by_three_walls(cap):
    mesh = onnx2mesh.extract(smooth_ball(), tolerance=0.002, bounds=[0, 0, 0, 1, 1, 0.7], cap=cap, inside="negative")
    assert mesh.report["area"] == pytest.approx(np.pi / 8 + cap * 3 * np.pi / 16, rel=0.01)
    assert mesh.report["watertight"] == cap and mesh.vertices.min() == 0 and len(mesh.faces) < 400
    assert onnx2mesh.check(smooth_ball(), mesh, tolerance=0.002, bounds=[0, 0, 0, 1, 1, 0.7], inside="negative")["ok"]


@pytest.mark.parametrize("shape", [[100, 3], [1, 1000, 3]])
def test_a_fixed_batch(shape):
    g = Graph(opset=13, points=shape)
    assert_is_ball(onnx2mesh.extract(g.model(g.Sub(g.ReduceL2("points", axes=[-1]), number(0.5))), tolerance=TOLERANCE))


@pytest.mark.parametrize("shape", [[1, 3], [1, 1, 3]])
def test_a_model_exported_for_one_point_is_run_on_many_at_once(shape, monkeypatch):
    runs, run = [], onnxruntime.InferenceSession.run
    monkeypatch.setattr(onnxruntime.InferenceSession, "run", lambda *given: runs.append(1) or run(*given))
    g = Graph(opset=13, points=shape)
    points = g.Reshape(g.Reshape("points", np.array([1, -1])), np.array([1, 3, 1]))
    mesh = onnx2mesh.extract(g.model(g.Sub(g.ReduceL2(points, axes=[1]), number(0.5))), tolerance=TOLERANCE)
    assert_is_ball(mesh)
    assert 0 < len(runs) < mesh.report["evaluations"] / 20


@pytest.mark.slow
def test_a_model_for_one_point_that_would_mix_many_is_run_one_by_one():
    g = Graph(opset=13, points=[1, 3])
    radius = g.Add(g.ReduceL2("points", axes=[1]), g.ReduceL2("points"))
    mesh = onnx2mesh.extract(g.model(g.Sub(radius, number(1))), tolerance=0.02)
    assert "point by point" in mesh.report["warnings"].pop()
    assert_is_ball(mesh, tolerance=0.02)


def test_a_root_is_found_beyond_a_ledge():
    def field(points):
        return np.interp(points[:, 0], [0, 0.01, 0.6, 1], [40, 20, 20, -4000])

    ends = np.array([[[0.0, 0, 0], [1, 0, 0]]])
    root = native.roots_between(runner(), native.SampledField(field, 64, True), ends, field(ends[0])[None], 0.01)
    assert root == pytest.approx([0.602], abs=0.02)


@pytest.mark.slow
def test_the_smooth_example_has_the_same_bytes_on_any_threads():
    one, *others = (onnx2mesh.extract(MODELS / "gyroid.onnx", tolerance="0.3%", threads=n) for n in (1, 2, 8))
    assert all(
        np.array_equal(one.vertices, other.vertices) and np.array_equal(one.faces, other.faces) for other in others
    )
    assert one.report["watertight"] and not truth.crossing_triangles(one.vertices, one.faces)


def test_the_faster_method_is_taken_unless_one_is_named():
    def method(model, **options):
        return onnx2mesh.extract(model, tolerance="1%", **options).report["method"]

    assert method(diamond()) == "exact" and method(diamond(), method="adaptive") == "adaptive"
    assert method(mlp(blob(6, 128))) == "adaptive"
    report = onnx2mesh.extract(MODELS / "rings.onnx", tolerance="1%", certify=True).report
    assert report["certified"] and not report["exact"] and 0 < report["max_distance"] <= report["tolerance"] == 0.02


def test_the_mesh_is_refined_where_decimation_has_left_it_too_far_off(monkeypatch):
    monkeypatch.setattr(adaptive, "_DECIMATION_SHARE", 1.15)
    mesh = onnx2mesh.extract(smooth_ball(), tolerance=TOLERANCE)
    assert_is_ball(mesh, tolerance=1.02 * TOLERANCE)
    assert not truth.crossing_triangles(mesh.vertices, mesh.faces)


def test_a_tolerance_that_is_not_met_is_told_with_its_figure(monkeypatch):
    monkeypatch.setattr(adaptive, "_DECIMATION_SHARE", 2)
    monkeypatch.setattr(adaptive, "_MOST_MEASUREMENTS", 1)
    mesh = onnx2mesh.extract(smooth_ball(), tolerance=TOLERANCE)
    true = np.abs(np.linalg.norm(truth.points_on(mesh.vertices, mesh.faces), axis=1) - 0.5).max()
    assert mesh.report["max_distance"] == pytest.approx(true, rel=0.15) and true > TOLERANCE
    assert f"{mesh.report['max_distance']:.3g}" in mesh.report["warnings"][0]


def test_nan_is_an_error():
    g = Graph(opset=13)
    with pytest.raises(onnx2mesh.ModelError, match="NaN at"):
        onnx2mesh.extract(g.model(g.Sub(g.Sqrt(ball_field(g, 0.2)), number(0.5))), tolerance=TOLERANCE)


def test_a_tolerance_below_the_noise_is_refused_with_one_that_works():
    g = Graph(opset=13, dtype="f2")
    model = g.model(ball_field(g))
    with pytest.raises(onnx2mesh.Error, match="rounding noise") as refusal:
        onnx2mesh.extract(model, tolerance=1e-4)
    advised = float(str(refusal.value).partition("tolerance=")[2].split()[0])
    assert_is_ball(onnx2mesh.extract(model, tolerance=advised), tolerance=advised + 5e-4)
    with pytest.raises(onnx2mesh.Error, match="rounding noise"):
        onnx2mesh.extract(smooth_ball(), tolerance=1e-8)


def test_it_stops_before_memory_runs_out(monkeypatch):
    monkeypatch.setattr(estimate, "available_memory", lambda: 2 * 10**8)
    with pytest.raises(onnx2mesh.Error, match=r"(?s)memory.*Raise tolerance="):
        onnx2mesh.extract(smooth_ball(), tolerance=1e-6)


@pytest.mark.parametrize(
    "options", [{"tolerance": TOLERANCE}, {"method": "grid", "resolution": 16}, {"method": "exact", "faces": 6}]
)
@pytest.mark.parametrize("kind", [RuntimeError, TimeoutError, OverflowError, MemoryError])
def test_an_exception_from_progress_comes_back_as_it_was(options, kind):
    model, stages, error = diamond() if "faces" in options else smooth_ball(), [], kind("cancelled")
    onnx2mesh.extract(model, progress=lambda stage, _: stages.append(stage), **options)
    for last in dict.fromkeys(stages):

        def progress(stage, _, last=last):
            if stage == last:
                raise error

        with pytest.raises(kind) as raised:
            onnx2mesh.extract(model, progress=progress, **options)
        assert raised.value is error
