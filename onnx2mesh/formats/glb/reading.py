"""Reads the default scene, with its instances, morph weights and skins."""

from __future__ import annotations

import base64
import json
import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...base.arrays import Array
from ..geometry import TEXTURE_NOT_READ, Geometry, Unsupported, from_polygons, joined, transformed

_COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4, "MAT4": 16}
_POINTS, _TRIANGLES, _STRIP, _FAN = 0, 4, 5, 6
_COMPRESSIONS = ("KHR_draco_mesh_compression", "EXT_meshopt_compression", "KHR_meshopt_compression")
_INSTANCING = "EXT_mesh_gpu_instancing"
# Extensions that are read, or that leave the shape as it is.
_KNOWN = re.compile(
    rf"{_INSTANCING}|KHR_mesh_quantization|[A-Z0-9]+_(materials?|textures?|lights|techniques|xmp|animation)(_.*)?"
)
_MOST_INSTANCES = 100_000


def read(data: bytes) -> Geometry:
    magic, version, _, length, kind = struct.unpack_from("<4sIII4s", data)
    if (magic, version, kind) != (b"glTF", 2, b"JSON"):
        raise ValueError("it has no glTF 2 header")
    tree = json.loads(data[20 : 20 + length].rstrip(b"\0").decode(errors="replace"))
    if packed := set(_COMPRESSIONS) & set(tree.get("extensionsRequired", [])):
        raise Unsupported(f"it is compressed with {min(packed)}; save it without")
    for name in tree.get("extensionsRequired", []):
        if not _KNOWN.fullmatch(name):
            raise Unsupported(f"it requires the extension {name}; save it without")
    scene = _Scene(tree, memoryview(data)[28 + length :])
    nodes = tree.get("nodes", [])
    children = {child for node in nodes for child in node.get("children", [])}
    roots = (
        tree["scenes"][tree.get("scene", 0)].get("nodes", [])
        if tree.get("scenes")
        else sorted(set(range(len(nodes))) - children)
    )
    return replace(joined(list(scene.parts(roots))), notes=(TEXTURE_NOT_READ,) * bool(tree.get("textures")))


class _Scene:
    def __init__(self, tree: dict[str, Any], binary: memoryview) -> None:
        self._tree, self._binary = tree, binary
        nodes = tree.get("nodes", [])
        self._parents = {child: index for index, node in enumerate(nodes) for child in node.get("children", [])}

    def parts(self, roots: list[int]) -> Iterator[Geometry]:
        waiting, visited = [(root, np.eye(4)) for root in reversed(roots)], 0
        while waiting:
            if (visited := visited + 1) > _MOST_INSTANCES:
                raise ValueError("its nodes contain each other")
            index, parent = waiting.pop()
            node = self._tree["nodes"][index]
            matrix = parent @ _matrix_of(node)
            waiting += [(child, matrix) for child in reversed(node.get("children", []))]
            mesh = self._tree["meshes"][node["mesh"]] if "mesh" in node else {}
            for primitive in mesh.get("primitives", []):
                if primitive.get("mode", _TRIANGLES) not in (_POINTS, _TRIANGLES, _STRIP, _FAN):
                    continue
                part = self._primitive(primitive, node.get("weights", mesh.get("weights", [])))
                if "skin" in node and "JOINTS_0" in primitive["attributes"]:
                    yield self._skinned(part, primitive["attributes"], self._tree["skins"][node["skin"]])
                else:
                    yield from (transformed(part, matrix @ instance) for instance in self._instances(node))

    def _instances(self, node: dict[str, Any]) -> list[Array]:
        attributes = node.get("extensions", {}).get(_INSTANCING, {}).get("attributes", {})
        names = [name for name in ("TRANSLATION", "ROTATION", "SCALE") if name in attributes]
        rows = zip(*(self._accessor(attributes[name]).astype(float) for name in names))
        return [_matrix_of(dict(zip(map(str.lower, names), row))) for row in rows] or [np.eye(4)]

    def _world_matrix(self, index: int) -> Array:
        matrix = _matrix_of(self._tree["nodes"][index])
        for _ in self._tree["nodes"]:
            if index not in self._parents:
                return matrix
            index = self._parents[index]
            matrix = _matrix_of(self._tree["nodes"][index]) @ matrix
        raise ValueError("its nodes contain each other")

    def _skinned(self, part: Geometry, attributes: dict[str, int], skin: dict[str, Any]) -> Geometry:
        """Its joints place it, and its own node does not."""
        joints = np.array([self._world_matrix(joint) for joint in skin["joints"]])
        if "inverseBindMatrices" in skin:
            joints = joints @ self._accessor(skin["inverseBindMatrices"])[: len(joints)].reshape(-1, 4, 4).swapaxes(
                1, 2
            )
        blend, total = np.zeros((len(part.vertices), 3, 4)), np.zeros((len(part.vertices), 1, 1))
        for name in (name for name in attributes if name.startswith("JOINTS_")):
            weights = self._accessor(attributes[name.replace("JOINTS", "WEIGHTS")])
            for joint, weight in zip(self._accessor(attributes[name]).T, weights.T[:, :, None, None]):
                blend, total = blend + weight * joints[joint, :3], total + weight
        blend = np.where(total > 0, blend / total, np.eye(4)[:3])
        vertices = (blend[..., :3] * part.vertices[:, None]).sum(axis=2) + blend[..., 3]
        is_mirrored = np.median(np.linalg.det(blend[..., :3])) < 0
        return Geometry(vertices, part.faces[:, [0, 2, 1]] if is_mirrored else part.faces, colors=part.colors)

    def _primitive(self, primitive: dict[str, Any], morph_weights: list[float]) -> Geometry:
        found = {
            name: self._accessor(at)
            for name, at in primitive["attributes"].items()
            if name in ("POSITION", "NORMAL", "COLOR_0")
        }
        for weight, target in zip(morph_weights, primitive.get("targets", [])):
            for name in found.keys() & target.keys() & {"POSITION", "NORMAL"} if weight else ():
                found[name] = found[name] + weight * self._accessor(target[name]).astype(float)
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
            raise Unsupported("it keeps its data in another file, which is not opened; save it as one file")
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
