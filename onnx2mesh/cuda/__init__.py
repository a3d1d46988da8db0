"""Marching on a CUDA device, and the choice between it and the CPU.

Guarantees: a device is used only after it has given the CPU's meshes on built-in networks, and what
floating point cannot decide goes to the CPU's exact predicate. The kernels are compiled and emulated
in tests, and have not yet run on a GPU, so nothing is known of their speed.
"""

from .access import demanded, first_gpu, opened, require_gpu
from .choice import Marching, march
from .job import DeviceError, MarchJob
from .self_test import LARGEST_GAP, largest_gap

__all__ = [
    "LARGEST_GAP",
    "DeviceError",
    "MarchJob",
    "Marching",
    "demanded",
    "first_gpu",
    "largest_gap",
    "march",
    "opened",
    "require_gpu",
]
