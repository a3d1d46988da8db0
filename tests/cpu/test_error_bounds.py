"""Each floating-point error bound of the kernel, against rational arithmetic."""

import functools
import itertools
from fractions import Fraction

import numpy as np
import pytest

from onnx2mesh.cpu import kernel_layers, native, native_net
from onnx2mesh.field.ir import Layer, LayerIR

exact = np.vectorize(Fraction, otypes=[object])
KINDS = ["random", "nearly tied", "cancelling", "deep", "far away", "float32 weights"]
every_case = pytest.mark.parametrize(("kind", "simd"), list(itertools.product(KINDS, native.simd_levels())))


@functools.cache
def network_and_point(kind, seed):
    """A float64 network with leaky units and a skip, whose surface passes within rounding of the point."""
    rng = np.random.default_rng([seed, 1])
    point = rng.uniform(-0.5, 0.5, 3) + 1e5 * (kind == "far away")
    layers, values, sources = [], point, np.arange(3)
    # The kernel reads float32 weights from a copy of their own, in panels of 16 nodes.
    widths = {"deep": [8] * 14, "float32 weights": [8, 20, 8]}.get(kind, [8] * 3)
    for index, width in enumerate([*widths, 1]):
        if index == 2:
            values, sources = np.r_[point, values], np.r_[0:3, sources]
        weights = rng.normal(size=(len(sources), width)) * (1.5 if kind == "deep" else 0.6)
        if kind == "cancelling" and index == 0:
            weights[:, 1::2] = weights[:, ::2] * (1 + 1e-9 * rng.normal(size=(3, 4)))
        if kind == "cancelling" and index == 1:
            weights[1::2] = -1e6 * weights[::2]
            weights[::2] *= 1e6
        if kind == "float32 weights":
            weights = weights.astype(np.float32).astype(float)
        z = rng.normal(size=width) * 0.02 * (width > 1)
        if kind == "nearly tied":
            z *= rng.choice([0, 1e-14, 1], width)
        if kind == "cancelling" and index == 0:
            z[1::2] = z[::2]
        off = np.ones(1) if width == 1 else rng.choice([0, 0.1, -1], width // 2).repeat(2)
        layers.append(Layer("leaky", sources, weights, z - values @ weights, off, np.ones(width)))
        first = 4 + sum(layer.width for layer in layers[:-1])
        values, sources = z * np.where(z > 0, 1, off), np.arange(first, first + width)
    return LayerIR(layers), point


def problem_of(field, point, simd):
    return native.BoxedNet(native_net(kernel_layers(field)), [*(point - 1), *(point + 1)], simd)


def box_around(point, size, rng):
    return np.array([point - size * rng.uniform(0.1, 1, 3), point + size * rng.uniform(0.1, 1, 3)])


@functools.cache
def true_planes(field, point):
    """Each node's z in the point's cell, as [gradient, offset] about the origin; and its value at the point."""
    outputs, place = exact(np.eye(field.nodes, 4)), exact(np.append(point, 1))
    planes = outputs.copy()
    for nodes, layer in field.placed():
        planes[nodes] = exact(layer.weights).T @ outputs[layer.sources]
        planes[nodes, 3] += exact(layer.bias)
        outputs[nodes] = planes[nodes] * exact(np.where(planes[nodes] @ place > 0, layer.on, layer.off))[:, None]
    return planes, planes @ place


def points_in(box, center, rng):
    """Errors are largest at the corners, and signs are closest at the centre."""
    return [center, rng.uniform(*box), *(box[rng.integers(2, size=3), [0, 1, 2]] for _ in range(2))]


def words_of(bits):
    return [sum(int(bit) << at for at, bit in enumerate(bits[first : first + 64])) for first in range(0, len(bits), 64)]


def are_units(field):
    return np.concatenate([[False] * 4, *(layer.off != layer.on for layer in field.layers)])


@every_case
@pytest.mark.slow
def test_a_folded_network_is_within_its_errors(kind, simd):
    used = 0
    for seed in range(3):
        rng = np.random.default_rng(seed)
        field, center = network_and_point(kind, seed)
        boxes = [box_around(center, size, rng) for size in (0.2, 0.01, 1e-4, 1e-7)[: 2 + seed]]
        net = native.fold_in_turn(problem_of(field, center, simd), [box.ravel() for box in boxes])
        assert net["may_hold_surface"]
        origin = net["origin"]
        for point in points_in(boxes[-1], center, rng):
            planes, values = true_planes(field, tuple(point))
            folded_away = are_units(field) & ~np.isin(np.arange(field.nodes), origin)
            assert net["state"] == words_of(folded_away & (values > 0))
            # Each symbol as [gradient, value].
            symbols = exact(np.eye(len(origin), 4))
            symbols[:3, 3] = exact(point) - exact(net["center"])
            for node in range(4, len(origin)):
                truth = np.append(planes[origin[node], :3], values[origin[node]])
                gap = abs(exact(net["weights"][node]) @ symbols[: len(net["weights"][node])] - truth)
                assert gap[3] <= net["error"][node] and gap[:3].sum() <= net["slope_error"][node]
                used = max(used, gap[3] / net["error"][node])
                symbols[node] = truth * Fraction(net["on" if truth[3] > 0 else "off"][node])
    assert used > 1e-4, "the bounds are so wide that this test could not fail"


@every_case
@pytest.mark.parametrize("precise", [False, True], ids=["float64", "double-double"])
def test_the_planes_of_a_cell_are_within_their_errors(kind, simd, precise):
    used = 0
    for seed, size in enumerate((0.1, 1e-3, 1e-6)):
        rng = np.random.default_rng(seed)
        field, center = network_and_point(kind, seed)
        box, problem = box_around(center, size, rng), problem_of(field, center, simd)
        for point in points_in(box, center, rng):
            values = true_planes(field, tuple(point))[1]
            is_on = are_units(field) & (values > 0)
            rows, nodes, middle = native.planes_of_cell(problem, box.ravel(), words_of(is_on), precise)
            rows, inward = exact(rows), np.where(is_on[nodes] | (np.array(nodes) == field.nodes - 1), 1, -1)
            gaps = abs(rows[:, :4] @ np.append(exact(point) - exact(middle), 1) - inward * values[nodes])
            assert (gaps <= rows[:, 4]).all()
            used = max(used, (gaps / rows[:, 4]).max())
    assert used > 1e-4, "the bounds are so wide that this test could not fail"


def determinant(m):
    return sum(m[0, i] * (m[1, i - 2] * m[2, i - 1] - m[1, i - 1] * m[2, i - 2]) for i in range(3))


@pytest.mark.parametrize("flatness", [1, 1e-4, 1e-9])
def test_a_vertex_is_within_its_radius_and_a_value_within_its_margin(flatness):
    """The true planes are the given ones moved by all of their own error, each either way."""
    rng, used, known = np.random.default_rng(0), 0, 0
    for _ in range(60):
        normals = rng.normal(size=(4, 3))
        normals[2] = normals[0] + normals[1] + flatness * normals[2]
        normals *= 10.0 ** rng.integers(-3, 4, (4, 1))
        normals[0] *= np.sign(np.linalg.det(normals[:3]))
        offsets = -normals @ rng.uniform(-0.9, 0.9, 3)  # all four pass within rounding of one point
        sizes = np.abs(normals).sum(axis=1) + np.abs(offsets)
        own = sizes * rng.choice([0, 1e-15, 1e-13])
        point, radius, value, margin = native.meet_and_test(np.c_[normals, offsets, own + 32 * 2.0**-53 * sizes], 1)
        if radius > 1:
            continue
        known += 1
        matrix, moved = exact(normals), exact(offsets) + exact(own * rng.choice([-1, 1], 4))
        true = [determinant(np.where(np.arange(3) == axis, -moved[:3, None], matrix[:3])) for axis in range(3)]
        true = np.array(true) / determinant(matrix[:3])
        gap = abs(true - exact(point)).max()
        assert gap <= radius and abs(matrix[3] @ true + moved[3] - Fraction(value)) <= margin
        used = max(used, gap / radius)
    assert known > 30 and used > 0.02
