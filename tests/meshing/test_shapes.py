"""The tolerance against closed forms: random solids, tips and rims, and parts that are small."""

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st

import onnx2mesh
from onnx2mesh.base.arrays import unit

from .. import truth
from ..networks import Graph

TOLERANCE = 0.001


class Solid:
    """A ball, a box or a cone, placed at random: as ONNX nodes, as a signed field in numpy, and as surface points."""

    def __init__(self, kind, rng):
        self.kind, self.center, self.turn = kind, rng.uniform(-0.15, 0.15, 3), np.linalg.qr(rng.normal(size=(3, 3)))[0]
        self.sizes, self.angle = rng.uniform(0.12, 0.3, 3), np.radians(rng.uniform(12, 50))

    def nodes(self, g):
        local = g.MatMul(g.Sub("points", self.center), self.turn)
        if self.kind == "ball":
            return g.Sub(g.ReduceL2(local, axes=[1]), self.sizes[0])
        if self.kind == "box":
            return g.ReduceMax(g.Sub(g.Abs(local), self.sizes), axes=[1])
        across = g.ReduceL2(g.MatMul(local, np.eye(3, 2) * np.cos(self.angle)), axes=[1])
        height = g.MatMul(local, np.eye(3)[:, 2:])
        return g.Max(g.Sub(across, g.Mul(height, np.sin(self.angle))), g.Sub(height, self.sizes[0]))

    def __call__(self, points):
        local = (points - self.center) @ self.turn
        if self.kind == "ball":
            return np.linalg.norm(local, axis=1) - self.sizes[0]
        if self.kind == "box":
            return (np.abs(local) - self.sizes).max(axis=1)
        side = np.hypot(*local.T[:2]) * np.cos(self.angle) - local[:, 2] * np.sin(self.angle)
        return np.maximum(side, local[:, 2] - self.sizes[0])

    def points(self, rng, count=6000):
        """With many on the edges, corners and tip."""
        if self.kind == "ball":
            local = self.sizes[0] * unit(rng.normal(size=(count, 3)))
        elif self.kind == "box":
            local = rng.uniform(-1.5, 1.5, (count, 3)).clip(-1, 1)
            local = local / np.abs(local).max(axis=1, keepdims=True) * self.sizes
        else:
            heights, turns = rng.uniform(-0.1, 1.2, count).clip(0, 1) * self.sizes[0], rng.uniform(0, 7, count)
            local = np.c_[np.cos(turns), np.sin(turns), np.ones(count) / np.tan(self.angle)]
            local *= heights[:, None] * np.tan(self.angle)
        return local @ self.turn.T + self.center


KINDS = st.sampled_from(["ball", "box", "cone"])


@settings(max_examples=10)
@given(st.integers(0, 2**31), KINDS, KINDS, st.sampled_from([(-1, 1), (1, 1), (1, -1)]))
def test_random_csg_lies_within_the_tolerance(seed, first, second, operation):
    """A union, an intersection or a difference."""
    rng, g, (outer, inner) = np.random.default_rng(seed), Graph(opset=13), operation
    a, b = Solid(first, rng), Solid(second, rng)

    def field(points):
        return outer * np.maximum(outer * a(points), outer * inner * b(points))

    surface = np.concatenate([a.points(rng), b.points(rng)])
    if len(surface := surface[np.abs(field(surface)) < 1e-12]) < 300:
        return
    model = g.model((g.Max if outer > 0 else g.Min)(a.nodes(g), g.Mul(b.nodes(g), np.array(float(inner)))))
    mesh = onnx2mesh.extract(model, tolerance=TOLERANCE, method="adaptive", inside="negative")
    truth.assert_manifold(mesh.vertices, mesh.faces)
    to_mesh = truth.distances_to(surface, mesh.vertices, mesh.faces)
    to_surface = np.abs(field(truth.points_on(mesh.vertices, mesh.faces)))
    assert max(to_mesh.max(), to_surface.max()) <= TOLERANCE
    assert not truth.crossing_triangles(mesh.vertices, mesh.faces)
    if operation == (1, 1):  # convex
        assert (mesh.report["components"], mesh.report["euler"]) == (1, 2)


def ball_with_beads(beads, radius, carved=False):
    g = Graph(opset=13)
    gaps = g.ReduceL2(g.Sub(g.Unsqueeze("points", np.array([1])), beads), axes=[2], keepdims=0)
    small, big = (
        g.Sub(g.ReduceMin(gaps, axes=[1]), np.array(radius)),
        g.Sub(g.ReduceL2("points", axes=[1]), np.array(0.5)),
    )
    return g.model(g.Max(big, g.Neg(small)) if carved else g.Min(big, small))


