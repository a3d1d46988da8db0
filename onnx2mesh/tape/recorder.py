"""Collects the steps of a tape.

Only the first point of a batch is followed. A tensor holds the number of each of its elements' values, so operators
that only move elements leave no step.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..base.arrays import Array
from ..cpu import native, simd_level

Operation = native.Operation

OTHER = -1  # depends on another point of the batch
# Beyond these sizes the values no longer stay in the cache, and onnxruntime is as fast.
_MOST_ROWS, _MOST_VALUES, _MOST_STEPS, _MOST_WEIGHTS = 2**13, 2**18, 2**11, 2**24


class NoTape(Exception):
    """The graph is left to onnxruntime."""


@dataclass(frozen=True, eq=False)
class Traced:
    """Values count up from 0, the first three being x, y and z. Constants count down from below `OTHER`."""

    numbers: Array
    # A hash is an integer of which only the lowest 25 bits are right.
    kind: Literal["real", "integer", "hash"] = "real"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.numbers.shape


Value = Traced | Array | float


@dataclass(frozen=True, eq=False)
class _Step:
    operation: Operation | None  # none for a product
    results: range
    operands: Array
    weights: Array | None = None  # or the table of a look-up


class Recorder:
    def __init__(self) -> None:
        self._steps: list[_Step] = []
        self._values, self._weights = 3, 0
        self._constants = np.empty(0, np.float32)

    def numbers(self, value: Value) -> Array:
        if isinstance(value, Traced):
            return value.numbers
        given, first = np.asarray(value), len(self._constants)
        require_room(first + given.size)
        self._constants = np.append(self._constants, given.astype(np.float32))
        return np.asarray(OTHER - 1 - first - np.arange(given.size)).reshape(given.shape)

    def apply(self, operation: Operation, *values: Value) -> Traced:
        """Element by element, with broadcasting."""
        numbers = [self.numbers(value) for value in values]
        require_room(math.prod(np.broadcast_shapes(*(each.shape for each in numbers))))
        operands = np.stack(np.broadcast_arrays(*numbers), axis=-1)
        is_own = (operands != OTHER).all(axis=-1)
        result = np.full(is_own.shape, OTHER)
        result[is_own] = self._add_step(operation, int(is_own.sum()), operands[is_own])
        return Traced(result)

    def product(self, x: Traced, weights: Array, bias: Array | float = 0) -> Traced:
        """`x @ weights + bias` for a matrix of weights."""
        require_room(math.prod(x.shape[:-1]) * weights.shape[1])
        rows = x.numbers.reshape(-1, len(weights))
        result = np.full((len(rows), weights.shape[1]), OTHER)
        for at in np.flatnonzero((rows != OTHER).all(axis=1)):
            varies = rows[at] >= 0
            # A code that is packed beside the point is multiplied out once.
            fixed = self._constants[OTHER - 1 - rows[at, ~varies]].astype(float) @ weights[~varies] + bias
            table = np.vstack([weights[varies], fixed], dtype=np.float32)
            result[at] = self._add_step(None, weights.shape[1], rows[at, varies], table)
        return Traced(result.reshape(*x.shape[:-1], -1))

    def look_up(self, table: Array, places: Traced) -> Traced:
        """`table.flat[places]`."""
        is_own = places.numbers >= 0
        if table.size > _MOST_WEIGHTS or (places.numbers < OTHER).any():
            raise NoTape
        result, operands = np.full(places.shape, OTHER), places.numbers[is_own, None]
        result[is_own] = self._add_step(Operation.LOOK_UP, len(operands), operands, table.astype(np.float32).ravel())
        return Traced(result)

    def finish(self, outputs: Array) -> native.Tape:
        if (outputs < 0).any():
            raise NoTape
        steps, rows, size = self._placed(outputs)
        tape = native.Tape(simd_level(), size, rows[outputs])
        for step in steps:
            first, operands = int(rows[step.results[0]]), rows[np.maximum(step.operands, 0)]
            if step.operation is None:
                assert step.weights is not None
                tape.add_product(first, operands, step.weights)
            elif step.weights is not None:
                tape.add_step(step.operation, first, operands, step.weights)
            else:
                is_constant = step.operands < 0
                operands[is_constant] = ~np.arange(is_constant.sum())
                tape.add_step(step.operation, first, operands, self._constants[OTHER - 1 - step.operands[is_constant]])
        return tape

    def _add_step(self, operation: Operation | None, count: int, operands: Array, weights: Array | None = None) -> Any:
        results = range(self._values, self._values + count)
        self._steps += [_Step(operation, results, operands, weights)] * bool(count)
        self._values += count
        self._weights += weights.size if operation is None and weights is not None else 0
        if self._values > _MOST_VALUES or len(self._steps) > _MOST_STEPS or self._weights > _MOST_WEIGHTS:
            raise NoTape
        return np.arange(results.start, results.stop)

    def _placed(self, outputs: Array) -> tuple[list[_Step], Array, int]:
        """The steps that the outputs need, the row of each value, and the number of rows. Rows are used again."""
        last_read = np.full(self._values, -1)
        last_read[:3] = last_read[outputs] = len(self._steps)
        needed = []
        for turn, step in reversed(list(enumerate(self._steps))):
            if (until := last_read[step.results.start : step.results.stop].max()) >= 0:
                needed.append((turn, until, step))
                read = step.operands[step.operands >= 0]
                last_read[read] = np.maximum(last_read[read], turn)
        rows, size = np.arange(self._values, dtype=np.int32), 3
        taken: list[tuple[int, int, int]] = []  # the first row, the end, and the last turn that reads them
        for turn, until, step in reversed(needed):
            taken, first = sorted(block for block in taken if block[2] >= turn), 3
            for start, end, _ in taken:
                if start - first >= len(step.results):
                    break
                first = end
            taken.append((first, end := first + len(step.results), until))
            rows[step.results.start : step.results.stop], size = np.arange(first, end), max(size, end)
        if size > _MOST_ROWS:
            raise NoTape
        return [step for _, _, step in reversed(needed)], rows, size


def require_room(elements: int) -> None:
    if elements > _MOST_VALUES:
        raise NoTape
