"""How points go into a model and values come out of it."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import onnx

from ..base.arrays import Array
from ..base.errors import ModelError, UsageError, listed, printable, quoted
from ..base.settings import Binding, channels_in
from ..formats import read_array
from . import limits
from .reading import Model, all_nodes, widened


@dataclass(frozen=True)
class Port:
    """An input or output. A dynamic dimension is its name, or "?"."""

    name: str
    shape: tuple[int | str, ...] | None
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, info: onnx.ValueInfoProto) -> Port:
        tensor = info.type.tensor_type
        shape = tuple(d.dim_value if d.dim_value > 0 else d.dim_param or "?" for d in tensor.shape.dim)
        known = tensor.elem_type in onnx.helper.get_all_tensor_dtypes()
        dtype = onnx.helper.tensor_dtype_to_np_dtype(tensor.elem_type) if known else np.dtype(object)
        return cls(info.name, shape if tensor.HasField("shape") else None, dtype)

    def __str__(self) -> str:
        shape = "of any shape" if self.shape is None else f"[{', '.join(printable(size, 40) for size in self.shape)}]"
        return f"{quoted(self.name)} {shape}"


class AmbiguousAxes(Exception):
    """The output has as many channels as it was given points, so another count must be tried."""


@dataclass(frozen=True, eq=False)
class Interface:
    """One way to call a model as a function of a point."""

    nodes: list[onnx.NodeProto]  # those that the output needs, in order
    points: list[Port]  # one input, or x, y and z
    shape: tuple[int | str, ...]  # of each of them
    axis: int | None  # of the coordinates, if there is one input
    packed: Array | None  # the point input's other columns
    coordinates_first: bool
    bound: dict[Port, Array]
    output: str
    channels: tuple[int, ...] | None  # empty for all of them
    view: Port | None  # the input that takes a viewing direction
    repeated: dict[Port, int]  # the inputs that want a copy of their value for each point, with the axis for that
    batched: bool = True  # whether a dynamic dimension may really be more than 1

    @property
    def batch_axis(self) -> int | None:
        dynamic = [axis for axis, size in enumerate(self.shape) if isinstance(size, str) and axis != self.axis]
        return dynamic[-1] if dynamic and self.batched else None

    def batch_shape(self, count: int) -> tuple[int, ...]:
        """The point input's shape without the coordinates; `count` fills one dynamic dimension."""
        sizes = [count if axis == self.batch_axis else size for axis, size in enumerate(self.shape)]
        return tuple(1 if isinstance(size, str) else size for axis, size in enumerate(sizes) if axis != self.axis)

    def arranged(self, rows: Array, count: int) -> dict[Port, Array]:
        """All inputs, from one row of coordinates, and of packed columns, for each point of a batch."""
        batch = self.batch_shape(count)
        if self.axis is None:
            feed = {port: rows[:, column].reshape(batch) for column, port in enumerate(self.points)}
        else:
            feed = {self.points[0]: np.moveaxis(rows.reshape(*batch, -1), -1, self.axis)}
        for port, array in self.bound.items():
            feed[port] = np.repeat(array, count, self.repeated[port]) if port in self.repeated else array
        return feed

    def feed(self, points: Array, count: int, views: Array | None = None) -> dict[str, Array]:
        """What onnxruntime takes for one batch. Points are repeated to fill one of fixed size."""
        shape = self.batch_shape(count)
        rows = points.astype(self.points[0].dtype)
        rows = rows if len(rows) == math.prod(shape) else np.resize(rows, (math.prod(shape), 3))
        arrays = self.arranged(self.with_packed(rows, self.packed), count)
        if views is not None and self.view is not None:
            if not self.takes_a_view_for_each_point:
                arrays[self.view] = np.resize(views, arrays[self.view].shape)
            elif self.view.shape is None or len(self.view.shape) == len(shape) + 1:
                arrays[self.view] = np.moveaxis(
                    np.resize(views, (*shape, 3)), -1, -1 if self.axis is None else self.axis
                )
            else:
                arrays[self.view] = np.resize(views, (*[1] * (len(self.view.shape) - 2), len(rows), 3))
        return {port.name: np.asarray(array, port.dtype, order="C") for port, array in arrays.items()}

    @property
    def takes_a_view_for_each_point(self) -> bool:
        if self.view is None or self.view.shape is None:
            return True
        room = math.prod(2 if isinstance(size, str) else size for size in self.view.shape)
        return room >= 3 * math.prod(self.batch_shape(2))

    def with_packed(self, coordinates: Array, packed: Array | None) -> Array:
        if packed is None:
            return coordinates
        columns = [np.broadcast_to(packed, (len(coordinates), len(packed))), coordinates]
        return np.hstack(columns[::-1] if self.coordinates_first else columns)

    def by_point(self, output: Array, count: int) -> Array:
        """The chosen channels of an output, as [points, channels]."""
        points = math.prod(self.batch_shape(count))
        channels, rest = divmod(output.size, points)
        if rest or not channels:
            raise ModelError(
                f"The output {quoted(self.output)} has shape {list(output.shape)} for {points} points, "
                "which is not one value, or one set of channels, for each point.\nChoose another with --output."
            )
        axes = [axis for axis, size in enumerate(output.shape) if size == channels]
        if len(axes) > 1 and channels == count > 1 and self.batch_axis is not None:
            raise AmbiguousAxes
        if axes:
            output = np.moveaxis(
                output, self.axis if self.axis in axes and output.ndim == len(self.shape) else axes[-1], -1
            )
        chosen = chosen_channels(self.channels, channels, f"The output {quoted(self.output)}")
        return output.reshape(points, channels)[:, chosen]


