import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

import onnx2mesh
from onnx2mesh.cpu import native
from onnx2mesh.meshing import exact

from ..networks import MODELS, Graph, diamond_field


def with_speck(name, center, radius, side):
    """The example network with a steep octahedron joined to it (side 1) or cut out of it (side -1)."""
    model = onnx.load(MODELS / f"{name}.onnx")
    constants = {"center": center, "steep": np.full((3, 1), 1024 * side), "depth": [-1024 * side * radius]}
    model.graph.initializer.extend(numpy_helper.from_array(np.float32(v), k) for k, v in constants.items())
    model.graph.node.extend([
        helper.make_node("Sub", ["points", "center"], ["moved"]),
        helper.make_node("Abs", ["moved"], ["folded"]),
        helper.make_node("Gemm", ["folded", "steep", "depth"], ["speck"]),
        helper.make_node("Min" if side > 0 else "Max", ["distance", "speck"], ["both"]),
    ])  # fmt: skip
    model.graph.output[0].name = "both"
    return model


@pytest.mark.parametrize("seed", range(4))
def test_a_speck_planted_in_a_trained_network_is_found_on_several_threads(seed, knot):
    rng, side = np.random.default_rng(seed), (1, -1)[seed % 2]
    places = rng.uniform(-0.99, 0.99, (2000, 3)).astype("f4").astype(float)
    # An island or a bubble: anywhere, or close beside the surface, where the search has the most to drop.
    heights = side * onnx2mesh.load(MODELS / "knot.onnx")(places)
    center, radius = places[(heights > 0.001) & (heights < (1 if seed < 2 else 0.01))][0], 2.0 ** -rng.integers(14, 19)
    mesh = onnx2mesh.extract(with_speck("knot", center, radius, side), certify=True, threads=3 + seed)
    corners = mesh.vertices[np.abs(mesh.vertices - center).sum(axis=1) < 2 * radius]
    assert mesh.report["components"] == knot.report["components"] + 1 and mesh.report["certified"]
    np.testing.assert_allclose(np.abs(corners - center).sum(axis=1), radius, rtol=1e-6)
    np.testing.assert_allclose(np.ptp(corners, axis=0), 2 * radius, rtol=1e-6)


def hidden_speck():
    """The field is flat around it, so no sampling finds it."""
    g = Graph()
    speck = g.Min(g.Mul(diamond_field(g, 1e-4, (0.71, 0.63, -0.54)), np.array([1e3])), np.array([0.1]))
    return g.model(g.Min(diamond_field(g), speck))


def test_the_proof_is_the_default_and_spares_the_sampling(command, monkeypatch):
    assert "not proven" in (said := command(hidden_speck(), "a.obj", "--no-certify").stderr) and "1 component," in said
    monkeypatch.delattr(native, "find_leads")
    assert "is proven" in (said := command(hidden_speck(), "a.obj").stderr) and "2 components" in said


@pytest.mark.parametrize("budget", [1e5, 3e7, 1e8, 2e8, 1e9])
def test_the_budget_decides_alike_on_any_threads(budget, knot, monkeypatch):
    monkeypatch.setattr(exact, "PROOF_BUDGET", budget)
    one, *others = (onnx2mesh.extract(MODELS / "knot.onnx", threads=threads) for threads in (1, 2, 7))
    assert all(mesh.report["certified"] == one.report["certified"] for mesh in others)
    assert all(np.array_equal(mesh.vertices, one.vertices) for mesh in others) and len(one.faces) == len(knot.faces)
    assert one.report["certified"] == (budget > 1e5) or 1e5 < budget < 1e9
    assert budget > 1e5 or onnx2mesh.extract(MODELS / "knot.onnx", certify=True).report["certified"]
