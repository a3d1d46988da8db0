"""What every implementation of a field promises. Each stands for the same octahedron, or its occupancy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import onnx2mesh
from onnx2mesh.base.box import Box
from onnx2mesh.base.settings import Settings
from onnx2mesh.field.protocol import batch_dependence
from onnx2mesh.sources.layered import LayeredField
from onnx2mesh.sources.network import field_of
from onnx2mesh.sources.surface import Surface

from ..networks import Graph

BOX = Box.of([-1, -1, -1, 1, 1, 1])


def closed_form(points, is_occupancy):
    distances = np.abs(points).sum(axis=1) - 0.5
    return 1 / (1 + np.exp(8 * distances)) if is_occupancy else distances


def from_onnx(is_occupancy, shape=("n", 3)):
    g = Graph(opset=12, points=list(shape))
    value = g.Sub(g.ReduceSum(g.Abs("points"), axes=[-1]), np.array(0.5))
    model = g.model(g.Sigmoid(g.Mul(value, np.array(-8.0))) if is_occupancy else value)
    return field_of(onnx2mesh.load(model), Settings())


def on_a_tape(is_occupancy):
    field = from_onnx(is_occupancy)
    field.prepare_for_sampling()
    return field


def from_function(is_occupancy):
    """What a function ends in is known only if it is PyTorch's."""
    like = pytest.importorskip("torch").zeros(1).double() if is_occupancy else None

    def field(points):
        return (4 - 8 * abs(points).sum(1)).sigmoid() if is_occupancy else closed_form(points, False)

    return field_of(onnx2mesh.load(field, like=like), Settings())


IMPLEMENTATIONS = {
    "onnx": from_onnx,
    "onnx, one point": lambda kind: from_onnx(kind, (1, 3)),
    "onnx, fixed batch": lambda kind: from_onnx(kind, (1, 50, 3)),
    "onnx, on a tape": on_a_tape,
    "function": from_function,
    "layers": lambda kind: LayeredField(from_onnx(kind).lowered(BOX, None), BOX),
}


@pytest.fixture(params=IMPLEMENTATIONS)
def make(request):
    return IMPLEMENTATIONS[request.param]


@pytest.mark.parametrize("count", [1, 2, 3, 5000])
@pytest.mark.parametrize("is_occupancy", [False, True])
def test_values_and_layers_are_the_closed_form(make, count, is_occupancy):
    field, points = make(is_occupancy), BOX.spread(count)
    values, expected = field.values(points), closed_form(points, is_occupancy)
    assert values.shape == (count, 1) and values.dtype == np.float64
    np.testing.assert_allclose(values[:, 0], expected, atol=1e-6)
    try:
        np.testing.assert_allclose(field.lowered(BOX, None)(points), expected, atol=1e-12)
    except onnx2mesh.ModelError as refusal:
        assert not field.traits.is_shareable and "tolerance=" in str(refusal)


def test_a_value_depends_on_its_own_point_alone(make):
    field = make(False)
    assert batch_dependence(field.values, BOX) == 0 and field.traits.batch_size > 100
    with ThreadPoolExecutor(4 if field.traits.is_shareable else 1) as pool:
        first, *others = pool.map(field.values, [BOX.spread(500)] * 8)
    assert all(np.array_equal(first, other) for other in others)


@pytest.mark.parametrize(("is_occupancy", "solid"), [(False, "output <= 0"), (True, "output >= 0.5")])
def test_the_level_and_the_side(make, is_occupancy, solid):
    surface, points = Surface(make(is_occupancy), BOX), BOX.spread(999)
    assert surface.facts()["solid"] == solid
    assert np.array_equal(surface.excess(points) > 0, closed_form(points, False) > 0)
