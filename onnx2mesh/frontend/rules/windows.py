"""The elements that reductions, pools and convolutions gather, laid out along a last axis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...base.arrays import Array
from ..node import Node
from ..tensor import Tensor, checked_shape, constant, pooled

PADDING = -1
OVERHANG = -2  # past the padding, where ceil_mode lets the last window reach


def reduced(node: Node) -> Tensor:
    """The input of a Reduce or Global pool node, in the output's shape plus one axis."""
    x: Tensor = node.inputs[0]
    axes = range(2, x.ndim) if node.operator.startswith("Global") else constant(node.argument(1, "axes", [])).ravel()
    if not len(axes) and not node.attribute("noop_with_empty_axes", 0):
        axes = range(x.ndim)
    gone = sorted({range(x.ndim)[axis] for axis in axes})
    kept = [axis for axis in range(x.ndim) if axis not in gone]
    shape = [
        1 if axis in gone else x.shape[axis] for axis in (range(x.ndim) if node.attribute("keepdims", 1) else kept)
    ]
    return x.moved(lambda index: index.transpose(kept + gone).reshape(*shape, -1))


def window_taps(node: Node, sizes: Sequence[int], kernel: Sequence[int]) -> Array:
    """For each output position, the flat input positions under its window: [*output, taps]."""
    rank = len(sizes)
    strides, dilations = node.attribute("strides", [1] * rank), node.attribute("dilations", [1] * rank)
    pads, auto_pad = node.attribute("pads", [0] * 2 * rank), node.attribute("auto_pad", "NOTSET")
    flat, padding, overhang = np.zeros([1] * 2 * rank, int), np.array(False), np.array(False)
    for axis, size in enumerate(sizes):
        stride, span = strides[axis], (kernel[axis] - 1) * dilations[axis] + 1
        before, after = (0, 0) if auto_pad == "VALID" else (pads[axis], pads[axis + rank])
        if auto_pad.startswith("SAME"):
            total = max((math.ceil(size / stride) - 1) * stride + span - size, 0)
            before = total // 2 if auto_pad == "SAME_UPPER" else total - total // 2
            after = total - before
        count = (size + before + after - span) // stride + 1
        if (
            node.attribute("ceil_mode", 0)
            and (size + before + after - span) % stride
            and count * stride < size + before
        ):
            count += 1
        shape = [1] * 2 * rank
        shape[axis], shape[axis + rank] = count, kernel[axis]
        checked_shape(flat.shape, shape)
        at = (np.arange(count)[:, None] * stride + np.arange(kernel[axis]) * dilations[axis] - before).reshape(shape)
        flat, padding, overhang = flat * size + at, padding | (at < 0) | (at >= size), overhang | (at >= size + after)
    return np.where(overhang, OVERHANG, np.where(padding, PADDING, flat)).reshape(*flat.shape[:rank], -1)


def gathered(x: Tensor, taps: Array, fill: float) -> Tensor:
    """[batch, channels, *output, taps], with `fill` outside the input."""
    checked_shape((*x.shape[:2], *taps.shape))
    index = x.index.reshape(*x.shape[:2], -1)[:, :, np.maximum(taps, 0)]
    if (taps >= 0).all():
        return replace(x, index=index)
    inside, outside = pooled([replace(x, index=index), np.array(fill)])
    return replace(inside, index=np.where(taps >= 0, inside.index, outside.index))
