"""Reads an ONNX file, binds its inputs so that it is a function of a point, and lowers it to the layer IR.

Guarantees: the layers from `lower` are the model's function in real arithmetic, apart from constants that are folded
in float64. They do not follow the model's own float32 rounding. Nothing in a file is executed.
"""

from .lowering import lower
from .node import Obstacle
from .reading import Model, OnnxSource, read_model
from .walker import NotPiecewiseLinear

__all__ = ["Model", "NotPiecewiseLinear", "Obstacle", "OnnxSource", "lower", "read_model"]
