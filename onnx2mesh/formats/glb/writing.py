"""Writes one mesh with one material."""

from __future__ import annotations

import json
import struct
from functools import partial
from typing import Any

import numpy as np

from ...base.arrays import Array
from ..corners import corner_tangents, split_vertices
from ..geometry import Chunks, Geometry, as_png

_TYPES = {1: "SCALAR", 2: "VEC2", 3: "VEC3", 4: "VEC4"}
_UINT32, _FLOAT32, _INDEX_BUFFER, _VERTEX_BUFFER = 5125, 5126, 34963, 34962
_SAMPLER = {"magFilter": 9729, "minFilter": 9987, "wrapS": 33071, "wrapT": 33071}  # trilinear, clamped to the edge


def offset_of(vertices: Array) -> Array:
    """What the node adds to the positions. A mesh that is far from the origin would lose its detail in float32."""
    low, high = (vertices.min(axis=0), vertices.max(axis=0)) if len(vertices) else np.zeros((2, 3))
    return np.asarray((low + high) / 2 * (np.abs(low + high).max() > 8 * (high - low).max()))


def write(geometry: Geometry) -> Chunks:
    faces, attributes = _attributes_of(geometry)
    attributes["POSITION"] = attributes["POSITION"] - (offset := offset_of(geometry.vertices))
    blobs, views, accessors = list[bytes](), list[dict[str, int]](), list[dict[str, Any]]()

    def add_view(data: bytes, **about: int) -> int:
        views.append({"buffer": 0, "byteOffset": sum(map(len, blobs)), "byteLength": len(data), **about})
        blobs.append(data + b"\0" * (-len(data) % 4))
        return len(views) - 1

    def add_accessor(array: Array, component: int, target: int) -> int:
        view, kind = add_view(array.tobytes(), target=target), _TYPES[array.shape[1]]
        accessors.append({"bufferView": view, "count": len(array), "componentType": component, "type": kind})
        return len(accessors) - 1

    indices = add_accessor(faces.astype("<u4").reshape(-1, 1), _UINT32, _INDEX_BUFFER)
    places = {name: add_accessor(rows.astype("<f4"), _FLOAT32, _VERTEX_BUFFER) for name, rows in attributes.items()}
    positions = attributes["POSITION"].astype("<f4")
    accessors[places["POSITION"]] |= {"min": positions.min(axis=0).tolist(), "max": positions.max(axis=0).tolist()}

    # The default material is all metal, which is dark without an environment to reflect.
    shade = 0.8 if geometry.colors is None and geometry.texture is None else 1.0
    base: dict[str, Any] = {"baseColorFactor": [shade] * 3 + [1.0], "metallicFactor": 0.0, "roughnessFactor": 0.8}
    material: dict[str, Any] = {"pbrMetallicRoughness": base, "doubleSided": True}
    images: list[dict[str, Any]] = []
    for owner, name, image in (
        (base, "baseColorTexture", geometry.texture),
        (material, "normalTexture", geometry.normal_map),
    ):
        if image is not None:
            owner[name] = {"index": len(images)}
            images.append({"bufferView": add_view(as_png(image)), "mimeType": "image/png"})
    size = sum(map(len, blobs))
    tree = {
        "asset": {"version": "2.0", "generator": "onnx2mesh"},
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0, "translation": offset.tolist()} if offset.any() else {"mesh": 0}],
        "meshes": [{"primitives": [{"attributes": places, "indices": indices, "material": 0, "mode": 4}]}],
        "materials": [material],
        "accessors": accessors,
        "bufferViews": views,
        "buffers": [{"byteLength": size}],
    }
    if images:
        textures = [{"source": index, "sampler": 0} for index in range(len(images))]
        tree |= {"images": images, "textures": textures, "samplers": [_SAMPLER]}
    text = json.dumps(tree, separators=(",", ":"), allow_nan=False).encode()
    text += b" " * (-len(text) % 4)
    if size + len(text) + 28 >= 2**32:
        raise ValueError("a GLB holds at most 4 GB; use .ply, or --tolerance")
    head = struct.pack("<4sIII4s", b"glTF", 2, 28 + len(text) + size, len(text), b"JSON")
    return [partial(bytes, blob) for blob in (head, text, struct.pack("<I4s", size, b"BIN"), *blobs)]


def _attributes_of(geometry: Geometry) -> tuple[Array, dict[str, Array]]:
    """glTF has one index for all attributes, so a vertex is split at each seam and crease."""
    of_vertices, of_corners = {"POSITION": geometry.vertices}, {}
    if geometry.corner_normals is not None:
        of_corners["NORMAL"] = geometry.corner_normals
    elif geometry.normals is not None:
        of_vertices["NORMAL"] = geometry.normals
    if geometry.uv is not None:
        of_corners["TEXCOORD_0"] = geometry.uv * [1, -1] + [0, 1]  # its v runs down
        if geometry.normal_map is not None:
            of_corners["TANGENT"] = corner_tangents(geometry)
    # A viewer would multiply vertex colours into the texture.
    if (colors := geometry.colors) is not None and geometry.texture is None:
        of_vertices["COLOR_0"] = np.where(colors < 0.04045, colors / 12.92, ((colors + 0.055) / 1.055) ** 2.4)
    if not of_corners:
        return geometry.faces, of_vertices
    corners, faces = split_vertices(geometry.faces, *of_corners.values())
    split = {name: rows[geometry.faces.ravel()[corners]] for name, rows in of_vertices.items()}
    return faces, split | {name: rows.reshape(-1, rows.shape[2])[corners] for name, rows in of_corners.items()}
