"""The mesh: its checks, file formats and post-processing. It knows nothing of networks.

Guarantees: a report's topology and measures are found from the triangles alone, and a failed write
leaves the old file whole. A `Mesh` that a user builds or reads need not be manifold.
"""

from .formats import EXTENSIONS
from .mesh import Mesh, read_mesh
from .polygons import Polygons

__all__ = ["EXTENSIONS", "Mesh", "Polygons", "read_mesh"]