def chosen_channels(wanted: tuple[int, ...] | None, channels: int, owner: str) -> list[int]:
    chosen = list(wanted or range(channels))
    if (wanted is None and channels > 1) or not -channels <= min(chosen) <= max(chosen) < channels:
        choices = ", ".join(map(str, range(channels))) if channels <= 8 else f"0 to {channels - 1}"
        raise UsageError(
            f"{owner} has {channels} channel{'s' * (channels > 1)}: {choices}.\n"
            "Choose the field's with --channel K, or take their union with --channel all."
        )
    return chosen


def free_inputs(model: Model) -> list[Port]:
    return [Port.of(info) for info in model.proto.graph.input if info.name not in model.weights]


def interfaces(model: Model, binding: Binding, view_input: str | None) -> list[Interface]:
    """The ways to call the model that the binding leaves open, likeliest first."""
    output = _chosen_output(model, binding.output)
    nodes, names = needed_by(model.proto.graph, output)
    declared = {info.name: Port.of(info) for info in model.proto.graph.input}
    given = {name: _as_array(name, value) for name, value in (binding.input or {}).items()}
    if view_input and view_input in declared:
        given.setdefault(view_input, np.array([0.0, 0.0, 1.0]))
    chosen = binding.point_input
    chosen = (
        list(chosen or []) if not isinstance(chosen, str) else [chosen] if chosen in declared else chosen.split(",")
    )
    for name in [*given, *chosen, *filter(None, [view_input])]:
        if name not in declared:
            raise UsageError(
                f"The model has no input {quoted(name)}. It has {listed(p.name for p in free_inputs(model))}."
            )
    ports = [port for port in free_inputs(model) if port.name in names]
    points = [declared[name] for name in chosen] or _point_inputs(ports, given, free_inputs(model))
    if len(points) not in (1, 3) or len(set(points)) < len(points):
        raise UsageError("--point-input takes one name, or three separated by commas.")
    for port in ports:
        if port not in points and port.name not in given:
            raise UsageError(
                f"The model's input {port} has no value.\nGive it one with --input {printable(port.name)}=FILE.npy."
            )
    for port in points:
        if "float" not in port.dtype.name:
            raise ModelError(f"The point input {port} holds {port.dtype.name}, not floating-point coordinates.")

    packed = given.pop(points[0].name).ravel() if len(points) == 1 and points[0].name in given else None
    bound = {declared[name]: _fitted(declared[name], array) for name, array in given.items() if name in names}
    shape = points[0].shape if points[0].shape is not None else ("?", "?" if len(points) == 1 else 1)
    axes: Sequence[int | None] = [None] if len(points) == 3 else _coordinate_axes(points[0], shape, packed)
    limits.check(f"The input {points[0]}", math.prod(n for n in shape if isinstance(n, int)), "elements", 2**24)
    first = binding.coordinates == "first"
    channels, view = channels_in(binding.channel), next((port for port in bound if port.name == view_input), None)
    if view_input in [port.name for port in points]:
        raise UsageError(
            f"--view-input names the point input, {points[0]}. The direction must have an input of its own."
        )
    plain = [Interface(nodes, points, shape, axis, packed, first, bound, output, channels, view, {}) for axis in axes]
    # Some exports declare a dynamic batch and yet have a size of 1 baked in.
    single = [replace(interface, batched=False) for interface in plain if interface.batch_axis is not None]
    return [replace(each, repeated=repeated) for each in plain for repeated in _repetitions(each)] + single


