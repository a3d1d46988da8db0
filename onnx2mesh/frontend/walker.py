"""Interprets a graph node by node: constants are folded, and the rest goes through the rules."""

from __future__ import annotations

import itertools
from collections import ChainMap
from collections.abc import Callable, Iterable, MutableMapping
from dataclasses import replace
from typing import Any

import numpy as np
import onnx

from ..base.errors import ModelError, printable, quoted
from ..base.settings import DEFAULT_TOLERANCE
from . import limits
from .algebra import Algebra
from .constants import StoredValues, fold, run_node
from .forms import Builder, Forms
from .node import Node, Obstacle, Unsupported
from .reading import graph_weights
from .rules import fused, layout, linear, piecewise, select
from .tensor import BLOCKED, Opaque, Tensor, constant, obstacles_of

Rule = Callable[[Algebra, Node], Any]
RULES: dict[str, Rule] = {**linear.RULES, **piecewise.RULES, **select.RULES, **layout.RULES, **fused.RULES}
STRUCTURAL_RULES: dict[str, Rule] = {**layout.STRUCTURAL_RULES}

_RANDOM = {"Bernoulli", "Multinomial", "RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike"}
_MAY_BE_INFINITE = {"Clip", "Max", "Min", "Pad", "Where"}
_SHOWN = 4


