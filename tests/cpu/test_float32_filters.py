"""What float32 decides, against exact arithmetic and against meshes that owe nothing to it."""

import numpy as np
import pytest

import onnx2mesh
from onnx2mesh.cpu import kernel_layers, native, native_net
from onnx2mesh.field.ir import Layer, LayerIR

from ..networks import mlp
from . import campaign

UP = np.array([0.4117, 0.5683, 0.7124])
pytestmark = pytest.mark.parametrize("simd", native.simd_levels())


def test_planes_that_float32_cannot_tell_apart_give_the_exact_faces(simd, monkeypatch):
    """Small networks are always traced exactly; the same one with idle nodes goes through the filters."""
    monkeypatch.setenv("ONNX2MESH_SIMD", simd)
    compared = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        nudge = 10.0 ** -rng.integers(5, 11)
        layers = [
            [part + nudge * rng.normal(size=part.shape) for part in layer] for layer in campaign.integer_layers(rng)
        ]
        exact, filtered = (campaign.through_kernel(layers, False, padding, weld=0) for padding in (0, 50))
        assert [len(part) for part in exact] == [len(part) for part in filtered]
        if len(exact[1]):
            # Where planes meet at an angle of `nudge`, rounding moves their vertex that much further.
            assert np.abs(np.sort(exact[0], axis=0) - np.sort(filtered[0], axis=0)).max() < 2**-48 / nudge
            compared += 1
    assert compared > 25


def local_extremes(heights, edges):
    """The vertices of these edges that no edge leads down from."""
    lowest_around = heights.copy()
    np.minimum.at(lowest_around, edges, heights[edges].min(axis=1, keepdims=True))
    return np.intersect1d(np.flatnonzero(lowest_around == heights), edges)


def feet(mesh, layers):
    """All that could be the lowest point of a solid or of a rim, or the highest of a void."""
    heights, edges = mesh.vertices @ UP, np.concatenate([mesh.faces[:, pair] for pair in ([0, 1], [1, 2], [2, 0])])
    unique, counts = np.unique(np.sort(edges), axis=0, return_counts=True)
    found = [mesh.vertices[local_extremes(heights, unique[counts == 1])]]
    for way in (-1, 1):
        points = mesh.vertices[local_extremes(-way * heights, edges)]
        points = points[np.abs(points).max(axis=1) < 1]
        found.append(points[way * campaign.evaluate(layers, points + 1e-7 * way * np.array(UP)) < 0])
    return np.concatenate(found)


def as_field(layers, scale):
    built, sources = [], np.arange(3)
    for index, (weights, bias) in enumerate(layers):
        off = np.full(len(bias), float(index == len(layers) - 1))
        built.append(Layer("relu", sources, weights * (1 if index else scale), bias * scale, off, np.ones(len(bias))))
        sources = np.arange(len(bias)) + 4 + sum(layer.width for layer in built[:-1])
    return LayerIR(built)


def parts_kept(problem, point, size, rng):
    """Of 20 parts of a box around the point, each with the point in it."""
    reach = size * rng.uniform(0.2, 1, (2, 3)) * [[-1], [1]]
    shares = 10.0 ** rng.uniform(-9, 0, (20, 1, 1)) * rng.uniform(0.01, 1, (20, 2, 3))
    box, parts = (np.clip(point + offsets, -1, 1) for offsets in (reach, reach * shares))
    return len(native.sift_parts(problem, box.ravel(), parts.reshape(-1, 6)))


@pytest.mark.parametrize("scale", [2.0**-130, 1, 2.0**150], ids=["below float32", "plain", "above float32"])
def test_the_sieve_keeps_every_foot_and_little_else(simd, scale):
    dropped = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        layers = [(rng.normal(size=(a, b)) / a**0.5, 0.3 * rng.normal(size=b)) for a, b in [(3, 14), (14, 14), (14, 1)]]
        layers[-1][1][:] -= campaign.evaluate(layers, np.zeros((1, 3)))
        mesh = onnx2mesh.extract(mlp(layers, "f8"), certify=True, inside="negative", weld=0)
        problem = native.BoxedNet(native_net(kernel_layers(as_field(layers, scale))), campaign.BOX.bounds, simd)

        for size in (1, 0.1, 1e-3):
            assert all(parts_kept(problem, point, size, rng) == 20 for point in feet(mesh, layers))
            others = rng.choice(mesh.vertices[mesh.faces].mean(axis=1), 10)
            dropped += [20 - parts_kept(problem, point, size, rng) for point in others]
    assert np.mean(dropped) > 17
