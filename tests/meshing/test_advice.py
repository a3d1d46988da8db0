"""Which side is solid, and that the advice in each message works when it is followed."""

import json
import re

import numpy as np
import pytest

import onnx2mesh

from ..networks import Graph, diamond, diamond_field

METHODS = {
    "exact": {},
    "adaptive": {"method": "adaptive", "tolerance": 0.005},
    "grid": {"method": "grid", "resolution": 96},
}
every_method = pytest.mark.parametrize("method", METHODS)


@every_method
@pytest.mark.parametrize(("sign", "inside"), [(1, None), (1, "positive"), (-1, None)])
def test_a_density_that_is_flat_outside_is_the_right_way_out(method, sign, inside):
    g = Graph()
    model = g.model(g.Mul(g.Relu(g.Neg(diamond_field(g))), np.array([float(sign)])))
    report = onnx2mesh.extract(model, inside=inside, **METHODS[method]).report
    # A grid puts each vertex at the first point where the density is zero.
    assert report["volume"] == pytest.approx(1 / 6, rel=0.15 if method == "grid" else 0.02)
    assert report["solid"] == ("output > 0" if sign > 0 else "output < 0") and not report["warnings"]


def test_a_sum_of_densities_is_capped_on_its_own_side():
    g = Graph()
    model = g.model(g.Add(*(g.Relu(g.Neg(diamond_field(g, 0.25, [x, 0, 0]))) for x in (0, 1))))
    assert onnx2mesh.extract(model, cap=True).report["volume"] == pytest.approx(1.5 / 48)


@pytest.mark.parametrize("height", [-0.8, 0.1, 0.8])
def test_a_ground_plane_does_not_settle_the_side(command, height):
    g = Graph()
    model = g.model(g.dense("points", [[0], [0], [1]], [-height]))
    guessed = command(model, "out.obj", "--cap")
    assert "The solid is where output" in guessed.stderr and re.search("Warning.*--inside", guessed.stderr)
    report = json.loads(command(model, "out.obj", "--cap", "--inside", "negative", "--json").stdout)
    assert report["volume"] == pytest.approx(4 * (1 + height)) and not report["warnings"]


@every_method
@pytest.mark.slow
def test_an_unsigned_distance_is_told_with_a_level_that_works(method):
    g = Graph()
    model = g.model(g.Abs(diamond_field(g)))
    with pytest.raises(onnx2mesh.NoSurfaceError, match="unsigned") as refusal:
        onnx2mesh.extract(model, **METHODS[method])
    level = float(re.search(r"level=(\S+)", str(refusal.value))[1])
    report = onnx2mesh.extract(model, level=level, **METHODS[method]).report
    assert report["components"] == 2 and level < 0.1
    assert report["volume"] == pytest.approx(4 / 3 * ((0.5 + level) ** 3 - (0.5 - level) ** 3), rel=0.2)


def test_a_noisy_unsigned_distance_gets_its_advice_with_its_specks():
    g = Graph()
    ripple = g.dense(g.Sin(g.Mul("points", np.array([40.0]))), np.full((3, 1), 0.002), [0.002])
    mesh = onnx2mesh.extract(g.model(g.Add(g.Abs(diamond_field(g)), ripple)), method="grid")
    assert "unsigned" in mesh.report["warnings"][0]


def advised_bounds(model):
    found = re.search(
        r"--bounds((?: \S*\d){6})", " ".join(onnx2mesh.extract(model, inside="negative").report["warnings"])
    )
    return found and list(map(float, found[1].split()))


def test_a_wider_or_smaller_box_is_advised_only_where_it_closes_the_mesh():
    assert onnx2mesh.extract(diamond(1.2), bounds=advised_bounds(diamond(1.2))).report["volume"] == pytest.approx(2.304)
    g = Graph()
    noise_outside = g.model(g.Min(diamond_field(g, 0.4), g.Neg(diamond_field(g, 2.0))))
    assert onnx2mesh.extract(noise_outside, bounds=advised_bounds(noise_outside)).report["watertight"]
    g = Graph()
    repeating = g.model(g.Min(diamond_field(g, 0.3), diamond_field(g, 0.3, [1, 0, 0])))
    assert onnx2mesh.extract(repeating, bounds=advised_bounds(repeating)).report["components"] == 1
    assert advised_bounds(g.model(g.dense("points", [[0], [0], [1]], [0.1]))) is None
