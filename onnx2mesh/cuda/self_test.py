"""Meshes a tiny built-in network on a device and on the CPU."""

from __future__ import annotations

import numpy as np

from ..base.box import Box
from ..cpu import kernel_layers, native, native_net, runner, simd_level
from ..field.ir import Field, Layer
from .driver import Device


def _tiny_network() -> Field:
    """A lumpy ball that pokes through the box."""
    rng = np.random.default_rng(0)
    first = Layer("relu", np.arange(3), rng.normal(size=(3, 12)), rng.uniform(-0.3, 0, 12), np.zeros(12), np.ones(12))
    second = Layer(
        "relu", np.arange(4, 16), rng.uniform(-0.1, 0.3, (12, 6)), rng.uniform(-0.3, 0, 6), np.zeros(6), np.ones(6)
    )
    return Field([first, second, Layer.affine(np.arange(16, 22), np.ones((6, 1)), [-2.0])])


def agrees_with_cpu(device: Device) -> bool:
    box, run, layers = Box.of([-1, -1, -1, 1, 1, 1]), runner(1), kernel_layers(_tiny_network())
    problem = native.Problem(native_net(layers), box.bounds, simd_level())
    seeds = native.locate(run, problem, np.array([[[0.01, 0.02, 0.03], [0.97, 0.98, 0.99]]]))
    ours = native.finish(run, native.march(run, problem, seeds, 0.2, 10**6), box.bounds, 0)
    theirs = native.finish(run, device.march(run, problem, layers, box, seeds, 10**6, lambda _: None), box.bounds, 0)
    same_faces = len(ours["faces"]) > 0 and np.array_equal(ours["faces"], theirs["faces"])
    return bool(same_faces and np.allclose(ours["vertices"], theirs["vertices"], rtol=0, atol=1e-12))
