"""Files of meshes, clouds and arrays.

Guarantees: whatever is written reads back; a file gives the same mesh however it was saved, or an error
that names the cause; and nothing is unpickled, or opened because a file names it. Textures, materials
and groups are not read.
"""

from .arrays import read_array
from .geometry import Geometry, transformed
from .meshes import EXTENSIONS, check_mesh_destination, read_geometry, write_mesh
from .polygons import Polygons

__all__ = [
    "EXTENSIONS",
    "Geometry",
    "Polygons",
    "check_mesh_destination",
    "read_array",
    "read_geometry",
    "transformed",
    "write_mesh",
]
