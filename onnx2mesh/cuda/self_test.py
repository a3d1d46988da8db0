"""Meshes built-in networks on a device and on the CPU. Between them, they reach every line of the kernels."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..cpu import boxed_net, kernel_layers, native, runner
from ..field.ir import FIRST_NODE, Layer, LayerIR
from .job import MarchJob, WrongMesh
from .marching import LeafLimits, march_on, march_on_cpu

if TYPE_CHECKING:
    from .driver import Context

LARGEST_GAP = 1e-12


def _lumpy_ball(depth: int, width: int) -> LayerIR:
    """Its radius is about 1/2. The middle layer also reads the point, and the last is leaky."""
    rng = np.random.RandomState(0)  # its stream, unlike a Generator's, is the same in every version
    layers, previous = [], np.arange(3)
    for index in range(depth):
        sources = np.union1d(previous, np.arange(3)) if index == depth // 2 else previous
        weights, bias = rng.normal(0, (2 / width) ** 0.5, (len(sources), width)), rng.normal(0, 0.02, width)
        off = np.full(width, 0.125 * (index == depth - 1))
        layers.append(Layer("relu", sources, weights, bias, off, np.ones(width)))
        previous = FIRST_NODE + index * width + np.arange(width)

    def with_bias(bias: float) -> LayerIR:
        return LayerIR([*layers, Layer.affine(previous, np.ones((width, 1)), [bias])])

    return with_bias(-float(with_bias(0)(np.array([[0.5, 0.0, 0.0]]))[0]))


def _with_ties() -> LayerIR:
    """A ball in which two planes are the same, two are too close for float64, and two for float32."""
    first, *rest = _lumpy_ball(2, 12).layers
    weights, bias = first.weights.copy(), first.bias.copy()
    weights[:, 1], bias[1] = weights[:, 0], bias[0]
    weights[:, 5], bias[5] = 3 * weights[:, 4], 3 * bias[4]
    weights[:, 3], bias[3] = weights[:, 2], bias[2] + 1e-8
    return LayerIR([Layer("relu", first.sources, weights, bias, first.off, first.on), *rest])


def _cases() -> Iterator[tuple[LayerIR, Box, float, LeafLimits]]:
    """Each with the size of a cell that it is marched for."""
    whole = Box.of([-0.3, -1, -1, 1, 1, 1])
    yield _lumpy_ball(9, 136), Box.of([0.47, -0.03, -0.03, 0.53, 0.03, 0.03]), 1.0, LeafLimits()
    yield _lumpy_ball(3, 8), whole, 1.0, LeafLimits(slots=64, units=20)
    yield _with_ties(), whole, 0.03, LeafLimits()


def require_cpu_meshes(context: Context) -> None:
    gaps, on_host, cells = np.array([_compare(context, *case) for case in _cases()]).T
    # The host would make up for a device that decides nothing.
    if not gaps.max() <= LARGEST_GAP or on_host.sum() > cells.sum() / 3:
        raise WrongMesh(f"{context.gpu.name} failed the self-test: its mesh differs from the CPU's.")


def _compare(
    context: Context, field: LayerIR, box: Box, cell_size: float, limits: LeafLimits
) -> tuple[float, int, int]:
    """The gap between the meshes, the cells that were left to the host, and all cells."""
    run, layers = runner(), kernel_layers(field)
    net = boxed_net(layers, box)
    job = MarchJob(net, layers, native.certify(run, net), cell_size, 10**6, 1)
    ours = native.finish(run, march_on_cpu(job), box.bounds, 0)
    try:
        marched, counts = march_on(context, job, limits)
        theirs = native.finish(run, marched, box.bounds, 0)
    except (RuntimeError, native.TooManyCells):
        return np.inf, 0, 0
    gap = largest_gap(ours["vertices"], ours["faces"], theirs["vertices"], theirs["faces"])
    return gap, counts["ties"] + counts["host_cells"], counts["cells"]


def largest_gap(vertices: Array, faces: Array, other_vertices: Array, other_faces: Array) -> float:
    """Between two meshes' coordinates; infinite unless they have the same faces."""
    return float(np.abs(vertices - other_vertices).max()) if np.array_equal(faces, other_faces) else np.inf
