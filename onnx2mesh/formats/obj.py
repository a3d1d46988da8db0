"""Wavefront OBJ, with the usual extension for colours: three more numbers after a vertex."""

from __future__ import annotations

import os
import re
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..cpu import native
from .corners import polygon_normals, split_vertices
from .geometry import TEXTURE_NOT_READ, Chunks, Geometry, as_png, from_polygons, in_chunks, lines
from .text import as_utf8


def companion_names(path: Path) -> tuple[str, str]:
    """Of the MTL and the PNG. Readers differ on spaces, accents and `#`, so these have none."""
    stem = re.sub(r"[^A-Za-z0-9_.-]|^[-.]", "_", path.stem)[:200]
    stem += f"_{zlib.crc32(os.fsencode(path.stem)):08x}" * (stem != path.stem)
    return f"{stem}.mtl", f"{stem}_texture.png"


def files_of(path: Path, geometry: Geometry) -> dict[Path, Chunks]:
    if geometry.texture is None or geometry.uv is None:
        return {path: _write(replace(geometry, uv=None))}
    library, image = companion_names(path)
    material = f"newmtl surface\nKa 0 0 0\nKd 1 1 1\nKs 0 0 0\nillum 1\nmap_Kd {image}\n"
    return {
        path.with_name(image): [partial(as_png, geometry.texture)],
        path.with_name(library): [material.encode],
        path: [f"mtllib {library}\nusemtl surface\n".encode, *_write(replace(geometry, colors=None))],
    }


def _write(geometry: Geometry) -> Chunks:
    if geometry.colors is None:
        chunks = lines("v % % %\n", geometry.vertices)
    else:
        chunks = lines("v % % % ~ ~ ~\n", np.hstack([geometry.vertices, geometry.colors.round(4)]))
    faces = geometry.polygons
    uv_places = normal_places = np.empty(0, np.int32)
    if geometry.uv is not None:
        corners, places = split_vertices(geometry.faces, geometry.uv)
        chunks, uv_places = chunks + lines("vt ~ ~\n", geometry.uv.reshape(-1, 2)[corners]), places.ravel()
    if geometry.corner_normals is not None:
        normals, normal_places = polygon_normals(geometry)
        chunks += lines("vn ~ ~ ~\n", normals)
    elif geometry.normals is not None:
        chunks, normal_places = chunks + lines("vn ~ ~ ~\n", geometry.normals), faces.corners
    write = partial(native.obj_faces, faces.corners, uv_places.astype(np.int32), normal_places.astype(np.int32))
    return chunks + in_chunks(write, faces.starts, overlap=1)


def read(data: bytes) -> Geometry:
    points, colors, normals, starts, corners = native.parse_obj(text := as_utf8(data))
    colors = colors / 255 if colors.max(initial=0) > 2 else colors
    notes = (TEXTURE_NOT_READ,) * (b"mtllib " in text[:4096] and b"\nvt " in text)
    return replace(from_polygons(points, np.diff(starts), corners, colors, normals), notes=notes)
