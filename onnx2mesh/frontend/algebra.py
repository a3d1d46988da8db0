"""Arithmetic on tensors that depend on the point. The operator rules are written in these terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array
from ..field.heads import Head
from .forms import Builder, Forms
from .node import Node, Unsupported
from .tensor import BLOCKED, OTHER, Tensor, Value, aligned, checked_shape, elementwise, from_rows, pooled


class Algebra:
    """The operations of one node, which is blamed for whatever they cannot follow."""

    def __init__(self, builder: Builder, node: Node) -> None:
        self.builder = builder
        self.node = node

    def affine(self, x: Tensor, scale: ArrayLike = 1.0, shift: ArrayLike = 0.0, rounded: bool = False) -> Tensor:
        """`x * scale + shift`. With `rounded`, the constants are inexact anyway and may be multiplied out."""
        scale, shift = np.asarray(scale, float), np.asarray(shift, float)
        if x.step is not None and scale.size == shift.size == 1:
            low, high = (value * scale.item() + shift.item() for value in x.step)
            return replace(
                x, index=np.broadcast_to(x.index, checked_shape(x.shape, scale.shape, shift.shape)), step=(low, high)
            )
        x = x.without_step()
        status, (rows, scales, shifts) = aligned(x, scale, shift)
        forms, heads = x.forms[rows], None
        if x.heads:
            curved = np.array([bool(x.head(row)) for row in rows], bool) & (scales != 0)
            steps = zip(rows, curved, scales.tolist(), shifts.tolist())
            heads = [x.head(row).then((a, b)) if keep else Head() for row, keep, a, b in steps]
            scales, shifts = np.where(curved, np.sign(scales), scales), np.where(curved, 0, shifts)
        if rounded:
            forms = replace(forms, rounded=True)
        if (scales != 1).any():
            forms = self.builder.scale(forms, scales)
        return from_rows(status, self.builder.add(forms, Forms.constant(shifts)), [x], heads)

    def scale(self, x: Value, by: ArrayLike) -> Value:
        return self.affine(x, scale=by) if isinstance(x, Tensor) else x * np.asarray(by, float)

    def add(self, a: Value, b: Value) -> Value:
        if isinstance(a, Tensor):
            return elementwise(self.builder.add, a, b) if isinstance(b, Tensor) else self.affine(a, shift=b)
        return self.affine(b, shift=a) if isinstance(b, Tensor) else a + b

    def subtract(self, a: Value, b: Value) -> Value:
        return self.add(a, self.scale(b, -1))

    def bend(self, kind: str, x: Tensor, off: ArrayLike) -> Tensor:
        """Slope `off` below zero and 1 above."""
        return elementwise(lambda forms, slopes: self.builder.layer(kind, forms, slopes), x, np.asarray(off))

    def extreme(self, a: Value, b: Value, sign: int) -> Value:
        """The maximum for sign 1 and the minimum for -1. It passes through a head that both sides share."""
        if not isinstance(a, Tensor) and not isinstance(b, Tensor):
            return np.maximum(a, b) if sign > 0 else np.minimum(a, b)
        a, b = Tensor.of(a).without_step(), Tensor.of(b).without_step()
        status, (rows_a, rows_b) = aligned(a, b)
        forms_a, forms_b, heads = a.forms[rows_a], b.forms[rows_b], None
        if a.heads or b.heads:
            heads = [a.head(row_a) or b.head(row_b) for row_a, row_b in zip(rows_a, rows_b)]
            forms_a, forms_b = replace(forms_a, bias=forms_a.bias.copy()), replace(forms_b, bias=forms_b.bias.copy())
            for side, rows, forms in ((a, rows_a, forms_a), (b, rows_b, forms_b)):
                for at, (row, fixed) in enumerate(zip(rows, forms.is_constant)):
                    if side.head(row) == heads[at]:
                        continue
                    if side.head(row) or not fixed or (bound := heads[at].invert(forms.bias[at])) == sign * np.inf:
                        return self.extreme(a.plain(), b.plain(), sign)
                    forms.bias[at] = bound
        # An infinite bound never wins, and must not reach the weights.
        idle_a, idle_b = (sign * forms.bias < -1e37 for forms in (forms_a, forms_b))
        if not (idle_a.any() or idle_b.any()):
            return from_rows(status, self.builder.extreme(forms_a, forms_b, sign), [a, b], heads)
        groups = [idle_b, idle_a & ~idle_b, ~idle_a & ~idle_b]
        contested = self.builder.extreme(forms_a[groups[2]], forms_b[groups[2]], sign)
        order = np.argsort(np.concatenate([np.flatnonzero(group) for group in groups]))
        return from_rows(
            status, Forms.stacked([forms_a[groups[0]], forms_b[groups[1]], contested])[order], [a, b], heads
        )

    def extreme_of_last_axis(self, x: Tensor, sign: int) -> Tensor:
        """By a tournament, which keeps the network shallow."""
        x = self._unmixed(x.without_step())
        while (count := x.shape[-1]) > 1:
            half = count // 2
            left, right, odd = (replace(x, index=part) for part in np.split(x.index, [half, 2 * half], axis=-1))
            x = self.joined([self.extreme(left, right, sign), *[odd] * (count % 2)], -1)
        return x.moved(lambda index: index[..., 0])

    def joined(self, values: Sequence[Value], axis: int) -> Tensor:
        parts = pooled(values)
        return replace(parts[0], index=np.concatenate([part.index for part in parts], axis))

    def matmul(self, a: Value, b: Value) -> Tensor:
        """As numpy's, with a constant on one side."""
        if isinstance(a, Tensor) and isinstance(b, Tensor):
            raise Unsupported("multiplies two values that both depend on the point")
        if isinstance(b, Tensor):
            assert not isinstance(a, Tensor)
            product = self.matmul(b.moved(_transposed), _transposed(a))
            return product.moved(_transposed) if a.ndim > 1 and b.ndim > 1 else product
        assert isinstance(a, Tensor)
        if b.ndim == 1:
            return self.matmul(a, b[:, None]).moved(lambda index: index[..., 0])
        if a.ndim == 1:
            return self.matmul(a.moved(lambda index: index[None]), b).moved(lambda index: index[..., 0, :])
        if a.shape[-1] != b.shape[-2]:
            raise ValueError(f"cannot multiply shapes {list(a.shape)} and {list(b.shape)}")

        batch = checked_shape(a.shape[:-2], b.shape[:-2])
        shape = checked_shape((*batch, a.shape[-2], b.shape[-1]))
        x = self._unmixed(a.plain())
        index, weights = np.broadcast_to(x.index, batch + a.shape[-2:]), np.broadcast_to(b, batch + b.shape[-2:])
        status = index.min(axis=-1, initial=0)
        rows = [
            self.builder.mix(x.forms[index[tuple(at)]], weights[tuple(at[:-1])].astype(float, copy=False))
            for at in np.argwhere(status >= 0)
        ]
        return from_rows(np.broadcast_to(status[..., None], shape), Forms.stacked(rows), [x])

    def _unmixed(self, x: Tensor) -> Tensor:
        """Gives up the rows, along the last axis, that hold both this point and another."""
        varies = np.append(~x.forms.is_constant, [False, False])[x.index].any(axis=-1, keepdims=True)
        mixed = varies & (x.index == OTHER).any(axis=-1, keepdims=True)
        if not mixed.any():
            return x
        obstacle = self.node.obstacle("mixes the points of a batch, so a point's value depends on the others")
        return replace(x, index=np.where(mixed, BLOCKED, x.index), obstacles=x.obstacles | {obstacle})


def _transposed(array: Array) -> Array:
    return array.swapaxes(-1, -2) if array.ndim > 1 else array
