"""Reads an ONNX file, or says what the file is instead. Nothing in it is executed or unpickled."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import onnx
from google.protobuf.message import DecodeError, Message
from onnx import numpy_helper

from ..base.arrays import Array
from ..base.errors import ModelError, UsageError, printable, quoted
from ..base.files import PathLike
from ..formats.text import decoded
from . import limits

OnnxSource = PathLike | bytes | bytearray | memoryview | onnx.ModelProto

# For listing a folder. A file that is named may have any extension.
MODEL_EXTENSIONS = (".onnx", ".onnxtxt", ".onnxtext", ".onnxjson", ".textproto", ".prototxt", ".pbtxt", ".txtpb")

_EXPORT = "docs/exporting.md has a recipe."
_FROM_TORCH = f"is a PyTorch checkpoint, not an ONNX model.\nExport it with torch.onnx.export; {_EXPORT}"
_FROM_KERAS = f"is a Keras checkpoint, not an ONNX model.\nConvert it with tf2onnx; {_EXPORT}"


@dataclass(frozen=True, eq=False)
class Model:
    proto: onnx.ModelProto  # with its external data loaded and its functions inlined
    name: str

    @cached_property
    def opsets(self) -> dict[str, int]:
        return {("" if entry.domain == "ai.onnx" else entry.domain): entry.version for entry in self.proto.opset_import}

    @cached_property
    def weights(self) -> dict[str, Array]:
        return graph_weights(self.proto.graph)

    @cached_property
    def metadata(self) -> dict[str, str]:
        return {entry.key: entry.value for entry in self.proto.metadata_props}


def read_model(source: OnnxSource) -> Model:
    path = None
    if isinstance(source, onnx.ModelProto):
        proto, name = onnx.ModelProto(), "The model"
        proto.CopyFrom(source)
    elif isinstance(source, bytes | bytearray | memoryview):
        name = "The model"
        proto = _parse(bytes(source), name)
    elif isinstance(source, str | os.PathLike):
        name, path = quoted(os.fspath(source)), Path(source)
        proto = _parse(_read_bytes(Path(source), name), name)
    else:
        kind = type(source).__name__
        raise UsageError(f"A model is a path, bytes, a ModelProto, a Network, a function or a module, not a {kind}.")

    if not proto.graph.output or not proto.opset_import:
        raise ModelError(f"{name} is incomplete: it lacks a graph or its opset.\nCopy or export it again.")
    limits.check("The graph", _inlined_size(proto), "nodes", limits.GRAPH_NODES)
    _escape_foreign_text(proto)
    _load_external_data(proto, path)
    if proto.functions:
        from onnx import inliner

        try:
            proto = inliner.inline_local_functions(proto, convert_version=not _share_opsets(proto))
        except Exception as error:
            raise ModelError(f"{name} has local functions that cannot be inlined: {printable(error)}") from None
    for node in all_nodes(proto.graph.node):
        # A hint that lets onnxruntime round the values to 8 bits, and no part of the function.
        for attribute in [a for a in node.attribute if (node.op_type, a.name) == ("MatMulNBits", "accuracy_level")]:
            node.attribute.remove(attribute)
    return Model(proto, name)


def _share_opsets(proto: onnx.ModelProto) -> bool:
    """A function may name an older opset, if its operators have not changed since. False if one has."""
    versions, all_shared = {entry.domain: entry.version for entry in proto.opset_import}, True
    for function in proto.functions:
        for entry in function.opset_import:
            if entry.domain not in versions:
                proto.opset_import.add(domain=entry.domain, version=versions.setdefault(entry.domain, entry.version))
            used = {node.op_type for node in all_nodes(function.node) if onnx.defs.has(node.op_type, entry.domain)}
            first = max(
                (
                    onnx.defs.get_schema(name, max(versions[entry.domain], entry.version), entry.domain).since_version
                    for name in used
                ),
                default=0,
            )
            if first <= min(entry.version, versions[entry.domain]):
                entry.version = versions[entry.domain]
            else:
                all_shared = False
    return all_shared


def _read_bytes(path: Path, name: str) -> bytes:
    if kind := _scan_format(path):
        raise ModelError(f"{name} holds a scan in {kind}, which is not read here.\ndocs/maps.md has a two-line recipe.")
    if os.path.isdir(path):
        hint = "Convert a SavedModel with tf2onnx." if (path / "saved_model.pb").exists() else "Name the .onnx file."
        raise ModelError(f"{name} is a folder, not an ONNX model.\n{hint}")
    try:
        limits.check(name, path.stat().st_size, "bytes", limits.FILE_BYTES)
        return path.read_bytes()
    except FileNotFoundError:
        raise ModelError(f"{name} does not exist: no such file.\nCheck the path.") from None
    except (OSError, ValueError) as error:
        raise ModelError(f"Cannot read {name}: {getattr(error, 'strerror', error)}.") from None


def _scan_format(path: Path) -> str | None:
    """By its name or its first bytes, since it may be huge. A DICOM series is a folder."""
    start, name = b"", path.name.lower()
    with suppress(OSError, ValueError):
        if (sample := max(path.iterdir()) if path.is_dir() else path).is_file():  # a pipe can be read only once
            with sample.open("rb") as file:
                start = file.read(348)
    kinds = {
        "NIfTI": name.endswith((".nii", ".nii.gz")) or start[344:] == b"n+1\0",
        "NRRD": name.endswith((".nrrd", ".nhdr")) or start.startswith(b"NRRD000"),
        "DICOM": name.endswith(".dcm") or start[128:132] == b"DICM",
    }
    return next((kind for kind, holds in kinds.items() if holds and start), None)


def _other_format(data: bytes) -> str | None:
    start = data[:1024].removeprefix(b"\xef\xbb\xbf").lstrip()
    if not start:
        return "is empty.\nCopy or export it again."
    if start.startswith(b"version https://git-lfs"):
        return "is a Git LFS pointer, not the model itself.\nRun `git lfs pull` in its repository."
    if data.startswith(b"PK\x03\x04"):
        names = data[:4096] + data[-65536:]
        if b".pkl" in names:
            return _FROM_TORCH
        if b"weights.h5" in names or b"config.json" in names:
            return _FROM_KERAS
        return "is a ZIP archive, not an ONNX model.\nUnpack it first."
    if data.startswith(b"\x93NUMPY"):
        return "is an array of samples, not a model.\nIt can only be meshed, as in `onnx2mesh scan.npy scan.ply`."
    if data.startswith(b"\x89HDF"):
        return _FROM_KERAS
    if data[0] == 0x80 and data[1:2] in b"\x02\x03\x04\x05":
        return f"is a Python pickle, such as a PyTorch checkpoint, not an ONNX model.\nExport it first; {_EXPORT}"
    if data[8:10] == b'{"' and data[4:8] == bytes(4):
        return f"holds safetensors weights but no graph.\nExport the model with torch.onnx.export; {_EXPORT}"
    if data[4:8] in (b"TFL3", b"ORTM"):
        return "is a TensorFlow Lite or ORT-format file, not an ONNX model.\nConvert it, or use the .onnx file."
    if data.startswith(b"\x1f\x8b"):
        return "is compressed with gzip.\nUnpack it first."
    if start[:9].lower().startswith((b"<!doctype", b"<html")):
        return "is a web page, not an ONNX model.\nDownload the raw file instead."
    return None


def _parse_text(data: bytes, name: str) -> onnx.ModelProto | None:
    """ONNX's three text forms, told apart by how they start. None if it is none of them."""
    start = re.sub(r"(?m)^\s*#.*", "", decoded(data[:4096])).lstrip()
    openings = {
        "json": r'\{\s*"',
        "onnxtxt": r"<\s*(ir_version|opset_import|producer_name)\s*:",
        "textproto": r"(ir_version|producer_name):|(graph|opset_import):? ?\{",
    }
    kind = next((kind for kind, opening in openings.items() if re.match(opening, start)), None)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that onnxtxt is experimental
            return (
                onnx.serialization.registry.get(kind).deserialize_proto(decoded(data), onnx.ModelProto())
                if kind
                else None
            )
    except Exception as error:
        raise ModelError(
            f"{name} is not a whole ONNX model in {kind} form: {printable(error)}\nExport it again."
        ) from None


