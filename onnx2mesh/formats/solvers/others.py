"""The formats that meshio reads and, but for Abaqus, writes."""

from __future__ import annotations

import contextlib
import io
import re
import tempfile
from pathlib import Path

import numpy as np

from ...base.arrays import Array
from ..geometry import Chunks, Geometry, Unsupported, from_polygons, in_chunks, lines
from ..text import as_utf8, wide_encoding
from .nastran import with_short_exponents

FORMATS = {
    ".avs": "avsucd", ".dat": "tecplot", ".inp": "abaqus", ".mdpa": "mdpa", ".mesh": "medit", ".meshb": "medit",
    ".msh": "gmsh", ".off": "off", ".post": "permas", ".tec": "tecplot", ".vol": "netgen",
    ".vtk": "vtk", ".vtu": "vtu", ".xml": "dolfin-xml",
}  # fmt: skip
_MAY_BE_BINARY = (".meshb", ".msh", ".vtu", ".xml")
# Their corners come first, before the nodes on their edges.
_CORNERS = {"triangle": 3, "quad": 4, "polygon": None}


def write(path: Path, geometry: Geometry) -> None:
    import meshio

    cells = [("triangle", geometry.faces)]
    if (polygons := geometry.cells) is not None:
        sizes = np.diff(polygons.starts)
        blocks = [
            polygons.corners[polygons.starts[:-1][sizes == size, None] + np.arange(size)] for size in np.unique(sizes)
        ]
        cells = [({3: "triangle", 4: "quad"}.get(block.shape[1], "polygon"), block) for block in blocks]
    with contextlib.redirect_stderr(io.StringIO()):  # its writers chat about their formats
        meshio.write(path, meshio.Mesh(geometry.vertices, cells), FORMATS[path.suffix])


def write_abaqus(geometry: Geometry) -> Chunks:
    """As shell elements. CalculiX reads only 20 letters of a number, and meshio writes more, and rigid elements."""
    points = with_short_exponents(geometry.vertices)

    def nodes(rows: Array) -> bytes:
        return "".join(
            f"{at + 1}, {x:.13e}, {y:.13e}, {z:.13e}\n" for at, (x, y, z) in zip(rows.tolist(), points[rows].tolist())
        ).encode()

    return [
        "*NODE, NSET=NALL\n".encode,
        *in_chunks(nodes, np.arange(len(points))),
        "*ELEMENT, TYPE=S3, ELSET=EALL\n".encode,
        *lines("#, #, #, #\n", np.column_stack([np.arange(len(geometry.faces)), geometry.faces]) + 1),
    ]


def read(data: bytes, extension: str) -> Geometry:
    import meshio

    is_text = extension not in _MAY_BE_BINARY or (extension == ".msh" and (wide_encoding(data) or b"\0" not in data))
    if extension == ".inp" and re.search(rb"(?im)^\s*\*include", as_utf8(data)):
        raise Unsupported("it includes another file, which is not opened; save it as one file")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        path = Path(folder, "mesh" + extension)
        path.write_bytes(as_utf8(data).decode().encode("ascii", "replace") if is_text else data)
        try:
            mesh = meshio.read(path, FORMATS[extension])
        except SystemExit:  # its way to report a file that it cannot parse
            raise ValueError("it does not parse") from None
    blocks = [
        np.empty((0, 3), int),
        *(
            block.data[:, : _CORNERS[kind]]
            for block in mesh.cells
            if (kind := block.type.rstrip("0123456789")) in _CORNERS
        ),
    ]
    sizes = np.concatenate([np.full(len(block), block.shape[1]) for block in blocks])
    if mesh.points.shape[1:] != (3,):
        raise ValueError("its points are not in three dimensions")
    return from_polygons(mesh.points, sizes, np.concatenate([block.ravel() for block in blocks]))
