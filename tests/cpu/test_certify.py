import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

import onnx2mesh

from ..networks import MODELS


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