def _parse(data: bytes, name: str) -> onnx.ModelProto:
    if problem := _other_format(data):
        raise ModelError(f"{name} {problem}")
    if proto := _parse_text(data, name):
        return proto
    try:
        return onnx.ModelProto.FromString(data)
    except DecodeError:
        raise ModelError(f"{name} is cut short, damaged, or not an ONNX file.\nCopy or export it again.") from None


def _escape_foreign_text(message: Message) -> None:
    """protobuf gives bytes for a name that is not UTF-8, and onnx and onnxruntime then fail on it."""
    if isinstance(message, onnx.TensorProto):  # listing its fields would copy the weights
        fields = [(message.DESCRIPTOR.fields_by_name["name"], message.name)]
    else:
        fields = message.ListFields()
    for field, value in fields:
        if field.type == field.TYPE_MESSAGE:
            for child in [value] if isinstance(value, Message) else value:
                _escape_foreign_text(child)
        elif field.type == field.TYPE_STRING and isinstance(value, bytes):
            setattr(message, field.name, value.decode(errors="backslashreplace"))
        elif field.type == field.TYPE_STRING and not isinstance(value, str):
            for index, text in enumerate(value):
                if isinstance(text, bytes):
                    value[index] = text.decode(errors="backslashreplace")


def subgraphs(node: onnx.NodeProto) -> list[onnx.GraphProto]:
    return [attribute.g for attribute in node.attribute if attribute.HasField("g")]


