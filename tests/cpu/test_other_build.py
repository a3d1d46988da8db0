"""Another build of the kernel, such as one for aarch64, gives this one's meshes.

ONNX2MESH_STANDALONE is the command that runs that build of standalone.cpp; .ci/portability makes one.
"""

import os
import shlex
import subprocess

import numpy as np
import pytest

import onnx2mesh
from onnx2mesh.base.settings import Settings
from onnx2mesh.cpu import kernel_layers, native, native_net, runner, simd_level
from onnx2mesh.meshing.solid import Solid
from onnx2mesh.sources.network import surface_of

from ..cuda.cases import DEGENERATE, GENERIC
from ..networks import MODELS, mlp
from .campaign import integer_layers

COMMAND = shlex.split(os.environ.get("ONNX2MESH_STANDALONE", ""))
pytestmark = pytest.mark.skipif(not COMMAND, reason="ONNX2MESH_STANDALONE names no other build")
CASES = DEGENERATE | GENERIC | {"knot": lambda: (MODELS / "knot.onnx", {})}
# Further models, whose box is the usual one.
CASES |= {path: lambda path=path: (path, {}) for path in shlex.split(os.environ.get("ONNX2MESH_MORE_MODELS", ""))}


def faces_that_agree(model, options):
    network, settings = onnx2mesh.load(model), Settings(**{"inside": "negative"} | options)
    surface = surface_of(network, settings)
    box, layers, run = surface.box, kernel_layers(Solid(surface, surface.lowered()).layers), runner()
    problem = native.BoxedNet(native_net(layers), box.bounds, simd_level())
    marched = native.march(run, problem, native.certify(run, problem), box.size / 100, 10**8)
    ours = native.finish(run, marched, box.bounds, min(1e-7, 1e-7 * box.size))

    rows = [
        [*layer.weights.shape, layer.gain, *layer.sources, *layer.weights.flat, *layer.off, *layer.on]
        for layer in layers
    ]
    data = np.concatenate([box.bounds, [3, ours["weld"]], *rows]).tobytes()
    output = np.frombuffer(subprocess.run(COMMAND, input=data, stdout=subprocess.PIPE, check=True).stdout)
    vertices, faces = np.split(output[1:].reshape(-1, 3), [int(output[0])])
    assert np.array_equal(faces, ours["faces"])
    assert np.abs(vertices - ours["vertices"]).max(initial=0) <= 1e-11 * box.size
    return len(faces)


@pytest.mark.parametrize("case", CASES)
def test_the_same_faces(case):
    assert faces_that_agree(*CASES[case]()) > 0


def test_the_same_faces_on_integer_networks():
    faces = [faces_that_agree(mlp(integer_layers(np.random.default_rng(seed))), {}) for seed in range(100)]
    assert np.count_nonzero(faces) > 50
