"""The mesh: its checks, its place in the world, and post-processing. It knows nothing of networks.

Guarantees: a report's topology and measures are found from the triangles alone, and a failed write
leaves the old file whole. A `Mesh` that a user builds or reads need not be manifold.
"""

from .mesh import Mesh
from .reading import read_mesh

__all__ = ["Mesh", "read_mesh"]
