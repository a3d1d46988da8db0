"""Picks a mesh file's format by its extension. The common ones are read and written here, because the libraries'
writers take longer than the marching, and their readers misread ordinary files."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..base.arrays import Array, distinct_rows
from ..base.errors import Error, UsageError, printable, quoted
from ..base.files import PathLike, check_destination, read_bytes, replacing, replacing_together
from ..base.run import current_run
from . import glb, obj, off, ply, stl, three_mf
from .geometry import Chunks, Geometry, Unsupported
from .solvers import nastran, others, vtk

_WRITERS: dict[str, Callable[[Geometry], Chunks]] = {
    ".ply": ply.write, ".stl": stl.write, ".glb": glb.write,
    ".nas": nastran.write, ".bdf": nastran.write, ".inp": others.write_abaqus,
}  # fmt: skip
_READERS = {
    ".obj": obj.read,
    ".ply": ply.read,
    ".stl": stl.read,
    ".glb": glb.read,
    ".3mf": three_mf.read,
    ".off": off.read,
    ".vtk": vtk.read,
    ".nas": nastran.read,
    ".bdf": nastran.read,
}
EXTENSIONS = (".obj", ".ply", ".stl", ".glb", ".3mf", *sorted([".bdf", ".nas", *others.FORMATS]))
_HOLDERS = {
    "polygons": (".obj", ".ply", ".vtk", ".vtu"),
    "colors": (".ply", ".glb", ".obj"),
    "normals": (".ply", ".glb", ".obj"),
}
_FLOAT32 = (".stl", ".glb")


def check_mesh_destination(destination: PathLike, **wanted: object) -> Path:
    """`wanted` says which of polygons, colors and normals the file must hold."""
    path = check_destination(destination, EXTENSIONS)
    for name, holders in _HOLDERS.items():
        if wanted.get(name) and path.suffix.lower() not in holders:
            problem = "can hold only triangles" if name == "polygons" else f"cannot hold {name}"
            raise UsageError(f"{quoted(path)} {problem}.\nDrop --{name}, or use one of {' '.join(holders)}.")
    return path


def write_mesh(destination: PathLike, geometry: Geometry, is_closed: bool = True, tolerance: float = 0) -> list[str]:
    """Returns warnings about what the format loses. Only a 3MF asks whether the mesh `is_closed`.

    Rounding counts if it is a noticeable part of the `tolerance`, or without one of 0.05% of the mesh's size.
    """
    extension = check_mesh_destination(destination, polygons=geometry.cells is not None).suffix.lower()
    if geometry.cells is not None and geometry.uv is not None:
        geometry = replace(geometry, cells=None)  # a polygon may span several charts
    try:
        if extension in _FLOAT32 and not np.abs(geometry.vertices).max(initial=0) < 3e38:
            raise ValueError("its coordinates do not fit in float32")
        if extension == ".obj":
            files = obj.files_of(Path(destination), geometry)
            with replacing_together(list(files)) as paths:
                for path, chunks in zip(paths, files.values()):
                    _write_chunks(path, chunks)
        else:
            with replacing(destination) as path:
                if extension in _WRITERS:
                    _write_chunks(path, _WRITERS[extension](geometry))
                elif extension == ".3mf":
                    three_mf.write(path, geometry, is_closed)
                else:
                    others.write(path, geometry)
    except ValueError as error:
        raise Error(f"Cannot write {quoted(destination)}: {printable(error)}.") from None
    held = [name for name in ("colors", "normals") if getattr(geometry, name) is not None]
    lost = [
        f"A {extension} file cannot hold {name}, so they are left out."
        for name in held
        if extension not in _HOLDERS[name]
    ]
    if geometry.texture is not None and extension not in (".glb", ".obj"):
        instead = ", so it has vertex colours" * (extension in _HOLDERS["colors"])
        lost.append(f"A {extension} file cannot hold a texture{instead}. Write .glb or .obj.")
    if geometry.normal_map is not None and extension != ".glb":
        lost.append(f"A {extension} file cannot hold a normal map, so it is left out. Write .glb.")
    if extension == ".3mf" and not is_closed:
        lost.append("The mesh is open, so the 3MF declares it a surface, which a slicer will not print. Add --cap.")
    return lost + (_rounding_warnings(geometry.vertices, extension, tolerance) if extension in _FLOAT32 else [])


def _write_chunks(path: Path, chunks: Chunks) -> None:
    threads = min(current_run().threads, 16)
    with path.open("xb") as file, ThreadPoolExecutor(threads) as pool:
        ahead = deque(pool.submit(make) for make in chunks[: 3 * threads])
        for make in chunks[3 * threads :]:
            ahead.append(pool.submit(make))
            file.write(ahead.popleft().result())
        file.writelines(chunk.result() for chunk in ahead)


def _rounding_warnings(vertices: Array, extension: str, tolerance: float) -> list[str]:
    vertices = vertices - glb.offset_of(vertices) if extension == ".glb" else vertices
    moved = float(np.abs(vertices.astype(np.float32) - vertices).max(initial=0))
    rounded = len(distinct_rows(vertices.astype(np.float32))[0])
    distinct = rounded if rounded == len(vertices) else len(distinct_rows(vertices)[0])
    warnings = []
    if rounded < distinct:
        warnings.append(
            f"A {extension} file holds float32, in which {distinct - rounded:,} vertices fall on others, so a reader "
            "may not find it watertight. Write .ply, .obj or .3mf, or keep the mesh near the origin."
        )
    elif moved and moved > (tolerance or np.ptp(vertices, axis=0).max() / 2000) / 32:
        warnings.append(
            f"A {extension} file holds float32, which moves vertices by up to {moved:.2g} here. Write .ply, .obj or "
            ".3mf, or keep the mesh near the origin."
        )
    if distinct < len(vertices) and extension == ".stl":
        warnings.append(
            "Parts of the solid touch in an edge or a point. STL has no indices, so other readers may join them "
            "there and find it not manifold. Write .3mf or .ply to keep them apart."
        )
    return warnings


def read_geometry(source: PathLike) -> Geometry:
    """As the file has it, with no vertex merged."""
    path = Path(source)
    extension = path.suffix.lower()
    if extension not in EXTENSIONS:
        raise UsageError(f"Cannot read {quoted(path)}: a mesh's extension must be one of {' '.join(EXTENSIONS)}.")
    if not (data := read_bytes(path)):
        raise Error(f"{quoted(path)} is empty.")
    try:
        with np.errstate(all="ignore"):
            geometry = _READERS[extension](data) if extension in _READERS else others.read(data, extension)
    except MemoryError:
        raise
    except Unsupported as feature:
        raise Error(f"Cannot read {quoted(path)}: {printable(feature)}.") from None
    except Exception as error:
        detail = error if isinstance(error, ValueError) else repr(error)
        raise Error(f"{quoted(path)} is damaged, or not a {extension} file: {printable(detail)}.") from None
    if not np.isfinite(geometry.vertices).all():
        raise Error(f"{quoted(path)} has coordinates that are NaN or infinite.")
    return geometry
