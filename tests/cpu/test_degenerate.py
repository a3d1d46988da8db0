import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import onnx2mesh

from .. import truth
from ..networks import Graph, blob, box_field, boxes, diamond_field, mlp
from . import campaign


@settings(max_examples=150)
@given(st.integers(0, 2**31))
def test_integer_networks_give_their_solid(seed):
    campaign.check_integer_network(seed)


def test_an_integer_network_that_is_flat_outside():
    campaign.check_integer_network(2401)


@settings(max_examples=12)
@given(st.integers(0, 2**31))
def test_box_csg_has_the_exact_volume_and_area(seed):
    campaign.check_box_csg(seed)


def measures(model, **options):
    mesh = onnx2mesh.extract(model, **options)
    truth.assert_manifold(mesh.vertices, mesh.faces)
    return (
        truth.volume_of(mesh.vertices, mesh.faces),
        truth.area_of(mesh.vertices, mesh.faces),
        mesh.report["components"],
    )


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        (((0, -0.5, -0.5), (0.5, 0, 0)), (0.25, 2.5, 1)),
        (((0, 0, -0.5), (0.5, 0.5, 0)), (0.25, 3, 2)),
        ((0, 0.5), (0.25, 3, 2)),
        ((-0.5, 0), (0.125, 1.5, 1)),
    ],
    ids=["face", "edge", "corner", "same"],
)
def test_touching_cubes(second, expected):
    assert measures(boxes((-0.5, 0), second)) == pytest.approx(expected, rel=1e-13)


def test_an_edge_of_contact_between_two_slabs_stays_manifold():
    slabs = [((-0.5, -0.5, z), (0.5, 0.5, z + 0.25)) for z in (-0.5, 0.25)]
    volume, area, _ = measures(boxes(((-0.5, -0.5, -0.25), (0, 0, 0.25)), ((0, 0, -0.25), (0.5, 0.5, 0.25)), *slabs))
    assert (volume, area) == pytest.approx((0.75, 7), rel=1e-13)


def test_a_flush_cut_leaves_no_membrane():
    g = Graph()
    model = g.model(
        g.Max(box_field(g, [-0.5] * 3, [0.5] * 3), g.Neg(box_field(g, [-0.25, -0.25, -0.5], [0.25, 0.25, 0.5])))
    )
    assert measures(model) == pytest.approx((0.75, 7.5, 1), rel=1e-13)


def test_a_field_that_is_zero_throughout_the_solid():
    g = Graph()
    model = g.model(g.dense(g.Relu(g.Sub(g.Abs("points"), np.array([0.5]))), np.ones((3, 1)), [0]))
    assert measures(model) == pytest.approx((1, 6, 1), rel=1e-13)


def test_a_solid_of_no_volume_is_no_surface():
    g = Graph()
    with pytest.raises(onnx2mesh.NoSurfaceError):
        onnx2mesh.extract(g.model(g.Abs(diamond_field(g))))


@pytest.mark.parametrize("cap", [False, True])
def test_a_surface_on_the_walls_is_kept(cap):
    assert measures(boxes((-1, 1)), cap=cap) == pytest.approx((8, 24, 1), rel=1e-13)


def test_a_solid_that_touches_the_box_from_outside_is_not_meshed():
    assert measures(boxes((-0.5, 0), ((1, -0.5, -0.5), (2, 0.5, 0.5))), certify=True) == pytest.approx((0.125, 1.5, 1))


def test_cap_closes_corners_and_keeps_a_cavity_apart():
    g = Graph()
    assert measures(g.model(g.dense("points", np.ones((3, 1)), [2])), cap=True)[0] == pytest.approx(1 / 6, rel=1e-13)
    assert measures(boxes((-0.5, 0.5)), inside="positive", cap=True) == pytest.approx((7, 30, 2), rel=1e-13)


def test_twin_dead_and_badly_scaled_units_change_nothing():
    (w0, b0), (w1, b1), last = layers = blob(2, 12)
    scale = 2.0 ** np.random.default_rng(0).integers(-30, 30, 12)
    dead = np.zeros((3, 2))
    # relu(z) + relu(2z) / 2 in halves, and relu(-z) twice with opposite weights.
    first = np.hstack([w0 * scale, 2 * w0, -w0, -w0, dead]), np.hstack([b0 * scale, 2 * b0, -b0, -b0, [0, -1]])
    second = np.vstack([w1 / 2 / scale[:, None], w1 / 4, w1, -w1, np.ones((2, 12))]), b1
    plain, padded = (onnx2mesh.extract(mlp(each)).report for each in (layers, [first, second, last]))
    assert padded["cells"] == plain["cells"]
    assert padded["volume"] == pytest.approx(plain["volume"], rel=1e-12)


def test_rounded_weights_give_the_right_solid():
    layers = [(np.round(weights * 4) / 4, np.round(bias * 8) / 8) for weights, bias in blob(3, 20, seed=3)]
    mesh = onnx2mesh.extract(mlp(layers), inside="negative", cap=True, certify=True)
    truth.assert_manifold(mesh.vertices, mesh.faces)
    truth.assert_bounds_solid(
        mesh.vertices, mesh.faces, lambda points: campaign.evaluate(layers, points), np.random.default_rng(0)
    )


def specks(radius):
    """A ball with a tiny island and a tiny cavity, on slopes too steep for seeds to notice."""
    g = Graph(dtype="f8")
    island, cavity = (
        g.Mul(diamond_field(g, radius, center), np.array([1e4]))
        for center in ([0.71, 0.62, -0.83], [0.11, -0.07, 0.05])
    )
    return g.model(g.Max(g.Min(diamond_field(g), island), g.Neg(cavity)))


def test_certify_finds_what_seeds_miss():
    seeded, certified = (onnx2mesh.extract(specks(1e-5), certify=flag).report for flag in (False, True))
    assert (seeded["components"], seeded["certified"]) == (1, False)
    assert (certified["components"], certified["certified"]) == (3, True)
    assert certified["area"] - seeded["area"] == pytest.approx(8 * 3**0.5 * 1e-10, rel=1e-4)


def test_welding_never_removes_a_component():
    mesh = onnx2mesh.extract(specks(1e-9), certify=True)
    truth.assert_manifold(mesh.vertices, mesh.faces)
    assert mesh.report["components"] == 3
    assert "2 component(s) are smaller than the weld distance" in mesh.report["warnings"][0]


def test_the_certified_search_runs_when_seeds_find_nothing():
    g = Graph()
    report = onnx2mesh.extract(g.model(g.Min(diamond_field(g, 1e-4, [0.3, 0.4, 0.5]), np.array([1e-4])))).report
    assert report["certified"]
    assert report["volume"] == pytest.approx(4 / 3 * 1e-12, rel=1e-6)


@pytest.mark.parametrize("place", [(1, 0.3, 0.2), (-1, 1, 0.2), (1, 1, 1), (-1, -1, -1)])
def test_certify_finds_specks_on_walls_edges_and_corners(place):
    g = Graph()
    model = g.model(g.Min(diamond_field(g), g.Mul(diamond_field(g, 2**-12, place), np.array([4096.0]))))
    assert onnx2mesh.extract(model, certify=True).report["components"] == 2
