"""The mesh: its checks, file formats and post-processing."""

from .formats import EXTENSIONS
from .mesh import Mesh, read_mesh
from .polygons import Polygons

__all__ = ["EXTENSIONS", "Mesh", "Polygons", "read_mesh"]
