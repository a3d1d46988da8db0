"""Mesh files. OBJ, PLY and STL are written here, a chunk at a time, because the libraries' writers
hold the whole file in memory and take longer than the marching; the rest go through libraries."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error, UsageError, printable, quoted
from ..base.files import PathLike, check_destination, replacing
from ..base.machine import usable_cores
from ..cpu import native
from .polygons import Polygons

_CHUNK = 2**15
_MESHIO = {
    ".avs": "avsucd", ".dat": "tecplot", ".inp": "abaqus", ".mdpa": "mdpa", ".mesh": "medit", ".meshb": "medit",
    ".msh": "gmsh", ".nas": "nastran", ".off": "off", ".post": "permas", ".tec": "tecplot", ".vol": "netgen",
    ".vtk": "vtk", ".vtu": "vtu", ".xml": "dolfin-xml", ".bdf": "nastran",
}  # fmt: skip
EXTENSIONS = (".obj", ".ply", ".stl", ".glb", *sorted(_MESHIO))
_WITH_POLYGONS = (".obj", ".ply", ".vtk", ".vtu")

Chunks = list[Callable[[], bytes]]


def check_mesh_destination(destination: PathLike, polygons: bool) -> Path:
    path = check_destination(destination, EXTENSIONS)
    if polygons and path.suffix.lower() not in _WITH_POLYGONS:
        raise UsageError(
            f"{quoted(path)} can hold only triangles.\nDrop --polygons, or use one of {' '.join(_WITH_POLYGONS)}."
        )
    return path


def write_mesh(destination: PathLike, vertices: Array, faces: Array, polygons: Polygons | None) -> None:
    extension = check_mesh_destination(destination, polygons is not None).suffix.lower()
    with replacing(destination) as path:
        if extension == ".glb":
            import trimesh

            trimesh.Trimesh(vertices, faces, process=False).export(path)
        elif extension in _MESHIO:
            _write_with_meshio(path, vertices, faces, polygons)
        elif extension == ".stl":
            _write_chunks(path, _stl(vertices, faces))
        else:
            _write_chunks(
                path, (_obj if extension == ".obj" else _ply)(vertices, polygons or Polygons.of_triangles(faces))
            )


def _write_chunks(path: Path, chunks: Chunks) -> None:
    threads = min(usable_cores(), 8)
    with path.open("xb") as file, ThreadPoolExecutor(threads) as pool:
        for at in range(0, len(chunks), 2 * threads):
            file.writelines(pool.map(lambda make: make(), chunks[at : at + 2 * threads]))


def _in_chunks(encode: Callable[[Array], bytes], rows: Array, overlap: int = 0) -> Chunks:
    return [partial(encode, rows[at : at + _CHUNK + overlap]) for at in range(0, len(rows) - overlap, _CHUNK)]


def _obj(vertices: Array, polygons: Polygons) -> Chunks:
    faces = _in_chunks(partial(native.obj_faces, polygons.corners), polygons.starts, overlap=1)
    return _in_chunks(native.obj_vertices, np.ascontiguousarray(vertices, float)) + faces


def _ply(vertices: Array, polygons: Polygons) -> Chunks:
    count_name, count_type = ("uchar", "u1") if np.diff(polygons.starts).max(initial=0) < 256 else ("int", "<i4")
    header = (
        f"ply\nformat binary_little_endian 1.0\nelement vertex {len(vertices)}\n"
        "property double x\nproperty double y\nproperty double z\n"
        f"element face {len(polygons)}\nproperty list {count_name} int vertex_indices\nend_header\n"
    )

    def faces(starts: Array) -> bytes:
        corners = polygons.corners[starts[0] : starts[-1]].astype("<i4").view("u1")
        places = np.repeat(4 * (starts[:-1] - starts[0]), np.dtype(count_type).itemsize)
        return np.insert(corners, places, np.diff(starts).astype(count_type).view("u1")).tobytes()

    points = _in_chunks(lambda rows: rows.astype("<f8").tobytes(), vertices)
    return [header.encode, *points, *_in_chunks(faces, polygons.starts, overlap=1)]


def _stl(vertices: Array, faces: Array) -> Chunks:
    def facets(rows: Array) -> bytes:
        records = np.zeros(len(rows), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attributes", "<u2")])
        corners = records["corners"] = vertices[rows]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        records["normal"] = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        return records.tobytes()

    return [lambda: b"onnx2mesh".ljust(80) + len(faces).to_bytes(4, "little"), *_in_chunks(facets, faces)]


def _write_with_meshio(path: Path, vertices: Array, faces: Array, polygons: Polygons | None) -> None:
    import meshio

    cells = [("triangle", faces)]
    if polygons is not None:
        sizes = np.diff(polygons.starts)
        blocks = [
            polygons.corners[polygons.starts[:-1][sizes == size, None] + np.arange(size)] for size in np.unique(sizes)
        ]
        cells = [({3: "triangle", 4: "quad"}.get(block.shape[1], "polygon"), block) for block in blocks]
    with contextlib.redirect_stderr(io.StringIO()):  # its writers chat about their formats
        meshio.write(path, meshio.Mesh(vertices, cells), _MESHIO[path.suffix])


def read_geometry(source: PathLike) -> tuple[Array, Array]:
    """Vertices and triangles. Vertices are merged by position only where the file does not share them."""
    path = Path(source)
    extension = path.suffix.lower()
    if extension not in EXTENSIONS:
        raise UsageError(f"Cannot read {quoted(path)}: a mesh's extension must be one of {' '.join(EXTENSIONS)}.")
    try:
        if not path.stat().st_size:
            raise Error(f"{quoted(path)} is empty.")
        vertices, faces = (_read_with_meshio if extension in _MESHIO and extension != ".off" else _read_with_trimesh)(
            path
        )
    except OSError as error:
        raise Error(f"Cannot read {quoted(path)}: {error.strerror or printable(error)}.") from None
    except (Error, MemoryError):
        raise
    except Exception as error:
        raise Error(f"{quoted(path)} is damaged, or not a {extension} file: {printable(error)}") from None
    vertices, faces = np.array(vertices, float).reshape(-1, 3), np.array(faces, np.int32).reshape(-1, 3)
    if not np.isfinite(vertices).all():
        raise Error(f"{quoted(path)} has coordinates that are NaN or infinite.")
    if faces.size and not 0 <= faces.min() <= faces.max() < len(vertices):
        raise Error(f"{quoted(path)} is damaged: a face names a vertex that does not exist.")
    return vertices, faces


def _read_with_trimesh(path: Path) -> tuple[Any, Any]:
    import trimesh

    kind, data = path.suffix.lower()[1:], path.read_bytes()
    if kind in ("obj", "off"):
        data = decoded(data).encode()
    # From memory and without materials, so that the file cannot make us open others.
    scene = trimesh.load_scene(io.BytesIO(data), kind, process=False, skip_materials=True)
    parts: list[Any] = scene.dump()
    meshes = [part for part in parts if isinstance(part, trimesh.Trimesh) and len(part.faces)]
    if not meshes:
        return np.concatenate([np.empty((0, 3)), *(part.vertices for part in parts)]), []
    offsets = np.cumsum([0, *(len(part.vertices) for part in meshes)])
    faces = np.concatenate([part.faces + offset for part, offset in zip(meshes, offsets)])
    return np.concatenate([part.vertices for part in meshes]), faces


def _read_with_meshio(path: Path) -> tuple[Any, Any]:
    import meshio

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        try:
            mesh = meshio.read(path, _MESHIO[path.suffix.lower()])
        except SystemExit:  # its way to report a file that it cannot parse
            raise ValueError("it does not parse") from None
    blocks = [block.data for block in mesh.cells if block.type in ("triangle", "quad", "polygon")]
    fans = [block[:, [0, corner - 1, corner]] for block in blocks for corner in range(2, block.shape[1])]
    return mesh.points, np.concatenate(fans) if fans else []


def decoded(data: bytes) -> str:
    """Text as editors save it. Only numbers matter, so an unknown code page does no harm."""
    is_wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
    return data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace").replace("\r\n", "\n").replace("\r", "\n")
