"""A tensor that depends on the point.

Only the first point of a batch is followed. Each element is an index into a table of forms, so
layout operators move indices and nothing else. An element that cannot be followed is marked, not
refused: only what the chosen output needs has to be piecewise linear.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..field.heads import Head
from . import limits
from .forms import Forms
from .node import Obstacle, Unsupported

OTHER = -1  # belongs to another point of the batch
BLOCKED = -2  # is not piecewise linear


@dataclass(frozen=True, eq=False)
class Tensor:
    index: Array
    forms: Forms
    heads: Sequence[Head] | None = None  # for each form
    step: tuple[float, float] | None = None  # set if elements are these constants, where the form is <= 0 and > 0
    obstacles: frozenset[Obstacle] = frozenset()  # the causes of BLOCKED elements
    pending: frozenset[Obstacle] = frozenset()  # the nodes behind heads and steps, obstacles if anything builds on them

    @classmethod
    def of(cls, value: Value) -> Tensor:
        if isinstance(value, Tensor):
            return value
        value = np.asarray(value)
        return cls(np.arange(value.size, dtype=np.int32).reshape(value.shape), Forms.constant(value))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    @property
    def ndim(self) -> int:
        return self.index.ndim

    def head(self, row: int) -> Head:
        return self.heads[row] if self.heads else Head()

    def moved(self, move: Callable[[Array], Array]) -> Tensor:
        return replace(self, index=np.asarray(move(self.index)))

    def blocked(self, rows: Array) -> Tensor:
        """With the elements that use these forms, a mask, given up."""
        lost = np.append(rows, [False, False])[self.index]
        return replace(self, index=np.where(lost, BLOCKED, self.index), obstacles=self.obstacles | self.pending)

    def without_step(self) -> Tensor:
        return self if self.step is None else replace(self.blocked(np.ones(len(self.forms), bool)), step=None)

    def plain(self) -> Tensor:
        """As far as it is affine in the nodes."""
        if not self.pending:
            return self
        curved = np.array([bool(self.head(row)) for row in range(len(self.forms))], bool)
        return replace(self.without_step().blocked(curved), heads=None, pending=frozenset())


Value = Tensor | Array


@dataclass(frozen=True)
class Opaque:
    """Depends on the point in some way that leaves even its shape unknown."""

    obstacles: frozenset[Obstacle]


def obstacles_of(values: Iterable[Any], with_pending: bool = False) -> frozenset[Obstacle]:
    found: set[Obstacle] = set()
    for value in values:
        if isinstance(value, list):
            found |= obstacles_of(value, with_pending)
        found.update(getattr(value, "obstacles", ()), getattr(value, "pending", ()) if with_pending else ())
    return frozenset(found)


def constant(value: Any) -> Array:
    if isinstance(value, Tensor):
        raise Unsupported("takes a parameter that depends on the point")
    return np.asarray(value)


def from_rows(status: Array, forms: Forms, sources: Sequence[Tensor], heads: Sequence[Head] | None = None) -> Tensor:
    """A tensor whose elements with `status >= 0` are the forms, in order."""
    index = np.array(status, np.int32, order="C")
    index[index >= 0] = np.arange(len(forms))
    obstacles = obstacles_of(sources) if (index == BLOCKED).any() else frozenset()
    return Tensor(index, forms, heads, None, obstacles, frozenset().union(*(source.pending for source in sources)))


def checked_shape(*shapes: Sequence[int]) -> tuple[int, ...]:
    shape = np.broadcast_shapes(*shapes)
    limits.check("A tensor", math.prod(shape), "elements", limits.TENSOR_ELEMENTS)
    return shape


def aligned(*values: Value) -> tuple[Array, list[Any]]:
    """Broadcasts. Returns the status of each element, and for each operand, at the elements that are
    followed: its form indices if it is a tensor, else its values."""
    shape = checked_shape(*(value.shape for value in values))
    status = np.zeros(shape, np.int32)
    for value in values:
        if isinstance(value, Tensor):
            np.minimum(status, value.index, out=status)
    live = status >= 0
    return status, [
        np.broadcast_to(value.index if isinstance(value, Tensor) else value, shape)[live] for value in values
    ]


def elementwise(combine: Callable[..., Forms], *values: Value) -> Tensor:
    """`combine` gets forms for the operands that are tensors, and flat arrays for the constants."""
    values = tuple(value.plain() if isinstance(value, Tensor) else np.asarray(value, float) for value in values)
    status, picks = aligned(*values)
    operands = [value.forms[pick] if isinstance(value, Tensor) else pick for value, pick in zip(values, picks)]
    return from_rows(status, combine(*operands), [value for value in values if isinstance(value, Tensor)])


def pooled(values: Sequence[Value]) -> list[Tensor]:
    """The same tensors over one table of forms, so that their indices can be mixed."""
    if len(values) == 1:
        return [Tensor.of(values[0])]
    tensors = [Tensor.of(value).without_step() for value in values]
    heads = None
    if any(tensor.heads for tensor in tensors):
        heads = [tensor.head(row) for tensor in tensors for row in range(len(tensor.forms))]
    pending = frozenset().union(*(tensor.pending for tensor in tensors))
    table = Tensor(np.empty(0), Forms.stacked([t.forms for t in tensors]), heads, None, obstacles_of(tensors), pending)
    offsets = np.cumsum([0, *(len(tensor.forms) for tensor in tensors)]).tolist()
    return [replace(table, index=np.where(t.index < 0, t.index, t.index + at)) for t, at in zip(tensors, offsets)]


def compacted(tensor: Tensor) -> Value:
    """A plain array if only constants are left, as when a code is sliced from a packed input. Otherwise
    with each constant stored once: one that is expanded over a batch would fill the table."""
    fixed = tensor.forms.is_constant
    if tensor.pending or not fixed.any():
        return tensor
    if np.append(fixed, [False, False])[tensor.index].all():
        return np.asarray(tensor.forms.bias[tensor.index])
    if fixed.sum() < 1024:
        return tensor
    values, places = np.unique(tensor.forms.bias[fixed], return_inverse=True)
    new = np.cumsum(~fixed) - 1
    new[fixed] = (~fixed).sum() + places
    forms = Forms.stacked([tensor.forms[~fixed], Forms.constant(values)])
    return replace(tensor, index=np.append(new, [BLOCKED, OTHER]).astype(np.int32)[tensor.index], forms=forms)