def _repetitions(interface: Interface) -> Iterator[dict[Port, int]]:
    """Which inputs may want a value for each point. Exporters often give each input's batch axis its own name."""
    named, possible = dict[Port, int](), dict[Port, int]()
    for port, array in interface.bound.items() if interface.batch_axis is not None else ():
        sizes = port.shape or ()
        if axes := [axis for axis, size in enumerate(sizes) if isinstance(size, str) and array.shape[axis] == 1]:
            alike = [axis for axis in axes if sizes[axis] == interface.shape[interface.batch_axis or 0] != "?"]
            (named if alike else possible)[port] = (alike or axes)[-1]
            if port == interface.view and port in possible and len(sizes) == len(interface.shape):
                named[port] = possible.pop(port)
    choices = (chosen for count in range(len(possible) + 1) for chosen in itertools.combinations(possible, count))
    for chosen in itertools.islice(choices, 16):
        yield named | {port: possible[port] for port in chosen}


def _chosen_output(model: Model, name: str | int | None) -> str:
    outputs = [Port.of(info) for info in model.proto.graph.output]
    if name in [port.name for port in outputs] or (name is None and len(outputs) == 1):
        return name or outputs[0].name
    problem = "several outputs" if name is None else f"no output {quoted(name)}, only"
    raise UsageError(f"The model has {problem}: {', '.join(map(str, outputs))}.\nChoose the field with --output NAME.")


def needed_by(graph: onnx.GraphProto, output: str) -> tuple[list[onnx.NodeProto], set[str]]:
    """The nodes behind an output, sorted even if the file's are not, and the names that they read."""
    nodes = list(graph.node)
    producer = {name: at for at, node in enumerate(nodes) for name in node.output if name}
    order, names, seen = [], {output}, set()
    stack = [(producer[output], False)] if output in producer else []
    while stack:
        at, is_ready = stack.pop()
        if is_ready:
            order.append(nodes[at])
        elif at not in seen:
            seen.add(at)
            reads = [name for node in all_nodes([nodes[at]]) for name in node.input]
            names.update(reads)
            stack += [(at, True), *((producer[name], False) for name in reversed(reads) if name in producer)]
    return order, names


def _as_array(name: str, value: Any) -> Array:
    try:
        array = read_array(value) if isinstance(value, str | os.PathLike) else np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise UsageError(f"The value for the input {quoted(name)} is not an array: {printable(error)}") from None
    if array.dtype.kind not in "fiub" or not array.size or not np.isfinite(array).all():
        raise UsageError(f"The value for the input {quoted(name)} must be finite numbers, with no NaN, and not empty.")
    return array


