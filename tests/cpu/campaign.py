"""Random degenerate networks against independent truth. The suite runs a few hundred; for more:

pip install -e . && python -m tests.cpu.campaign 20000 [FIRST_SEED]
"""

import sys

import numpy as np

import onnx2mesh
from onnx2mesh.base.box import Box
from onnx2mesh.cpu import kernel_layers, native, native_net, runner, simd_level
from onnx2mesh.field.ir import Layer, LayerIR
from onnx2mesh.field.solid import capped

from .. import truth
from ..networks import Graph, box_field, evaluate, mlp

BOX = Box.of([-1, -1, -1, 1, 1, 1])


def integer_layers(rng):
    """Weights of -2 to 2 and biases in quarters, so that planes coincide all the time."""
    sizes = [3, *rng.integers(1, 7, rng.integers(1, 4)), 1]
    most = rng.integers(1, 3)
    layers = [
        (
            rng.integers(-most, most + 1, (a, b)).astype(float),
            rng.integers(-2, 3, b) / rng.choice([2, 4]) * (rng.random() < 0.8),
        )
        for a, b in zip(sizes, sizes[1:])
    ]
    # The surface goes through a point of the half-integer lattice.
    layers[-1][1][:] -= evaluate(layers, rng.integers(-2, 3, (1, 3)) / 2)
    return layers


def through_kernel(layers, cap, padding, weld=None):
    """Straight to the kernel, without the presolve that would remove twins and dead units.
    Idle nodes as `padding` make the network large enough for the floating-point filters to be tried."""
    built, first = [Layer.affine([0], np.zeros((1, padding + 1)), np.zeros(padding + 1))], 5 + padding
    for index, (weights, bias) in enumerate(layers):
        sources = np.arange(first - len(weights), first) if index else np.arange(3)
        off = np.full(len(bias), float(index == len(layers) - 1))
        built.append(Layer("relu", sources, weights, bias, off, np.ones(len(bias))))
        first += len(bias)
    field, box = (capped(LayerIR(built), BOX), BOX.grown(0.03)) if cap else (LayerIR(built), BOX)
    problem, run = native.BoxedNet(native_net(kernel_layers(field)), box.bounds, simd_level()), runner()
    marched = native.march(run, problem, native.certify(run, problem), 0.06 if padding else 1.0, 10**7)
    result = native.finish(run, marched, BOX.bounds, weld)
    return result["vertices"], result["faces"]


def through_api(model, **options):
    """Also whether the report counts the level itself as solid."""
    try:
        mesh = onnx2mesh.extract(model, inside="negative", certify=True, threads=1, **options)
    except onnx2mesh.NoSurfaceError:
        return np.empty((0, 3)), np.empty((0, 3), int), False
    return mesh.vertices, mesh.faces, mesh.report["solid"] == "output <= 0"


def check_integer_network(seed):
    rng = np.random.default_rng(seed)
    layers, is_through_api = integer_layers(rng), seed % 100 == 1

    def mesh(cap):
        if is_through_api:
            return through_api(mlp(layers), cap=cap)
        return *through_kernel(layers, cap, padding=50 * (seed % 3 == 0)), True

    vertices, faces, level_is_solid = mesh(cap=True)
    if not len(faces):
        values = evaluate(layers, rng.uniform(-1, 1, (2000, 3)))
        # To the API, a field that is at the level throughout may be all outside.
        assert (values > 0).all() or (is_through_api and np.abs(values).max() <= 1e-13)
        return
    truth.assert_manifold(vertices, faces)
    if not level_is_solid:
        # That is allowed only if the field is flat at the level and never passes it.
        assert abs(evaluate(layers, np.random.default_rng(0).uniform(-1, 1, (2**15, 3))).max()) <= 1e-13
    lift = 0 if level_is_solid else 2e-13
    truth.assert_bounds_solid(vertices, faces, lambda points: evaluate(layers, points) + lift, rng)

    if seed % 5 == 1:
        _check_without_cap(mesh(cap=False)[:2], (vertices, faces))


def _check_without_cap(uncapped, closed):
    def area_off_walls(vertices, faces):
        corners = vertices[faces]
        return truth.area_of(vertices, faces[~((corners == 1).all(axis=1) | (corners == -1).all(axis=1)).any(axis=1)])

    if len(uncapped[1]):
        truth.assert_manifold(*uncapped, closed=False)
    np.testing.assert_allclose(area_off_walls(*uncapped), area_off_walls(*closed), rtol=1e-11, atol=1e-12)


def check_box_csg(seed):
    """Boxes on a lattice, so they share faces, edges and corners, against a count of voxels."""
    rng, g = np.random.default_rng(seed), Graph()
    field = solid = None
    for _ in range(rng.integers(2, 5)):
        low, high = np.sort([rng.choice(5, 2, replace=False) for _ in range(3)]).T
        voxels = np.zeros((4, 4, 4), bool)
        voxels[tuple(map(slice, low, high))] = True
        part, operation = box_field(g, low / 2 - 1, high / 2 - 1), rng.choice(3, p=[0.55, 0.3, 0.15])
        if field is None:
            field, solid = part, voxels
        elif operation == 0:
            field, solid = g.Min(field, part), solid | voxels
        elif operation == 1:
            field, solid = g.Max(field, g.Neg(part)), solid & ~voxels
        else:
            field, solid = g.Max(field, part), solid & voxels
    vertices, faces, _ = through_api(g.model(field), cap=seed % 8 == 0)
    assert bool(len(faces)) == solid.any()
    if solid.any():
        truth.assert_manifold(vertices, faces)
        squares = sum(np.diff(np.pad(solid, 1), axis=axis).sum() for axis in range(3))
        measured = truth.volume_of(vertices, faces), truth.area_of(vertices, faces)
        np.testing.assert_allclose(measured, (solid.sum() / 8, squares / 4), rtol=1e-12)


def main(count, first=0):
    failed = 0
    for seed in range(first, first + count):
        check, argument = (check_box_csg, seed // 200) if seed % 200 == 0 else (check_integer_network, seed)
        try:
            check(argument)
        except Exception as error:
            failed += 1
            print(f"{check.__name__}({argument}): {error!r:.300}", flush=True)
    print(f"{count - failed} passed, {failed} failed")
    return failed > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
