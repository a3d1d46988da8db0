"""An ONNX file to a function of a point: the layer IR, or the model itself as onnxruntime runs it.

Guarantees: a `Field` from `Binder.field` is the model's function in real arithmetic, apart from
constants that are folded in float64, and has been checked against onnxruntime. Nothing in a file is
executed. It does not follow the model's own float32 rounding. Only this package reads a user's
graph; `seeds` and `learn` write graphs of their own.
"""

from .binder import Binder
from .node import Obstacle
from .reading import Model, ModelSource, read_model
from .walker import NotPiecewiseLinear

__all__ = ["Binder", "Model", "ModelSource", "NotPiecewiseLinear", "Obstacle", "read_model"]
