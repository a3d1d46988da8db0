"""Seeds: short segments that cross the surface, found by onnxruntime inference.

The search for small parts takes its leads from the kernel (`cpu/exact/scan/`), which samples near the surface faster.

Guarantees: the same seeds on any number of threads. They only say where marching starts. They are
rough and may miss a component, but cannot make a mesh wrong: the kernel finds each crossing again.
"""

from .sampler import Sampler
from .schemes import Seeds, find_seeds, grazing_area, sample_surface

__all__ = ["Sampler", "Seeds", "find_seeds", "grazing_area", "sample_surface"]
