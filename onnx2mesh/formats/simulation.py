"""The formats of simulation programs, through meshio."""

from __future__ import annotations

import contextlib
import io
import re
import tempfile
from pathlib import Path

import numpy as np

from .geometry import Chunks, Geometry, from_polygons, in_chunks
from .text import as_utf8, wide_encoding

FORMATS = {
    ".avs": "avsucd", ".dat": "tecplot", ".inp": "abaqus", ".mdpa": "mdpa", ".mesh": "medit", ".meshb": "medit",
    ".msh": "gmsh", ".nas": "nastran", ".off": "off", ".post": "permas", ".tec": "tecplot", ".vol": "netgen",
    ".vtk": "vtk", ".vtu": "vtu", ".xml": "dolfin-xml", ".bdf": "nastran",
}  # fmt: skip
_MAY_BE_BINARY = (".meshb", ".msh", ".vtk", ".vtu", ".xml")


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


def write_nastran(geometry: Geometry) -> Chunks:
    """In large fields of 16 letters. meshio's writer fails on a negative number that needs them all."""
    if len(geometry.faces) >= 10**8 or np.abs(geometry.vertices).max(initial=0) >= 1e99:
        raise ValueError("its fields are too narrow for this mesh; use .ply")
    points = np.where(np.abs(geometry.vertices) < 1e-99, 0, geometry.vertices)

    def grids(rows: np.ndarray) -> bytes:
        return "".join(
            f"GRID*   {at + 1:<16d}{'':16}{x:16.9E}{y:16.9E}\n*       {z:16.9E}\n"
            for at, (x, y, z) in zip(rows.tolist(), points[rows].tolist())
        ).encode()

    def triangles(rows: np.ndarray) -> bytes:
        return "".join(
            f"CTRIA3  {at + 1:<8d}{'':8}{a:<8d}{b:<8d}{c:<8d}\n"
            for at, (a, b, c) in zip(rows.tolist(), (geometry.faces[rows] + 1).tolist())
        ).encode()

    body = in_chunks(grids, np.arange(len(points))) + in_chunks(triangles, np.arange(len(geometry.faces)))
    return [lambda: b"BEGIN BULK\n", *body, lambda: b"ENDDATA\n"]


def read(data: bytes, extension: str) -> Geometry:
    import meshio

    is_text = extension not in _MAY_BE_BINARY or (
        extension in (".msh", ".vtk") and (wide_encoding(data) or b"\0" not in data)
    )
    if extension == ".inp" and re.search(rb"(?im)^\s*\*include", as_utf8(data)):
        raise ValueError("it includes another file, which is not opened; save it as one file")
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
        *(block.data for block in mesh.cells if block.type in ("triangle", "quad", "polygon")),
    ]
    sizes = np.concatenate([np.full(len(block), block.shape[1]) for block in blocks])
    if mesh.points.shape[1:] != (3,):
        raise ValueError("its points are not in three dimensions")
    return from_polygons(mesh.points, sizes, np.concatenate([block.ravel() for block in blocks]))
