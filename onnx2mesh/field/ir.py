"""The layer IR: a continuous piecewise-linear function of a point.

Values are numbered nodes. Nodes 0 to 2 are x, y and z, and node 3 is reserved for the constant 1.
Each layer computes `z = nodes[sources] @ weights + bias` and appends `where(z > 0, on, off) * z`.
Two slopes cover ReLU, leaky and absolute units and plain affine maps; a maximum is a layer of
comparisons and a layer that picks. The last layer has one node, the field.

    >>> import numpy as np
    >>> fold = Layer("abs", np.arange(3), np.eye(3), np.zeros(3), -np.ones(3), np.ones(3))
    >>> octahedron = LayerIR((fold, Layer.affine([4, 5, 6], [[1], [1], [1]], [-0.5])))
    >>> octahedron(np.array([[0.25, -0.25, 0.0]]))
    array([0.])
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..base.arrays import Array
from .heads import Head

FIRST_NODE = 4


@dataclass(frozen=True, eq=False)
class Layer:
    kind: str
    sources: Array  # ascending
    weights: Array  # [sources, width]
    bias: Array
    off: Array
    on: Array

    @classmethod
    def affine(cls, sources: ArrayLike, weights: ArrayLike, bias: ArrayLike) -> Layer:
        ones = np.ones(np.size(bias))
        return cls("affine", np.asarray(sources), np.asarray(weights, float), np.asarray(bias, float), ones, ones)

    @property
    def width(self) -> int:
        return len(self.bias)

    @property
    def units(self) -> int:
        return int(np.count_nonzero(self.off != self.on))


@dataclass(frozen=True, eq=False)
class LayerIR:
    layers: Sequence[Layer]
    head: Head = Head()  # noqa: RUF009 (frozen)

    @cached_property
    def firsts(self) -> Array:
        """Each layer's first node, then the number of nodes."""
        return np.cumsum([FIRST_NODE, *(layer.width for layer in self.layers)])

    @property
    def nodes(self) -> int:
        return int(self.firsts[-1])

    @property
    def units(self) -> int:
        return sum(layer.units for layer in self.layers)

    def placed(self) -> Iterator[tuple[slice, Layer]]:
        """Each layer with the nodes that it makes."""
        for first, layer in zip(self.firsts, self.layers):
            yield slice(first, first + layer.width), layer

    def layer_of(self, nodes: Array) -> Array:
        """Counted from 1; the point is layer 0."""
        return np.searchsorted(self.firsts, nodes, side="right")

    def trace(self, points: Array, dtype: DTypeLike = np.float64) -> tuple[Array, Array]:
        """Every node's output, and whether it is on, each as [nodes, points]."""
        values = np.ones((self.nodes, len(points)), dtype)
        is_on = np.zeros(values.shape, bool)
        values[:3] = points.T
        for nodes, layer in self.placed():
            z = (layer.weights.T @ values[layer.sources] + layer.bias[:, None]).astype(dtype, copy=False)
            is_on[nodes] = (z > 0) & (layer.on != layer.off)[:, None]
            values[nodes] = z * np.where(is_on[nodes], layer.on[:, None], layer.off[:, None])
        return values, is_on

    def before_head(self, points: Array) -> Array:
        step = max(1, 2**20 // self.nodes)
        parts = [self.trace(points[at : at + step])[0][-1].copy() for at in range(0, len(points), step)]
        return np.concatenate([np.empty(0), *parts])

    def __call__(self, points: Array) -> Array:
        return self.head.apply(self.before_head(points))

    def pruned(self) -> LayerIR:
        """Without the nodes that the field does not depend on."""
        needed = np.zeros(self.nodes, bool)
        needed[:FIRST_NODE] = needed[-1] = True
        kept = []
        for nodes, layer in reversed(list(self.placed())):
            rows = needed[nodes]
            if not rows.any():
                continue
            weights = layer.weights if rows.all() else layer.weights[:, rows]
            used = weights.any(axis=1)
            needed[layer.sources[used]] = True
            weights = weights if used.all() else weights[used]
            kept.append(
                Layer(layer.kind, layer.sources[used], weights, layer.bias[rows], layer.off[rows], layer.on[rows])
            )
        renumbered = np.cumsum(needed) - 1
        return LayerIR([replace(layer, sources=renumbered[layer.sources]) for layer in reversed(kept)], self.head)

    def __str__(self) -> str:
        lines = []
        for number, layer in enumerate(self.layers, 1):
            sources = ", ".join(f"L{n}" if n else "point" for n in np.unique(self.layer_of(layer.sources)))
            lines.append(f"L{number:<3} {layer.kind:<8} {layer.width:>5}  from {sources or 'constants'}")
        return "\n".join(lines + [f"head {self.head}"] * bool(self.head))
