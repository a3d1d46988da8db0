"""One ONNX node with its input values, as a rule sees it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import onnx

from ..base.errors import printable, quoted
from . import limits
from .reading import tensor_array


@dataclass(frozen=True, order=True)
class Obstacle:
    """A node that keeps the model from being meshed exactly."""

    position: int = field(compare=False)
    node: str
    operator: str
    reason: str

    def __str__(self) -> str:
        return f"node {quoted(self.node)} ({printable(self.operator)}) {self.reason}"


class Unsupported(Exception):
    """Raised by a rule that cannot lower this use of its operator. The text finishes "node X ..."."""


@dataclass(frozen=True, eq=False)
class Node:
    proto: onnx.NodeProto
    inputs: list[Any]  # None where an optional input is left out
    opsets: dict[str, int]
    position: int
    most_elements: int = limits.TENSOR_ELEMENTS  # in one of its results

    @property
    def operator(self) -> str:
        domain = self.proto.domain
        return self.proto.op_type if domain in ("", "ai.onnx", "ai.onnx.ml") else f"{domain}.{self.proto.op_type}"

    @property
    def opset(self) -> int:
        return self.opsets.get("", 0)

    @property
    def name(self) -> str:
        return self.proto.name or next(iter(self.proto.output), "")

    def __str__(self) -> str:
        return f"node {quoted(self.name)} ({printable(self.operator)})"

    def obstacle(self, reason: str) -> Obstacle:
        return Obstacle(self.position, self.name, self.operator, reason)

    def attribute(self, name: str, default: Any = None) -> Any:
        for attribute in self.proto.attribute:
            if attribute.name == name:
                value = onnx.helper.get_attribute_value(attribute)
                if isinstance(value, onnx.TensorProto | onnx.SparseTensorProto):
                    return tensor_array(value)
                return value.decode(errors="replace") if isinstance(value, bytes) else value
        return default

    def input(self, index: int, default: Any = None) -> Any:
        return default if index >= len(self.inputs) or self.inputs[index] is None else self.inputs[index]

    def argument(self, index: int, name: str, default: Any = None) -> Any:
        """A value that older opsets give as an attribute and newer ones as an input."""
        return self.input(index, self.attribute(name, default))
