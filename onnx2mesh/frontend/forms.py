"""Affine forms over the nodes made so far, and the layers that they turn into.

Forms are combined only where float64 does so exactly. Otherwise they are first made into a layer
of their own, so that the kernel's exact arithmetic sees the stored weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array, product_is_exact, sum_is_exact
from ..field.ir import FIRST_NODE, Layer
from . import limits


@dataclass(eq=False)
class Forms:
    """Row `i` is `sum(factors[i] * node[nodes[i]]) + bias[i]`. A zero factor is padding."""

    nodes: Array
    factors: Array
    bias: Array
    rounded: bool = False  # it holds folded constants already, so exactness has nothing left to keep

    @classmethod
    def constant(cls, values: Array) -> Forms:
        return cls(np.zeros((values.size, 0), np.int32), np.zeros((values.size, 0)), values.astype(float).ravel())

    @classmethod
    def of_nodes(cls, first: int, count: int) -> Forms:
        return cls(np.arange(first, first + count, dtype=np.int32)[:, None], np.ones((count, 1)), np.zeros(count))

    @classmethod
    def stacked(cls, parts: Sequence[Forms]) -> Forms:
        if len(parts) == 1:
            return parts[0]
        terms = max((part.nodes.shape[1] for part in parts), default=0)
        rows = sum(map(len, parts))
        limits.check("A layer", rows * terms, "weights", limits.FIELD_WEIGHTS)
        result = cls(np.zeros((rows, terms), np.int32), np.zeros((rows, terms)), np.zeros(rows))
        at = 0
        for part in parts:
            block = np.s_[at : at + len(part), : part.nodes.shape[1]]
            result.nodes[block], result.factors[block], result.bias[block[0]] = part.nodes, part.factors, part.bias
            result.rounded |= part.rounded
            at += len(part)
        return result

    def __len__(self) -> int:
        return len(self.bias)

    def __getitem__(self, rows: Array) -> Forms:
        if rows.dtype != bool and len(rows) == len(self) and (rows == np.arange(len(self))).all():
            return self
        limits.check("A layer", len(rows) * self.nodes.shape[1], "weights", limits.FIELD_WEIGHTS)
        return Forms(self.nodes[rows], self.factors[rows], self.bias[rows], self.rounded)

    def __neg__(self) -> Forms:
        return Forms(self.nodes, -self.factors, -self.bias, self.rounded)

    @property
    def is_constant(self) -> Array:
        return ~np.asarray(self.factors.any(axis=1))

    def dense(self) -> tuple[Array, Array]:
        """The nodes in use, ascending, and their weights as [nodes, rows]."""
        if len(self) and self.nodes.strides[0] == 0:  # straight from a matrix product
            order = np.argsort(self.nodes[0])
            order = order[np.asarray(self.factors.any(axis=0))[order]]
            return self.nodes[0, order].astype(int), self.factors.T[order]
        rows, terms = np.nonzero(self.factors)
        used = self.nodes[rows, terms]
        present = np.bincount(used) > 0
        limits.check("A layer", len(self) * int(present.sum()), "weights", limits.FIELD_WEIGHTS)
        weights = np.zeros((present.sum(), len(self)))
        weights[(np.cumsum(present) - 1)[used], rows] = self.factors[rows, terms]
        return np.flatnonzero(present), weights


class Builder:
    """Collects the layers."""

    def __init__(self) -> None:
        self.layers: list[Layer] = []
        self.nodes = FIRST_NODE
        self._weights = 0

    def layer(self, kind: str, forms: Forms, off: ArrayLike, on: ArrayLike = 1.0) -> Forms:
        if not len(forms):
            return forms
        sources, weights = forms.dense()
        self._weights += weights.size
        limits.check("The network", self._weights, "weights", limits.FIELD_WEIGHTS)
        off, on = (np.broadcast_to(np.asarray(slope, float), len(forms)).copy() for slope in (off, on))
        self.layers.append(Layer(kind, sources, weights, forms.bias, off, on))
        self.nodes += len(forms)
        return Forms.of_nodes(self.nodes - len(forms), len(forms))

    def settle(self, forms: Forms, kind: str = "affine") -> Forms:
        """Makes each row a node. In place, so that every tensor that shares the forms gains from it."""
        made = self.layer(kind, forms, 1.0)
        forms.nodes, forms.factors, forms.bias, forms.rounded = made.nodes, made.factors, made.bias, False
        return forms

    def scale(self, forms: Forms, by: Array) -> Forms:
        if not (forms.rounded or _scales_exactly(forms, by)):
            self.settle(forms)
        return Forms(forms.nodes, forms.factors * by[:, None], forms.bias * by, forms.rounded)

    def add(self, a: Forms, b: Forms) -> Forms:
        for operand in (a, b):
            total, exact = _merged(a, b)
            if exact or total.rounded:
                return total
            if not operand.is_constant.all():
                self.settle(operand)
        return _merged(a, b)[0]

    def mix(self, forms: Forms, weights: Array) -> Forms:
        """`weights.T @ forms`."""
        varies = ~forms.is_constant
        terms = (forms.factors != 0)[varies]
        nodes, factors = forms.nodes[varies][terms], forms.factors[varies][terms]
        is_selection = len(nodes) == varies.sum() == len(np.unique(nodes)) and not forms.bias[varies].any()
        scaled = weights if varies.all() else weights[varies]
        if is_selection and (factors != 1).any():
            is_selection = forms.rounded or bool(product_is_exact(scaled, factors[:, None]).all())
            scaled = scaled * factors[:, None]
        if not is_selection:
            return self.mix(self.settle(forms), weights)
        folded = forms.bias[~varies]
        nodes = np.broadcast_to(nodes, (weights.shape[1], len(nodes)))
        return Forms(nodes, scaled.T, folded @ weights[~varies], forms.rounded or bool(folded.any()))

    def extreme(self, a: Forms, b: Forms, sign: int) -> Forms:
        """The maximum for sign 1 and the minimum for -1."""
        if b.is_constant.all():
            a, b = b, a
        ahead = self.add(b, -a) if sign > 0 else self.add(a, -b)
        is_clamp = a.is_constant.all()
        gain = self.layer("relu" if is_clamp else "compare", ahead, 0.0)
        result = self.add(a, gain if sign > 0 else -gain)
        return result if is_clamp else self.settle(result, "max" if sign > 0 else "min")


def _scales_exactly(forms: Forms, by: Array) -> bool:
    if np.isin(np.abs(np.frexp(by)[0]), (0, 0.5)).all():
        return True
    return bool(product_is_exact(forms.factors, by[:, None]).all() and product_is_exact(forms.bias, by).all())


def _merged(a: Forms, b: Forms) -> tuple[Forms, bool]:
    """The sum, and whether it is exact."""
    exact, rounded = bool(sum_is_exact(a.bias, b.bias).all()), a.rounded or b.rounded
    if not a.nodes.size or not b.nodes.size:
        varying = a if a.nodes.size else b
        return Forms(varying.nodes, varying.factors, a.bias + b.bias, rounded), exact
    factors = np.hstack([a.factors, b.factors])
    padding = np.iinfo(np.int32).max
    nodes = np.where(factors == 0, padding, np.hstack([a.nodes, b.nodes]))
    order = np.argsort(nodes, axis=1, kind="stable")
    nodes, factors = np.take_along_axis(nodes, order, 1), np.take_along_axis(factors, order, 1)
    rows, terms = np.nonzero((nodes[:, 1:] == nodes[:, :-1]) & (nodes[:, 1:] != padding))
    exact &= bool(sum_is_exact(factors[rows, terms], factors[rows, terms + 1]).all())
    factors[rows, terms] += factors[rows, terms + 1]
    factors[rows, terms + 1] = 0
    used = factors.any(axis=0)
    return Forms(nodes[:, used], factors[:, used], a.bias + b.bias, rounded), exact