def all_nodes(nodes: Iterable[onnx.NodeProto]) -> Iterator[onnx.NodeProto]:
    for node in nodes:
        yield node
        for graph in subgraphs(node):
            yield from all_nodes(graph.node)


def _inlined_size(proto: onnx.ModelProto) -> int:
    functions = {(function.domain, function.name, function.overload): function for function in proto.functions}
    sizes: dict[tuple[str, str, str], int] = {}

    def size_of(nodes: Iterable[onnx.NodeProto], depth: int) -> int:
        if depth > 100:
            raise ModelError("The model's local functions call each other without end.\nExport it again.")
        total = 0
        for node in all_nodes(nodes):
            key = (node.domain, node.op_type, node.overload)
            if key in functions and key not in sizes:
                sizes[key] = size_of(functions[key].node, depth + 1)
            total += max(sizes.get(key, 1), 1)
        return total

    return size_of(proto.graph.node, 0)


def _load_external_data(proto: onnx.ModelProto, model_path: Path | None) -> None:
    tensors = list(proto.graph.initializer)
    for node in all_nodes([*proto.graph.node, *(node for function in proto.functions for node in function.node)]):
        tensors += [attribute.t for attribute in node.attribute if attribute.HasField("t")]
        tensors += [tensor for graph in subgraphs(node) for tensor in graph.initializer]
    total = 0
    for tensor in tensors:
        if tensor.data_location != onnx.TensorProto.EXTERNAL:
            continue
        entries = {entry.key: entry.value for entry in tensor.external_data}
        path = _external_path(entries.get("location", ""), model_path)
        try:
            size, offset = path.stat().st_size, int(entries.get("offset", 0))
            length = int(entries.get("length", size - offset))
            if offset < 0 or length < 0 or offset + length > size:
                raise ValueError
            total += length
            limits.check("The external data", total, "bytes", limits.FILE_BYTES)
            with path.open("rb") as file:
                file.seek(offset)
                tensor.raw_data = file.read(length)
        except (OSError, ValueError):
            raise ModelError(
                f"The external data {quoted(entries['location'])} is cut short or unreadable: it lacks the weights "
                f"{quoted(tensor.name)}.\nCopy it again; if it is a Git LFS pointer, run `git lfs pull`."
            ) from None
        tensor.data_location = onnx.TensorProto.DEFAULT
        del tensor.external_data[:]


def _external_path(location: str, model_path: Path | None) -> Path:
    subject = f"The model keeps its weights in the external file {quoted(location)}"
    if model_path is None:
        raise ModelError(f"{subject}, which did not come with it.\nGive the model's path, or save it as one file.")
    # The model may be a link, as in a Hugging Face cache. Then its data may lie beside the file itself.
    folders = [model_path.parent.resolve(), model_path.resolve().parent]
    paths = [] if "\0" in location else [Path(os.path.realpath(folder / location)) for folder in folders]
    path = next((path for path in paths if path.exists()), next(iter(paths), None))
    if path is None or not any(map(path.is_relative_to, folders)):
        raise ModelError(
            f"{subject}, which is outside the model's folder.\nSave the model again with its data beside it."
        )
    if not os.path.isfile(path):
        raise ModelError(f"{subject}, which is missing.\nCopy that file into the model's folder.")
    return path


def widened(array: Array) -> Array:
    """Floats of every width as float64, which holds them all exactly."""
    with np.errstate(invalid="ignore"):
        return array.astype(np.float64, copy=False) if "float" in array.dtype.name else array


def tensor_array(tensor: onnx.TensorProto | onnx.SparseTensorProto) -> Array:
    values = tensor.values if isinstance(tensor, onnx.SparseTensorProto) else tensor
    limits.check(f"The tensor {quoted(values.name)}", math.prod(tensor.dims), "elements", limits.TENSOR_ELEMENTS)
    try:
        if values.data_location == onnx.TensorProto.EXTERNAL:
            raise ValueError("sparse external data is not read")
        array = widened(numpy_helper.to_array(values))
        if isinstance(tensor, onnx.SparseTensorProto):
            indices, dense = tensor_array(tensor.indices), np.zeros(tuple(tensor.dims), array.dtype)
            dense.flat[np.ravel_multi_index(tuple(indices.T), dense.shape) if indices.ndim == 2 else indices] = array
            return dense
        return array
    except (ValueError, TypeError, KeyError, IndexError) as error:
        raise ModelError(f"The tensor {quoted(values.name)} is damaged: {printable(error)}\nExport it again.") from None


def graph_weights(graph: onnx.GraphProto) -> dict[str, Array]:
    sparse = {tensor.values.name: tensor_array(tensor) for tensor in graph.sparse_initializer}
    return sparse | {tensor.name: tensor_array(tensor) for tensor in graph.initializer}
