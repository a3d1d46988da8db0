"""A model run as it is, on any number of points, whatever batches it takes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import onnx

from ..base.arrays import Array
from ..base.errors import ModelError, UsageError, printable
from .batching import with_open_batch
from .interface import AmbiguousAxes, Interface
from .reading import Model, all_nodes
from .runtime import Run, in_onnxruntime, in_reference, model_of, on_gpu_if_it_loads

_LARGEST_RUN = 2**16
_TRIAL_POINTS = 61


@dataclass(frozen=True, eq=False)
class Session:
    reading: Interface
    run: Run
    good_size: int
    is_on_gpu: bool = False
    inside: str = "negative"  # the solid side, which says what the union of several channels is

    @classmethod
    def plain(cls, model: Model, reading: Interface) -> Session:
        """With no graph optimizations, so that it can judge the lowering."""
        proto = _needed_part(model, reading)
        return _first_to_run(reading, _batch_for(proto), lambda: in_onnxruntime(proto), lambda: in_reference(proto))

    @classmethod
    def fast(cls, model: Model, reading: Interface, try_gpu: bool) -> Session:
        proto = _needed_part(model, reading)
        # As constants, codes and clouds go through their encoder once, not for every batch.
        feeds = [
            reading.arranged(reading.with_packed(np.zeros((math.prod(reading.batch_shape(n)), 3)), reading.packed), n)
            for n in (1, 2)
        ]
        fixed = {
            port.name: port
            for port in reading.bound
            if feeds[0][port].shape == feeds[1][port].shape and port != reading.view
        }
        inputs = [info for info in proto.graph.input if info.name not in fixed]
        del proto.graph.input[:]
        proto.graph.input.extend(inputs)
        for name, port in fixed.items():
            proto.graph.initializer.append(onnx.numpy_helper.from_array(np.asarray(feeds[0][port], port.dtype), name))
        rest = replace(reading, bound={port: array for port, array in reading.bound.items() if port.name not in fixed})

        if not rest.bound and math.prod(rest.batch_shape(2)) == 1:
            proto, rest = _batched_if_alike(proto, rest)
        if try_gpu and (run := on_gpu_if_it_loads(proto, lambda run: cls(rest, run, 1)(np.zeros((2, 3))))):
            return cls(rest, run, _LARGEST_RUN, is_on_gpu=True)
        try:
            return _first_to_run(rest, _batch_for(proto), lambda: in_onnxruntime(proto, optimize=True))
        except ModelError:
            return cls.plain(model, reading)

    @property
    def batch(self) -> int:
        """Points that it is best given at a time. An eighth of that still fills a batch of fixed size."""
        whole = math.prod(self.reading.batch_shape(1))
        return max(self.good_size // whole, 8) * whole

    @property
    def point_type(self) -> np.dtype[Any]:
        return self.reading.points[0].dtype

    def __call__(self, points: Array) -> Array:
        """The field at [n, 3] points: the chosen channel, or the union of several."""
        values = self.channels(points)
        return (
            values[:, 0]
            if values.shape[1] == 1
            else values.min(axis=1)
            if self.inside == "negative"
            else values.max(axis=1)
        )

    def channels(self, points: Array, views: Array | None = None) -> Array:
        """The chosen channels at [n, 3] points, each seen along its own direction if the model takes one."""
        reading = self.reading
        step = math.prod(reading.batch_shape(1))
        most = step if reading.batch_axis is None else self.batch
        if reading.view is None:
            views = None
        elif views is not None and not self._takes_a_view_for_each_point():
            most = 1
        parts = []
        for at in range(0, len(points), most):
            batch, seen = points[at : at + most], None if views is None else views[at : at + most]
            count = -(-len(batch) // step)
            try:
                parts.append(self._one_run(batch, seen, count))
            except AmbiguousAxes:
                parts.append(self._one_run(batch, seen, count + 1))
        return np.concatenate(parts) if parts else np.empty((0, 1))

    def _takes_a_view_for_each_point(self) -> bool:
        view = self.reading.view
        assert view is not None
        room = math.prod(2 if isinstance(size, str) else size for size in view.shape or ())
        return view.shape is None or room >= 3 * math.prod(self.reading.batch_shape(2))

    def _one_run(self, points: Array, views: Array | None, count: int) -> Array:
        reading, shape = self.reading, self.reading.batch_shape(count)
        rows = points.astype(self.point_type)
        rows = rows if len(rows) == math.prod(shape) else np.resize(rows, (math.prod(shape), 3))
        arrays = reading.arranged(reading.with_packed(rows, reading.packed), count)
        if views is not None and reading.view is not None:
            if self._takes_a_view_for_each_point():
                laid_out = np.moveaxis(np.resize(views, (*shape, 3)), -1, -1 if reading.axis is None else reading.axis)
                same_rank = reading.view.shape is None or len(reading.view.shape) == laid_out.ndim
                arrays[reading.view] = (
                    laid_out
                    if same_rank
                    else np.resize(views, (len(rows), 3)).reshape(*[1] * (len(reading.view.shape or ()) - 2), -1, 3)
                )
            else:
                arrays[reading.view] = np.resize(views, arrays[reading.view].shape)
        try:
            feed = {port.name: np.asarray(array, port.dtype, order="C") for port, array in arrays.items()}
            output = np.asarray(self.run(feed)[0], float)
        except MemoryError:
            raise
        except Exception as error:
            raise ModelError(f"onnxruntime cannot run the model: {printable(error)}") from None
        return reading.by_point(output, count)[: len(points)]


def _needed_part(model: Model, reading: Interface) -> onnx.ModelProto:
    source = model.proto.graph
    fed = {port.name for port in (*reading.points, *reading.bound)}
    read = {name for node in all_nodes(reading.nodes) for name in node.input} - fed
    graph = onnx.GraphProto(name="field", node=reading.nodes, output=[onnx.ValueInfoProto(name=reading.output)])
    graph.input.extend(info for info in source.input if info.name in fed)
    graph.initializer.extend(tensor for tensor in source.initializer if tensor.name in read)
    graph.sparse_initializer.extend(tensor for tensor in source.sparse_initializer if tensor.values.name in read)
    return model_of(graph, model.opsets)


def _batched_if_alike(proto: onnx.ModelProto, reading: Interface) -> tuple[onnx.ModelProto, Interface]:
    """A model that was exported for one point usually takes many as well, which is tens of times faster."""
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (_TRIAL_POINTS, 3)) * 4.0 ** rng.integers(-2, 3, (_TRIAL_POINTS, 1))
    for wide_proto, wide in with_open_batch(proto, reading):
        try:
            one_by_one = _first_to_run(reading, 1, partial(in_onnxruntime, proto)).channels(points)
            together = _first_to_run(wide, len(points), partial(in_onnxruntime, wide_proto)).channels(points)
        except (ModelError, UsageError):
            continue
        with np.errstate(all="ignore"):
            if together.shape == one_by_one.shape and np.abs(together - one_by_one).max() < 1e-4 * np.ptp(one_by_one):
                return wide_proto, wide
    return proto, reading


def _batch_for(proto: onnx.ModelProto) -> int:
    """A layer's values should stay in the cache. A table of features is long, but no wider for that."""
    widths = [min(tensor.dims) for tensor in proto.graph.initializer if len(tensor.dims) == 2]
    return int(np.clip(2**17 // max(32, *widths, 0), 512, 4096))


def _first_to_run(reading: Interface, batch: int, *starts: Callable[[], Run]) -> Session:
    failures = []
    for start in starts:
        try:
            session = Session(reading, start(), batch)
            session(np.zeros((2, 3)))
            return session
        except ModelError as error:
            failures.append(error)
        except (UsageError, MemoryError):
            raise
        except Exception as error:
            failures.append(ModelError(f"onnxruntime cannot load the model: {printable(error)}"))
    raise failures[0]
