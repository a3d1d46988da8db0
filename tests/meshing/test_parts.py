"""Without --certify, no component as large as a voxel of the 256³ grid is missed."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import onnx2mesh

from ..networks import Graph, diamond_field

VOXEL = (2 / 256) ** 3


def part(g, rng, center, radii, steepness):
    """An octahedron in a random pose, of volume 4/3 times the product of its radii."""
    axes = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    return g.dense(
        g.Abs(g.dense("points", axes, -center @ axes)),
        steepness * radii.min() / radii[:, None],
        [-steepness * radii.min()],
    )


@pytest.mark.parametrize("shape", [(1, 1, 1), (8, 1, 1), (4, 4, 1)], ids=["speck", "needle", "flake"])
@settings(max_examples=6)
@given(st.integers(0, 2**31), st.sampled_from([1, 3]))
def test_an_island_and_a_cavity_of_one_voxel_are_found(shape, seed, steepness):
    rng, g = np.random.default_rng(seed), Graph(dtype="f8")
    radii = np.array(shape) * (0.75 * VOXEL / np.prod(shape)) ** (1 / 3)
    island = part(g, rng, rng.uniform(0.25, 0.9, 3) * rng.choice([-1, 1], 3), radii, steepness)
    cavity = part(g, rng, rng.uniform(-0.13, 0.13, 3), radii, steepness)
    report = onnx2mesh.extract(g.model(g.Max(g.Min(diamond_field(g), island), g.Neg(cavity))), certify=False).report
    assert report["components"] == 3 and not report["certified"]
    assert report["volume"] == pytest.approx(1 / 6, abs=VOXEL / 100)


def test_a_part_that_only_just_enters_through_a_wall_is_found():
    g = Graph(dtype="f8")
    model = g.model(g.Min(diamond_field(g), diamond_field(g, 0.11, [1.1, 0.37, -0.21])))
    assert onnx2mesh.extract(model, certify=False).report["components"] == 2
