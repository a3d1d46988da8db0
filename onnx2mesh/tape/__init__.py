"""Records an ONNX graph as a tape: a list of steps that the kernel runs on many points at once.

onnxruntime spends most of a small network's time on its activations, and multiplies by every ReLU that is off. A tape
does neither, so sampling takes one wherever a graph can be recorded.

Guarantees: a tape computes in float32 what the graph does, up to rounding, or `NoTape` is raised. A point's values do
not depend on the rest of its batch. Nothing in a file is executed.
"""

from .recorder import NoTape
from .tracing import record

__all__ = ["NoTape", "record"]
