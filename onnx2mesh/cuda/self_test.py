"""Meshes built-in networks on a device and on the CPU. Between them, they reach every line of the kernels."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..cpu import kernel_layers, native, native_net, runner, simd_level
from ..field.ir import FIRST_NODE, Field, Layer
from .job import MarchJob, WrongMesh
from .marching import LeafLimits, march_on

if TYPE_CHECKING:
    from .driver import Context

LARGEST_GAP = 1e-12


def lumpy_ball(depth: int, width: int) -> Field:
    """Its radius is about 1/2. The middle layer also reads the point, and the last is leaky."""
    rng = np.random.RandomState(0)  # its stream, unlike a Generator's, is the same in every version
    layers, previous = [], np.arange(3)
    for index in range(depth):
        sources = np.union1d(previous, np.arange(3)) if index == depth // 2 else previous
        weights, bias = rng.normal(0, (2 / width) ** 0.5, (len(sources), width)), rng.normal(0, 0.02, width)
        off = np.full(width, 0.125 * (index == depth - 1))
        layers.append(Layer("relu", sources, weights, bias, off, np.ones(width)))
        previous = FIRST_NODE + index * width + np.arange(width)

    def with_bias(bias: float) -> Field:
        return Field([*layers, Layer.affine(previous, np.ones((width, 1)), [bias])])

    return with_bias(-float(with_bias(0)(np.array([[0.5, 0.0, 0.0]]))[0]))


def _with_ties() -> Field:
    """A ball in which some planes are the same as others, and some are too close to others for float32."""
    first, *rest = lumpy_ball(2, 12).layers
    weights, bias = first.weights.copy(), first.bias.copy()
    weights[:, 1], bias[1] = weights[:, 0], bias[0]
    weights[:, 3], bias[3] = weights[:, 2], bias[2] + 1e-8
    return Field([Layer("relu", first.sources, weights, bias, first.off, first.on), *rest])


def _cases() -> Iterator[tuple[Field, Box, float, LeafLimits]]:
    """Each with the size of a cell that it is marched for."""
    deep = lumpy_ball(9, 136)
    yield deep, Box.of([0.465, -0.035, -0.035, 0.535, 0.035, 0.035]), 1.0, LeafLimits()
    yield deep, Box.of([0.493, -0.007, -0.007, 0.507, 0.007, 0.007]), 1.0, LeafLimits(slots=32, units=24)
    yield _with_ties(), Box.of([-0.3, -1, -1, 1, 1, 1]), 0.03, LeafLimits()


def _chords(box: Box) -> Array:
    points = box.at(np.random.RandomState(0).uniform(0.01, 0.99, (24, 3)))
    return np.stack([points[:12], points[12:]], axis=1)


def require_cpu_meshes(context: Context) -> None:
    run = runner(1)
    for field, box, cell_size, limits in _cases():
        layers = kernel_layers(field)
        problem = native.Problem(native_net(layers), box.bounds, simd_level())
        job = MarchJob(problem, layers, native.locate(run, problem, _chords(box)), cell_size, 10**6, 1)
        ours = native.finish(run, job.on_cpu(), box.bounds, 0)
        marched, counts = march_on(context, job, limits)
        try:
            theirs = native.finish(run, marched, box.bounds, 0)
            gap = largest_gap(ours["vertices"], ours["faces"], theirs["vertices"], theirs["faces"])
        except RuntimeError:
            gap = np.inf
        # The host would make up for a device that decides nothing.
        if not gap <= LARGEST_GAP or counts["ties"] + counts["host_cells"] >= counts["cells"] / 2:
            raise WrongMesh(f"{context.gpu.name} failed the self-test: its mesh differs from the CPU's.")


def largest_gap(vertices: Array, faces: Array, other_vertices: Array, other_faces: Array) -> float:
    """Between two meshes' coordinates; infinite unless they have the same faces."""
    return float(np.abs(vertices - other_vertices).max()) if np.array_equal(faces, other_faces) else np.inf
