"""Binary glTF. It has y up, and its vertex colours are linear, where a network's are sRGB."""

from __future__ import annotations

import base64
import json
import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from .geometry import Chunks, Geometry, from_polygons, joined, transformed

_COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4}
_POINTS, _TRIANGLES, _STRIP, _FAN = 0, 4, 5, 6
_COMPRESSIONS = ("KHR_draco_mesh_compression", "EXT_meshopt_compression", "KHR_meshopt_compression")
_MOST_INSTANCES = 100_000


def write(geometry: Geometry) -> Chunks:
    arrays = {"indices": geometry.faces.astype("<u4").reshape(-1, 1), "POSITION": geometry.vertices.astype("<f4")}
    if geometry.normals is not None:
        arrays["NORMAL"] = geometry.normals.astype("<f4")
    if (colors := geometry.colors) is not None:
        arrays["COLOR_0"] = np.where(colors < 0.04045, colors / 12.92, ((colors + 0.055) / 1.055) ** 2.4).astype("<f4")
    views, accessors, size = list[dict[str, int]](), list[dict[str, Any]](), 0
    for name, array in arrays.items():
        is_index = name == "indices"
        accessors.append(
            {
                "bufferView": len(views),
                "count": len(array),
                "componentType": 5125 if is_index else 5126,
                "type": "SCALAR" if is_index else "VEC3",
            }
        )
        views.append(
            {"buffer": 0, "byteOffset": size, "byteLength": array.nbytes, "target": 34963 if is_index else 34962}
        )
        size += array.nbytes
    accessors[1] |= {"min": arrays["POSITION"].min(axis=0).tolist(), "max": arrays["POSITION"].max(axis=0).tolist()}
    # The default material is all metal, which is dark without an environment to reflect.
    shade = 0.8 if colors is None else 1.0
    material = {"baseColorFactor": [shade, shade, shade, 1.0], "metallicFactor": 0.0, "roughnessFactor": 0.8}
    attributes = {name: index for index, name in enumerate(arrays) if index}
    tree = {
        "asset": {"version": "2.0", "generator": "onnx2mesh"},
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0}],
        "meshes": [{"primitives": [{"attributes": attributes, "indices": 0, "material": 0, "mode": _TRIANGLES}]}],
        "materials": [{"pbrMetallicRoughness": material, "doubleSided": True}],
        "accessors": accessors,
        "bufferViews": views,
        "buffers": [{"byteLength": size}],
    }
    text = json.dumps(tree, separators=(",", ":"), allow_nan=False).encode()
    text += b" " * (-len(text) % 4)
    if size + len(text) + 28 >= 2**32:
        raise ValueError("a GLB holds at most 4 GB; use .ply, or --tolerance")
    head = (
        struct.pack("<4sIII4s", b"glTF", 2, 28 + len(text) + size, len(text), b"JSON")
        + text
        + struct.pack("<I4s", size, b"BIN")
    )
    return [lambda: head, *(array.tobytes for array in arrays.values())]


def read(data: bytes) -> Geometry:
    magic, version, _, length, kind = struct.unpack_from("<4sIII4s", data)
    if (magic, version, kind) != (b"glTF", 2, b"JSON"):
        raise ValueError("it has no glTF 2 header")
    tree = json.loads(data[20 : 20 + length].rstrip(b"\0").decode(errors="replace"))
    if packed := set(_COMPRESSIONS) & set(tree.get("extensionsRequired", [])):
        raise ValueError(f"it is compressed with {min(packed)}; save it without")
    scene = _Scene(tree, memoryview(data)[28 + length :])
    nodes = tree.get("nodes", [])
    children = {child for node in nodes for child in node.get("children", [])}
    roots = (
        tree["scenes"][tree.get("scene", 0)].get("nodes", [])
        if tree.get("scenes")
        else sorted(set(range(len(nodes))) - children)
    )
    return joined(list(scene.parts(roots)))


