"""Makes networks that mesh exactly. The only part of onnx2mesh that needs PyTorch."""

from importlib.util import find_spec

from ..errors import missing_extra

if find_spec("torch") is None:
    raise missing_extra("Training a network", "PyTorch", "learn")

from .fitting import fit
from .training import train

__all__ = ["fit", "train"]
