"""PLY: written as binary with float64 coordinates, and read in all three encodings."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..cpu import native
from .geometry import Chunks, Geometry, Unsupported, from_polygons, in_chunks
from .text import as_utf8, wide_encoding

_TYPES = {
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
}


def write(geometry: Geometry) -> Chunks:
    polygons = geometry.polygons
    count_name = "uchar" if np.diff(polygons.starts).max(initial=0) < 256 else "int"
    count_type = np.dtype("<" + _TYPES[count_name])
    groups = [("double", "x y z", geometry.vertices)]
    if geometry.normals is not None:
        groups.append(("float", "nx ny nz", geometry.normals))
    if geometry.colors is not None:
        groups.append(("uchar", "red green blue", np.rint(255 * geometry.colors)))
    header = (
        f"ply\nformat binary_little_endian 1.0\nelement vertex {len(geometry.vertices)}\n"
        + "".join(f"property {kind} {name}\n" for kind, names, _ in groups for name in names.split())
        + f"element face {len(polygons)}\nproperty list {count_name} int vertex_indices\nend_header\n"
    )

    def vertices(rows: Array) -> bytes:
        return np.hstack(
            [values[rows].astype("<" + _TYPES[kind], order="C").view("u1") for kind, _, values in groups]
        ).tobytes()

    def faces(starts: Array) -> bytes:
        corners = polygons.corners[starts[0] : starts[-1]].astype("<i4").view("u1")
        places = np.repeat(4 * (starts[:-1] - starts[0]), count_type.itemsize)
        return np.insert(corners, places, np.diff(starts).astype(count_type).view("u1")).tobytes()

    return [
        header.encode,
        *in_chunks(vertices, np.arange(len(geometry.vertices))),
        *in_chunks(faces, polygons.starts, overlap=1),
    ]


@dataclass(frozen=True)
class _Property:
    name: str
    declared: np.dtype[np.generic]
    stored: np.dtype[np.generic]
    count_bytes: int  # 0 unless it is a list


def read(data: bytes) -> Geometry:
    data = as_utf8(data) if wide_encoding(data) else data
    end = re.search(rb"(?i)(?:\A|[\r\n])[ \t]*end_header[ \t]*(\r\n|\n|\r)", data)
    header = (
        [line.split() for line in as_utf8(data[: end.start()]).decode().lower().splitlines() if line.strip()]
        if end
        else []
    )
    if not end or header[:1] != [["ply"]]:
        raise ValueError("it has no PLY header")
    encoding = next(words[1] for words in header if words[0] == "format")
    body = np.frombuffer(data, "u1", offset=end.end())
    elements, is_by_rows = _elements(header, encoding), True
    if encoding == "ascii":
        # Then every value is a double, and the rest is as for binary files.
        text = re.sub(rb"(?m)#.*|^\s*comment.*", b"", as_utf8(body.tobytes()))
        numbers = np.array(text.split(), float)
        declared = _declared_parts(
            numbers, [size for line in text.splitlines() if (size := len(line.split()))], elements
        )
        body, is_by_rows = (numbers if declared is None else declared).view("u1"), declared is not None

    found: dict[str, dict[str, Array]] = {}
    for name, (count, properties) in elements.items():
        if {"vertex", "face"} <= found.keys():
            break
        if name == "tristrips":
            raise Unsupported("it holds triangle strips, which are not read; save it with faces")
        found[name], size = _columns(body, count, properties, encoding == "binary_big_endian")
        body = body[size:]

    if not is_by_rows and len(body) and len(found) == len(elements):
        raise ValueError("it has more numbers than its header declares")
    vertex, face = found["vertex"], found.get("face", {})

    def triple(*names: str) -> Array | None:
        return np.column_stack([vertex[name] for name in names]) if set(names) <= vertex.keys() else None

    points, colors = triple("x", "y", "z"), triple("red", "green", "blue")
    lists = [name for name in ("vertex_indices", "vertex_index") if name in face]
    if points is None or (face and not lists):
        raise ValueError("its vertices lack x, y and z, or its faces their vertex_indices")
    if colors is not None and (colors.dtype.kind != "f" or colors.max(initial=0) > 2):
        colors = colors / (65535 if colors.dtype == "u2" else 255)
    sizes, corners = (face[f"{lists[0]} sizes"], face[lists[0]]) if lists else (np.empty(0, int),) * 2
    return from_polygons(points, sizes, corners, colors, triple("nx", "ny", "nz"))


def _declared_parts(
    numbers: Array, row_sizes: list[int], elements: dict[str, tuple[int, list[_Property]]]
) -> Array | None:
    """The numbers of each row as far as its header goes. None unless each row holds one whole record."""
    ends, counts = np.cumsum([0, *row_sizes]), [count for count, _ in elements.values()]
    if min(counts, default=0) < 0 or len(row_sizes) < sum(counts):
        return None
    kept, row = np.zeros(len(numbers) + 1, int), 0
    for count, properties in elements.values():
        starts, limits = ends[row : row + count], ends[row + 1 : row + count + 1]
        at = starts.astype(float)
        for own in properties:
            if not (at < limits).all():
                return None
            at = at + 1 + (np.maximum(numbers[at.astype(int)], 0) if own.count_bytes else 0)
        if not (at <= limits).all():
            return None
        kept[starts] += 1
        kept[at.astype(int)] -= 1
        row += count
    return np.asarray(numbers[np.cumsum(kept)[:-1] > 0])


def _elements(header: list[list[str]], encoding: str) -> dict[str, tuple[int, list[_Property]]]:
    def type_of(name: str) -> np.dtype[np.generic]:
        if name not in _TYPES and not re.fullmatch(r"u?int(8|16|32|64)|float(32|64)", name):
            raise ValueError(f"it has a property of the unknown type {name}")
        return np.dtype(_TYPES.get(name, name))

    def as_stored(name: str) -> np.dtype[np.generic]:
        return np.dtype(float) if encoding == "ascii" else type_of(name).newbyteorder(">" if "big" in encoding else "<")

    elements: dict[str, tuple[int, list[_Property]]] = {}
    for keyword, *words in header:
        if keyword == "element":
            elements[words[0]] = int(words[1]), (properties := list[_Property]())
        elif keyword == "property":
            count_bytes = as_stored(words[1]).itemsize if words[0] == "list" else 0
            kind, name = words[2:4] if count_bytes else words[:2]
            properties.append(_Property(name, type_of(kind), as_stored(kind), count_bytes))
    return elements


def _columns(body: Array, count: int, properties: list[_Property], big_endian: bool) -> tuple[dict[str, Array], int]:
    """An element's values, and its size in bytes. A list is flat, with its lengths under its name plus " sizes"."""
    if not count:
        return {name: np.empty(0, int) for p in properties for name in (p.name, f"{p.name} sizes")}, 0
    offsets = native.property_offsets(body, count, [(p.count_bytes, p.stored.itemsize) for p in properties], big_endian)
    columns = {}
    for index, own in enumerate(properties):
        starts, size = offsets[index : -1 : len(properties)] + own.count_bytes, own.stored.itemsize
        if own.count_bytes:
            sizes = columns[f"{own.name} sizes"] = (offsets[index + 1 :: len(properties)] - starts) // size
            starts = np.repeat(starts - size * (np.cumsum(sizes) - sizes), sizes) + size * np.arange(sizes.sum())
        at_any_byte = np.ndarray((max(len(body) - size + 1, 0),), own.stored, body, strides=(1,))
        # Text keeps all its digits, whatever type the header gives.
        columns[own.name] = at_any_byte[starts].astype(float if own.declared.kind == "f" else own.declared)
    return columns, int(offsets[-1])
