"""The operators of feature grids: arithmetic on indices, and look-ups in tables."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..frontend.node import Node
from .recorder import NoTape, Operation, Recorder, Traced
from .rules import ADD, DIVIDE, LESS, MAX, MIN, MULTIPLY, RULES, SUBTRACT, WHERE, Rule

_EXACT = 2**24  # float32 holds every integer up to this
_LARGEST_STRIDE = 2**15  # a larger factor is taken for that of a hash
_WRAPPING = {
    "Add": Operation.WRAPPING_ADD,
    "BitwiseAnd": Operation.BITWISE_AND,
    "BitwiseXor": Operation.BITWISE_XOR,
    "Mul": Operation.WRAPPING_MULTIPLY,
}


def integer_result(do: Recorder, node: Node) -> Traced:
    """Of a node that has an integer among its inputs. The low bits of a result depend only on those of the operands."""
    operator, inputs = node.operator, list(node.inputs)
    is_hash = any(isinstance(value, Traced) and value.kind == "hash" for value in inputs)
    constants = [value for value in inputs if isinstance(value, np.ndarray)]
    if operator == "Mod" and not isinstance(inputs[1], Traced) and not node.attribute("fmod", 0):
        if ((inputs[1] < 1) | (inputs[1] & (inputs[1] - 1) != 0)).any():
            raise NoTape
        operator, inputs[1] = "BitwiseAnd", inputs[1] - 1
        constants = inputs[1:]
    if operator in _WRAPPING:
        is_hash |= any(
            np.abs(each).max() > (_LARGEST_STRIDE if operator == "Mul" else _EXACT / 2) for each in constants
        )
        # Any other sum or product may be rounded, as a large number is, but must not wrap.
        if not is_hash and operator in ("Add", "Mul"):
            return Traced(do.apply(ADD if operator == "Add" else MULTIPLY, *inputs).numbers, "integer")
        is_hash &= not (operator == "BitwiseAnd" and any(0 <= each.min() <= each.max() < _EXACT for each in constants))
        result = do.apply(_WRAPPING[operator], *(_wrapped(value) for value in inputs))
        return Traced(result.numbers, "hash" if is_hash else "integer")
    if is_hash and operator != "Where":
        raise NoTape
    if operator in ("Abs", "Clip", "Max", "Min", "Neg", "Sub", "Where"):
        return Traced(RULES[operator](do, node).numbers, "hash" if is_hash else "integer")
    if operator in ("Cast", "Greater", "GreaterOrEqual", "Less", "LessOrEqual"):
        return RULES[operator](do, node)
    raise NoTape


def _wrapped(value: Any) -> Any:
    return value if isinstance(value, Traced) else (value.astype(np.int64) % (2 * _EXACT) ^ _EXACT) - _EXACT


def _entries(do: Recorder, table: Any, indices: list[Traced]) -> Traced:
    """`table[tuple(indices)]`, where a negative index counts from the end."""
    if isinstance(table, Traced) or (table.dtype.kind != "f" and np.abs(table.astype(float)).max() >= _EXACT):
        raise NoTape
    if table.dtype == np.float64 and not np.array_equal(table, table.astype(np.float32)):
        raise NoTape
    place: Any = 0
    for size, index in zip(table.shape, indices):
        index = do.apply(WHERE, do.apply(LESS, index, 0), do.apply(ADD, index, size), index)
        place = do.apply(ADD, do.apply(MULTIPLY, place, size), index) if isinstance(place, Traced) else index
    entry = table.shape[len(indices) :]
    starts = do.apply(MULTIPLY, place, np.prod(entry)).numbers.reshape(*place.shape, *[1] * len(entry))
    found = do.look_up(table, do.apply(ADD, Traced(starts), np.arange(np.prod(entry)).reshape(entry)))
    return replace(found, kind="integer" if table.dtype.kind in "iu" else "real")


def gather(do: Recorder, node: Node) -> Traced:
    table, index = node.inputs
    axis, rank = node.attribute("axis", 0) % len(table.shape), len(index.shape)
    found = _entries(do, table if isinstance(table, Traced) else np.moveaxis(table, axis, 0), [index])
    return replace(found, numbers=np.moveaxis(found.numbers, range(rank), range(axis, axis + rank)))


def gather_nd(do: Recorder, node: Node) -> Traced:
    if node.attribute("batch_dims", 0):
        raise NoTape
    return _entries(do, node.inputs[0], [Traced(index) for index in np.moveaxis(node.inputs[1].numbers, -1, 0)])


def grid_sample(do: Recorder, node: Node) -> Traced:
    """Linear interpolation in an image or a volume."""
    image, grid = node.inputs
    padding, rank = node.attribute("padding_mode", "zeros"), len(image.shape) - 2
    if isinstance(image, Traced) or "linear" not in node.attribute("mode", "linear") or padding == "reflection":
        raise NoTape
    sizes = np.array(image.shape[2:])
    scaled = do.apply(
        MULTIPLY, do.apply(ADD, Traced(grid.numbers[..., ::-1]), 1), sizes - node.attribute("align_corners", 0)
    )
    place = do.apply(DIVIDE, scaled if node.attribute("align_corners", 0) else do.apply(SUBTRACT, scaled, 1), 2)
    # In an image with a margin, one pixel wide before it and two after, every place has all its corners.
    margins = [(0, 0), (0, 0), *[(1, 2)] * rank]
    table = np.moveaxis(np.pad(image, margins, "constant" if padding == "zeros" else "edge"), 1, -1)
    place = do.apply(MIN, do.apply(MAX, place, -1), sizes)
    low = do.apply(Operation.FLOOR, place)
    shares = do.apply(SUBTRACT, place, low).numbers
    corners = np.indices((2,) * rank).reshape(rank, *[2] * rank, *[1] * (rank + 1))
    indices = [do.apply(ADD, Traced(low.numbers[..., axis]), corners[axis] + 1) for axis in range(rank)]
    # The images lie one after another along their first axis.
    indices[0] = do.apply(ADD, indices[0], np.arange(len(table)).reshape(-1, *[1] * rank) * table.shape[1])
    values: Array = _entries(do, table.reshape(-1, *table.shape[2:]), indices).numbers
    for axis in range(rank):
        rise = do.apply(SUBTRACT, Traced(values[1]), Traced(values[0]))
        values = do.apply(ADD, Traced(values[0]), do.apply(MULTIPLY, rise, Traced(shares[..., axis, None]))).numbers
    return Traced(np.moveaxis(values, -1, 1))


# For nodes whose second input depends on the point.
LOOK_UPS: dict[str, Rule] = {"Gather": gather, "GatherND": gather_nd, "GridSample": grid_sample}