def _point_inputs(ports: list[Port], given: dict[str, Array], everything: list[Port]) -> list[Port]:
    unbound = [port for port in ports if port.name not in given]
    scalars = [
        p
        for p in everything
        if p.name not in given and p.shape is not None and all(n == 1 or isinstance(n, str) for n in p.shape)
    ]
    triples = [port for port in unbound if port.shape is None or 3 in port.shape]
    if len(scalars) == 3 and not triples:
        letters = [port.name.lower().split(":")[0][-1:] for port in scalars]
        return [scalars[letters.index(letter)] for letter in "xyz"] if sorted(letters) == list("xyz") else scalars
    packed = [p for p in ports if p.name in given and p.shape and given[p.name].size + 3 in p.shape]
    for candidates in (triples, packed, unbound, ports):
        if len(candidates) == 1:
            return candidates
        if candidates:
            raise UsageError(
                f"It is unclear which input is the point: {', '.join(map(str, candidates))}.\n"
                "Name it with --point-input NAME, and give the others with --input NAME=FILE.npy."
            )
    raise ModelError("The output does not depend on any input, so it has no surface.\nChoose another with --output.")


def _coordinate_axes(port: Port, shape: tuple[int | str, ...], packed: Array | None) -> list[int]:
    width = 3 + (0 if packed is None else packed.size)
    axes = [axis for axis in reversed(range(len(shape))) if shape[axis] == width]
    if axes or (shape and all(size == 1 or isinstance(size, str) for size in shape[1:]) and isinstance(shape[-1], str)):
        return axes or [len(shape) - 1]
    columns = next((size for size in reversed(shape) if isinstance(size, int)), 1)
    if columns < 3:
        raise ModelError(
            f"The input {port} takes {columns} coordinate{'s' * (columns > 1)} for each point, and a surface needs 3.\n"
            "If another input is the point, name it with --point-input."
        )
    problem = "no value for the rest" if packed is None else f"{packed.size} values, not {columns - 3}, for the rest"
    raise UsageError(
        f"The input {port} has {columns} columns: 3 coordinates, and {problem}.\n"
        f"Give the other {columns - 3} with --input {printable(port.name)}=FILE.npy."
    )


def _fitted(port: Port, array: Array) -> Array:
    """The array in the input's shape, with leading axes of size 1 added or dropped as needed."""
    array = widened(array.astype(np.float64) if "float" in port.dtype.name else array.astype(port.dtype))
    if port.shape is None:
        return array
    if array.ndim == 2 and port.shape[-2:-1] == (3,) and array.shape[1] == 3 and port.shape[-1] != 3:
        array = array.T  # a cloud from a file has a point in each row, and PointNet wants one in each column
    sizes = [size for size in array.shape if size != 1]
    rank = len(port.shape)
    guesses = [array.shape, (1,) * (rank - array.ndim) + array.shape, (1,) * (rank - len(sizes)) + tuple(sizes)]
    if len(sizes) == 1:
        guesses.append(tuple(size if isinstance(size, int) else 1 for size in port.shape))
        guesses.append(tuple(size if size == array.size else 1 for size in port.shape))
    for guess in guesses:
        if len(guess) == rank and math.prod(guess) == array.size:
            wanted = [have if isinstance(size, str) else size for size, have in zip(port.shape, guess)]
            # One code serves a fixed batch of points.
            shared = range(1, rank)
            if list(guess) == wanted or any(
                math.prod(guess[:n]) == 1 and list(guess[n:]) == wanted[n:] for n in shared
            ):
                return np.broadcast_to(array.reshape(guess), wanted)
    raise UsageError(
        f"The value for the input {port} has shape {list(array.shape)}.\nGive an array of the input's shape."
    )