class _Scene:
    def __init__(self, tree: dict[str, Any], binary: memoryview) -> None:
        self._tree, self._binary = tree, binary

    def parts(self, roots: list[int]) -> Iterator[Geometry]:
        waiting, visited = [(root, np.eye(4)) for root in reversed(roots)], 0
        while waiting:
            if (visited := visited + 1) > _MOST_INSTANCES:
                raise ValueError("its nodes contain each other")
            index, parent = waiting.pop()
            node = self._tree["nodes"][index]
            matrix = parent @ _matrix_of(node)
            waiting += [(child, matrix) for child in reversed(node.get("children", []))]
            for primitive in self._tree["meshes"][node["mesh"]]["primitives"] if "mesh" in node else []:
                if primitive.get("mode", _TRIANGLES) in (_POINTS, _TRIANGLES, _STRIP, _FAN):
                    yield transformed(self._primitive(primitive), matrix)

    def _primitive(self, primitive: dict[str, Any]) -> Geometry:
        found = {
            name: self._accessor(at)
            for name, at in primitive["attributes"].items()
            if name in ("POSITION", "NORMAL", "COLOR_0")
        }
        order = (
            self._accessor(primitive["indices"])[:, 0] if "indices" in primitive else np.arange(len(found["POSITION"]))
        )
        mode, steps = primitive.get("mode", _TRIANGLES), np.arange(max(len(order) - 2, 0))
        if mode == _STRIP:
            order = order[np.column_stack([steps, steps + 1 + steps % 2, steps + 2 - steps % 2])]
        elif mode == _FAN:
            order = order[np.column_stack([0 * steps, steps + 1, steps + 2])]
        corners = order.reshape(-1, 3)[: 0 if mode == _POINTS else None]
        part = from_polygons(found["POSITION"], np.full(len(corners), 3), corners.ravel(), normals=found.get("NORMAL"))
        if "COLOR_0" not in found or len(found["COLOR_0"]) != len(part.vertices):
            return part
        linear = np.clip(found["COLOR_0"][:, :3].astype(float), 0, 1)
        return replace(part, colors=np.where(linear < 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055))

    def _accessor(self, index: int) -> Array:
        about = self._tree["accessors"][index]
        kind, width = np.dtype(_COMPONENTS[about["componentType"]]), _WIDTHS[about["type"]]
        values = (
            self._rows(about, kind, about["count"], width)
            if "bufferView" in about
            else np.zeros((about["count"], width), kind)
        )
        if sparse := about.get("sparse"):
            places = self._rows(
                sparse["indices"], np.dtype(_COMPONENTS[sparse["indices"]["componentType"]]), sparse["count"], 1
            )
            values = values.copy()
            values[places[:, 0]] = self._rows(sparse["values"], kind, sparse["count"], width)
        return np.maximum(values / np.iinfo(kind).max, -1) if about.get("normalized") else values

    def _rows(self, about: dict[str, Any], kind: np.dtype[Any], count: int, width: int) -> Array:
        view = self._tree["bufferViews"][about["bufferView"]]
        uri = self._tree["buffers"][view["buffer"]].get("uri")
        if uri is not None and not uri.startswith("data:"):
            raise ValueError("it keeps its data in another file, which is not opened; save it as one file")
        data = self._binary if uri is None else base64.b64decode(uri.partition(",")[2])
        offset, stride = (
            view.get("byteOffset", 0) + about.get("byteOffset", 0),
            view.get("byteStride") or width * kind.itemsize,
        )
        if min(offset, stride) < 0:
            raise ValueError("an offset is negative")
        return np.ndarray((count, width), kind, data, offset, (stride, kind.itemsize))


def _matrix_of(node: dict[str, Any]) -> Array:
    if "matrix" in node:
        return np.array(node["matrix"], float).reshape(4, 4).T
    *axis, w = np.array(node.get("rotation", [0, 0, 0, 1]), float) / np.linalg.norm(node.get("rotation", [1]))
    across = np.cross(np.eye(3), axis)
    matrix = np.eye(4)
    matrix[:3, :3] = (np.eye(3) + 2 * w * across + 2 * across @ across) * node.get("scale", 1)
    matrix[:3, 3] = node.get("translation", 0)
    return matrix