class NotPiecewiseLinear(ModelError):
    def __init__(self, obstacles: Iterable[Obstacle], causes: str = "") -> None:
        """`causes` is for a field that has no graph in which to name obstacles."""
        self.obstacles = sorted(obstacles, key=lambda obstacle: obstacle.position)
        lines = [f"  {obstacle}" for obstacle in self.obstacles[:_SHOWN]]
        if rest := self.obstacles[_SHOWN:]:
            operators = ", ".join(sorted({printable(obstacle.operator) for obstacle in rest}))
            lines.append(f"  and {len(rest)} more ({operators}); `onnx2mesh inspect` lists them all")
        self.causes = causes or "\n".join(
            ["The output is not a continuous piecewise-linear function of the point, so it has no exact mesh:", *lines]
        )
        # Quantised values make a staircase, which sampling would only find to be noise.
        self.is_quantised = is_quantised = any("Quantize" in obstacle.operator for obstacle in self.obstacles)
        self.remedy = ["--dequantize"] if is_quantised else ["--tolerance", DEFAULT_TOLERANCE]
        self.offer = (
            "Its values are quantised. The network behind them, with the same weights, can be meshed"
            if is_quantised
            else "It can be meshed within a distance of your choice"
        )
        super().__init__(f"{self.causes}\n{self.offer}: add {' '.join(self.remedy)}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.obstacles, self.causes)


def _varies(value: Any) -> bool:
    return any(map(_varies, value)) if isinstance(value, list) else isinstance(value, Tensor | Opaque)


class Walker:
    def __init__(self, opsets: dict[str, int], point_type: np.dtype[Any], most_folded: int) -> None:
        self.builder, self.stored = Builder(), StoredValues(point_type)
        self._opsets = opsets
        self._visited = 0
        self._folded, self._most_folded = 0, most_folded

    def walk(self, nodes: Iterable[onnx.NodeProto], values: MutableMapping[str, Any]) -> None:
        for proto in nodes:
            self._count_node()
            for name in proto.input:
                if name and name not in values:
                    raise ModelError(f"The graph is damaged: nothing produces {quoted(name)}.\nExport the model again.")
            node = Node(proto, [values[name] if name else None for name in proto.input], self._opsets, self._visited)
            with np.errstate(all="ignore"):
                results = self._results(node, values)
            # An output that a rule does not give, such as a pool's indices, is not followed.
            unknown = Opaque(frozenset({node.obstacle("has an output that is not piecewise linear")}))
            values.update(zip(proto.output, itertools.chain(results, itertools.repeat(unknown))))

    def _count_node(self) -> None:
        self._visited += 1
        limits.check("The graph, with its loops unrolled,", self._visited, "nodes", limits.GRAPH_NODES)

    def _results(self, node: Node, values: MutableMapping[str, Any]) -> list[Any]:
        try:
            if node.operator in _RANDOM:
                raise Unsupported("is random")
            if any(isinstance(value, Opaque) for value in node.inputs):
                return self._opaque(node, None if node.operator in {*RULES, *STRUCTURAL_RULES} else _reason(node))
            if node.operator == "CastLike":
                node = self._as_cast(node)
            if control := {"If": self._branch, "Loop": self._loop, "SequenceMap": self._map}.get(node.operator):
                return control(node, values)
            if node.operator not in STRUCTURAL_RULES and not _varies(node.inputs):
                return self._fold(node)
            rule = STRUCTURAL_RULES.get(node.operator) or RULES.get(node.operator)
            if rule is None:
                raise Unsupported(_reason(node))
            if _varies(node.inputs):
                _check_finite(node, allow_infinite=node.operator in _MAY_BE_INFINITE)
            results = rule(Algebra(self.builder, node), node)
            return results if isinstance(results, list) else [results]
        except Unsupported as reason:
            return self._blocked(node, str(reason))
        except (ValueError, IndexError, TypeError, AttributeError, ZeroDivisionError, OverflowError) as error:
            if known := obstacles_of(node.inputs):
                return [Opaque(known)] * len(node.proto.output)
            _check_finite(node, allow_infinite=True)
            raise ModelError(
                f"The model fails at {node}: {printable(error)}\nCheck the shapes of its inputs, or export it again."
            ) from None

    def _as_cast(self, node: Node) -> Node:
        """Only floats of 16 bits or more can depend on the point, and casts between those are all alike."""
        like = node.inputs[1]
        to = onnx.TensorProto.FLOAT if _varies(like) else onnx.helper.np_dtype_to_tensor_dtype(self.stored(like).dtype)
        proto = onnx.helper.make_node("Cast", node.proto.input[:1], node.proto.output, node.name, to=to)
        proto.attribute.extend(node.proto.attribute)
        return replace(node, proto=proto, inputs=node.inputs[:1])

    def _fold(self, node: Node) -> list[Any]:
        if node.operator == "Dropout" and np.any(node.input(2, False)):
            raise Unsupported("is in training mode; export the model after calling eval()")
        results = fold(node, self.stored, self._most_folded - self._folded)
        if any(_has_nan(value) for value in results):
            _check_finite(node, allow_infinite=False)
        self._folded += sum(np.size(value) for value in results if isinstance(value, np.ndarray))
        limits.check("The sum of the folded tensors", self._folded, "elements", self._most_folded)
        return results

    def _opaque(self, node: Node, reason: str | None) -> list[Any]:
        own = {node.obstacle(reason)} if reason else set()
        return [Opaque(obstacles_of(node.inputs, with_pending=True) | own)] * len(node.proto.output)

    def _blocked(self, node: Node, reason: str) -> list[Any]:
        """Outputs of the right shape, if that can be found, so that other channels can still be meshed."""
        opaque = self._opaque(node, reason)
        if node.operator in ("If", "Loop", "Scan", "SequenceMap"):
            return opaque
        try:
            stand_ins = [np.ones(value.shape) if isinstance(value, Tensor) else value for value in node.inputs]
            shapes = [np.shape(value) for value in run_node(node, stand_ins)]
        except (ValueError, AttributeError):
            return opaque
        nothing = Tensor(np.empty(0), Forms.constant(np.empty(0)), obstacles=opaque[0].obstacles)
        return [replace(nothing, index=np.full(shape, BLOCKED, np.int32)) for shape in shapes]

    def _call(self, graph: onnx.GraphProto, arguments: list[Any], values: MutableMapping[str, Any]) -> list[Any]:
        self._count_node()
        self.stored.note_weights(graph, weights := graph_weights(graph))
        scope = ChainMap(weights | {given.name: value for given, value in zip(graph.input, arguments)}, values)
        self.walk(graph.node, scope)
        return [scope[output.name] for output in graph.output]

    def _branch(self, node: Node, values: MutableMapping[str, Any]) -> list[Any]:
        return self._call(node.attribute("then_branch" if constant(node.inputs[0]) else "else_branch"), [], values)

    def _map(self, node: Node, values: MutableMapping[str, Any]) -> list[Any]:
        rows = [
            self._call(node.attribute("body"), [x[at] if isinstance(x, list) else x for x in node.inputs], values)
            for at in range(len(node.inputs[0]))
        ]
        return [[row[column] for row in rows] for column in range(len(node.proto.output))]

    def _loop(self, node: Node, values: MutableMapping[str, Any]) -> list[Any]:
        going, carried, scans = node.input(1, np.array(True)), node.inputs[2:], []
        for turn in range(constant(node.input(0, limits.GRAPH_NODES)).item()):
            if _varies(going):
                raise Unsupported("stops on a condition that depends on the point")
            if node.input(1) is not None and not going:
                break
            going, *results = self._call(node.attribute("body"), [np.array(turn), going, *carried], values)
            carried = results[: len(carried)]
            scans.append(results[len(carried) :])
        stack = onnx.helper.make_node("ConcatFromSequence", [], [node.name], axis=0, new_axis=1)
        return carried + [
            self._results(replace(node, proto=stack, inputs=[list(scan)]), values)[0] for scan in zip(*scans)
        ]


def _reason(node: Node) -> str:
    known = onnx.defs.has(node.operator)
    return "is not piecewise linear, or has no exact rule" if known else "is not an operator with an exact rule"


def _has_nan(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "f" and bool(np.isnan(value).any())


def _check_finite(node: Node, allow_infinite: bool) -> None:
    for name, value in zip(node.proto.input, node.inputs):
        if not isinstance(value, np.ndarray) or value.dtype.kind != "f" or np.isfinite(value).all():
            continue
        if _has_nan(value) or not allow_infinite:
            raise ModelError(
                f"The weights {quoted(name)} of {node} are not finite: "
                f"they hold {'NaN' if _has_nan(value) else 'infinity'}.\n"
                "The training may have diverged; export an earlier checkpoint."
            )
