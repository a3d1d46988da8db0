"""Makes networks that mesh exactly. The only part of onnx2mesh that needs PyTorch.

Guarantees: what it writes is piecewise linear and works in the shape's own coordinates, and a
checkpoint holds no pickle. How well a network fits is measured and reported, not promised.
"""

from importlib.util import find_spec

from ..base.errors import missing_extra

if find_spec("torch") is None:
    raise missing_extra("Training a network", "PyTorch", "learn")

from .fitting import fit
from .training import train

__all__ = ["fit", "train"]