@pytest.mark.parametrize(("distance", "carved"), [(0.8, False), (0.53, False), (0.5, False), (0.5, True), (0.3, True)])
@pytest.mark.parametrize("tolerance", [0.001, 0.004])
def test_beads_rivets_dimples_and_voids_of_two_voxels_are_found(distance, carved, tolerance):
    outward, radius = unit(np.random.default_rng(1).normal(size=(12, 3))), 0.008
    mesh = onnx2mesh.extract(ball_with_beads(distance * outward, radius, carved), tolerance=tolerance)
    tips = (distance + (-radius if carved else radius)) * outward
    assert truth.distances_to(tips, mesh.vertices, mesh.faces).max() <= tolerance
    assert mesh.report["components"] == (1 if distance == 0.5 else 13)


def test_a_speckled_field_gives_up_the_beads_that_show_only_from_close_by():
    offset = [0.013, 0.007, 0.021]

    def field(points):
        nearest = np.clip(np.rint(points / 0.17), -4, 4) * 0.17 + offset
        return np.minimum(np.linalg.norm(points - nearest, axis=1) - 0.005, 0.03)

    mesh, centers = onnx2mesh.extract(field, tolerance=0.004), (np.indices((9, 9, 9)).reshape(3, -1).T - 4) * 0.17
    assert truth.distances_to(centers + offset, mesh.vertices, mesh.faces).max() < 0.005 + 0.004


def test_check_and_compare_see_a_small_part_vanish():
    whole, lacking = (ball_with_beads(np.array([[place, 0.3, 0.2]]), 0.006) for place in (0.77, 0.0))
    assert onnx2mesh.compare(whole, lacking, samples=500)["hausdorff"] > 0.3
    mesh = onnx2mesh.extract(lacking, tolerance=0.002)
    assert onnx2mesh.check(lacking, mesh, tolerance=0.002)["ok"]
    assert not onnx2mesh.check(whole, mesh, tolerance=0.002)["ok"]


@pytest.mark.parametrize("seed", range(4))
def test_a_sharp_rim_hides_no_fold(seed):
    """A cube less a ball. Faces that fold over behind its rims would lie deep in the solid."""
    rng, g = np.random.default_rng(seed), Graph(opset=13)
    cube, ball = Solid("box", rng), Solid("ball", rng)
    cube.sizes, ball.sizes, ball.center = np.full(3, 0.2), np.full(3, 0.26), cube.center
    mesh = onnx2mesh.extract(g.model(g.Max(cube.nodes(g), g.Neg(ball.nodes(g)))), tolerance=TOLERANCE)
    points = np.einsum("sk,fkd->sfd", rng.dirichlet([0.5] * 3, 100), mesh.vertices[mesh.faces]).reshape(-1, 3)
    assert np.abs(np.maximum(cube(points), -ball(points))).max() <= TOLERANCE
    assert mesh.report["euler"] == -8 and len(mesh.faces) < 2000 and not mesh.report["warnings"]


@pytest.mark.parametrize("seed", range(6))
def test_the_tip_of_a_slender_cone_is_reached(seed):
    g, cone = Graph(opset=13), Solid("cone", np.random.default_rng(seed))
    cone.angle = np.radians(5)
    mesh = onnx2mesh.extract(g.model(cone.nodes(g)), tolerance=TOLERANCE)
    assert truth.distances_to(cone.center[None], mesh.vertices, mesh.faces)[0] <= TOLERANCE


@pytest.mark.parametrize("sections", [300, 400, 469])
def test_a_washer_of_needles_is_decimated(sections):
    washer = trimesh.creation.annulus(0.3, 1, 0.1, sections=sections)
    fine = onnx2mesh.Mesh(np.array(washer.vertices), np.array(washer.faces))
    coarse = fine.simplify(tolerance=0.01)
    assert len(coarse.faces) < 250 and truth.distances_between(fine, coarse).max() <= 0.01


def test_smoothing_does_not_depend_on_how_large_the_triangles_are():
    g = Graph()
    cube = g.model(g.ReduceMax(g.Sub(g.Abs("points"), np.array(0.4)), axes=[1]))
    for method in ("exact", "adaptive"):
        mesh = onnx2mesh.extract(cube, tolerance=0.002, smooth=10, method=method)
        off = np.abs(np.abs(truth.points_on(mesh.vertices, mesh.faces)).max(axis=1) - 0.4)
        assert 0.002 < off.max() < 0.015 and len(mesh.faces) < 5000
