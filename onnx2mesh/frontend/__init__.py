"""ONNX file to layer IR. The only place that knows ONNX operators.

Guarantee: a `Field` from `Binder.field` is the model's function in real arithmetic, apart from
constants that are folded in float64, and has been checked against onnxruntime.
"""

from .binder import Binder
from .node import Obstacle
from .reading import Model, ModelSource, read_model
from .walker import NotPiecewiseLinear

__all__ = ["Binder", "Model", "ModelSource", "NotPiecewiseLinear", "Obstacle", "read_model"]
