"""Files from the real exporters, against the values that their own framework gave."""

from pathlib import Path

import numpy as np
import pytest

import onnx2mesh
from onnx2mesh.testing import assert_same_surface

EXPORTS = Path(__file__).parent / "exports"


def loaded(name):
    stored = dict(np.load(EXPORTS / f"{name}.npz"))
    points, values = stored.pop("points"), stored.pop("values")
    return onnx2mesh.load(EXPORTS / f"{name}.onnx", input=stored), points, values


@pytest.mark.parametrize(
    "name",
    [
        "jax",
        "keras",
        "sklearn",
        *(f"torch_{kind}_{way}" for kind in ("deepsdf", "occupancy", "spelled") for way in ("dynamo", "script")),
    ],
)
def test_the_mesh_passes_through_the_frameworks_own_points(name):
    import igl

    network, points, values = loaded(name)
    np.testing.assert_allclose(network(points), values, atol=2e-6)
    middle = np.argsort(values)[len(values) // 2]
    mesh = onnx2mesh.extract(network, level=float(values[middle]), certify=True)
    assert (
        igl.point_mesh_squared_distance(points[[middle]].astype(float), mesh.vertices, mesh.faces.astype(np.int64))[0]
        < 1e-4**2
    )


@pytest.mark.parametrize("kind", ["deepsdf", "occupancy", "spelled"])
def test_both_pytorch_exporters_give_one_surface(kind):
    (script, _, values), (dynamo, _, _) = loaded(f"torch_{kind}_script"), loaded(f"torch_{kind}_dynamo")
    assert_same_surface(script, dynamo, level=float(np.median(values)), certify=True, tolerance=1e-3)
