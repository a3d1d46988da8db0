"""Networks to compare a device with the CPU on. These functions run in a process that has the device's driver."""

import numpy as np

import onnx2mesh
from onnx2mesh.cuda import choice, largest_gap, marching

from ..cpu.campaign import integer_layers
from ..networks import MODELS, Graph, blob, box_field, boxes, diamond, mlp

SMALL_BUFFERS = marching.LeafLimits(slots=64, units=19)


def polytope():
    normals = np.array([[x, y, z] for x in (0, 1) for y in (0, 1) for z in (0, 1)][1:], float).T
    return mlp([(np.hstack([normals, -normals]), np.zeros(14)), (np.ones((14, 1)), [-2.0])])


def wide():
    """A layer of many thread blocks, most of whose units are off."""
    g = Graph()
    hidden = g.Relu(
        g.dense("points", np.random.default_rng(0).normal(size=(3, 1300)), np.r_[np.full(30, -0.1), np.full(1270, -9)])
    )
    return g.model(g.dense(hidden, np.ones((1300, 1)), [-4]))


def flush_cut():
    g = Graph()
    return g.model(
        g.Max(box_field(g, [-0.5] * 3, [0.5] * 3), g.Neg(box_field(g, [-0.25, -0.25, -0.5], [0.25, 0.25, 0.5])))
    )


def zero_inside():
    g = Graph()
    return g.model(g.dense(g.Relu(g.Sub(g.Abs("points"), np.array([0.5]))), np.ones((3, 1)), [0]))


def repeated_units():
    (weights, bias), (second, second_bias), *rest = blob(3, 12)
    return mlp([(np.tile(weights, 2), np.tile(bias, 2)), (np.vstack([second, second]) / 2, second_bias), *rest])


def pencil():
    """Twenty planes share a line, so no leaf around it is small enough."""
    angles = np.pi * np.arange(20) / 20
    normals = np.stack([np.cos(angles), np.sin(angles), 0 * angles])
    g = Graph()
    sides = g.dense(g.Abs(g.dense("points", normals, np.zeros(20))), np.full((20, 1), 0.05), [-0.3])
    return g.model(g.Add(sides, g.dense("points", [[0], [0], [1]], [0])))


def rescaled(length, value):
    (weights, bias), *middle, (last, last_bias) = blob()
    model = mlp([(weights / length, bias), *middle, (last * value, last_bias * value)], "f8")
    return model, {"bounds": [-length] * 3 + [length] * 3, "inside": "negative"}


GENERIC = {
    "plain": lambda: (mlp(blob(4, 20)), {}),
    "residual": lambda: (MODELS / "gear.onnx", {"bounds": [0.5, 0, 0, 0.9, 0.2, 0.3], "inside": "negative"}),
    "pooled": lambda: (
        MODELS / "rings.onnx",
        {"bounds": [0.2, 0, -0.2, 1, 0.6, 0.2], "inside": "positive", "cap": True},
    ),
    "cut": lambda: (mlp(blob()), {"bounds": [-1, -0.1, -1, 0.2, 1, 0.1], "inside": "negative"}),
    "deep": lambda: (mlp(blob(14, 14)), {}),
    "wide": lambda: (wide(), {}),
    "tiny": lambda: rescaled(2.0**-30, 2.0**-60),
    "certified": lambda: (mlp(blob(3, 10)), {"certify": True}),
}
DEGENERATE = {
    "polytope": lambda: (polytope(), {"certify": True}),
    "octahedron": lambda: (diamond(), {}),
    "shared face": lambda: (boxes((-0.5, 0), ((0, -0.5, -0.5), (0.5, 0, 0))), {}),
    "shared edge": lambda: (boxes((-0.5, 0), ((0, 0, -0.5), (0.5, 0.5, 0))), {}),
    "on the walls": lambda: (boxes((-1, 1)), {"cap": True}),
    "flush cut": lambda: (flush_cut(), {}),
    "zero inside": lambda: (zero_inside(), {}),
    "repeated units": lambda: (repeated_units(), {}),
    "pencil": lambda: (pencil(), {"inside": "negative"}),
}
# With small buffers, the others are split into thousands of leaves along their lines of ties.
FEW_TIES = {name: DEGENERATE[name] for name in ("polytope", "octahedron", "zero inside", "repeated units", "pencil")}


def compare(model, options, limits=marching.LIMITS):
    counts = {}

    def counted(context, job):
        marched, found = marching.march_on(context, job, limits)
        counts.update(found)
        return marched, found

    choice.march_on = counted
    gpu, cpu = (onnx2mesh.extract(model, device=device, **options) for device in ("cuda", "cpu"))
    assert (gpu.report["device"], cpu.report["device"]) == ("cuda", "cpu")
    return counts | {"gap": largest_gap(gpu.vertices, gpu.faces, cpu.vertices, cpu.faces)}


def compare_all(cases, limits=marching.LIMITS):
    return {name: compare(*case(), limits) for name, case in cases.items()}


def compare_integer_networks(seeds):
    results = {}
    for seed in seeds:
        model = mlp(integer_layers(np.random.default_rng(seed)))
        try:
            results[seed] = compare(model, {"inside": "negative", "certify": True})
        except onnx2mesh.NoSurfaceError:
            continue
    return results
