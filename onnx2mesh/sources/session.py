"""A model run as it is, on any number of points, whatever batches it takes."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import onnx

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import ModelError, UsageError, printable, quoted
from ..frontend import Model
from ..frontend.interface import AmbiguousAxes, Interface
from ..frontend.runtime import Run, in_onnxruntime, in_reference, on_gpu
from .batching import with_open_batch
from .graphs import needed_part, with_constants_folded

_GPU_BATCH = 2**16


@dataclass(frozen=True, eq=False)
class Session:
    model: Model  # what is run: only the nodes that the output needs
    interface: Interface
    run: Run
    good_size: int
    device: str = "cpu"
    why_not_on_gpu: str = ""
    is_emulated: bool = False  # by onnx's reference evaluator
    batch_size: int | None = None  # the user's, in place of `good_size`

    @classmethod
    def start(cls, model: Model, interface: Interface, box: Box, device: str, batch_size: int | None) -> Session:
        """The fastest way to run the model that works at two points of the box."""
        plain = needed_part(model, interface)
        folded, rest = plain, interface
        with suppress(Exception):  # a result may have a type that numpy lacks; then the runtime keeps that work
            folded, rest = with_constants_folded(plain, interface)
        if not rest.bound and math.prod(rest.batch_shape(2)) == 1:
            folded, rest = with_open_batch(folded, rest, box)
        size = _batch_for(folded.proto)
        starts: list[Callable[[], Session]] = [
            lambda: cls(folded, rest, in_onnxruntime(folded.proto, optimize=True), size),
            lambda: cls(plain, interface, in_onnxruntime(plain.proto), size),
            lambda: cls(plain, interface, in_reference(plain.proto), size, is_emulated=True),
        ]
        session = replace(_first_to_run(starts, box.spread(2)), batch_size=batch_size)
        if device != "cuda":
            return session
        try:
            moved = replace(session, run=on_gpu(session.model.proto), good_size=_GPU_BATCH, device="cuda")
            moved.values(box.spread(2))
        except Exception as error:
            return replace(
                session, why_not_on_gpu=f"onnxruntime's CUDA provider does not load: {printable(error, 600)}"
            )
        return moved

    @property
    def batch(self) -> int:
        """Points that it is best given at a time. An eighth of that still fills a batch of fixed size."""
        whole = math.prod(self.interface.batch_shape(1))
        return (max(self.batch_size // whole, 1) if self.batch_size else max(self.good_size // whole, 8)) * whole

    def values(self, points: Array, views: Array | None = None) -> Array:
        """The chosen channels at [n, 3] points, each seen along its own direction if the model takes one."""
        step = math.prod(self.interface.batch_shape(1))
        most = step if self.interface.batch_axis is None else self.batch
        if views is not None and not self.interface.takes_a_view_for_each_point:
            most = 1
        parts = []
        for at in range(0, len(points), most):
            batch, seen = points[at : at + most], None if views is None else views[at : at + most]
            count = -(-len(batch) // step)
            try:
                parts.append(self._one_run(batch, seen, count))
            except AmbiguousAxes:
                parts.append(self._one_run(batch, seen, count + 1))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _one_run(self, points: Array, views: Array | None, count: int) -> Array:
        try:
            output = np.asarray(self.run(self.interface.feed(points, count, views))[0])
        except MemoryError:
            raise
        except Exception as error:
            advice = _fixed_axes(self.interface) if "Reshape" in str(error) else ""
            raise ModelError(f"onnxruntime cannot run the model: {printable(error)}{advice}") from None
        return self.interface.by_point(output, count)[: len(points)].astype(float)


def _fixed_axes(interface: Interface) -> str:
    """An exporter writes the example's sizes into each Reshape, whatever the input claims."""
    port, shape = interface.points[0], interface.shape
    others = [axis for axis in range(len(shape)) if axis != interface.axis]
    if not others:
        return ""
    fixed = [axis for axis in others if isinstance(shape[axis], int) and shape[axis] != 1] or others[-1:]
    axis = fixed[-1]
    where = f"at {shape[axis]}" if isinstance(shape[axis], int) else "within the graph"
    return (
        f"\nThe input {quoted(port.name)} has shape [{', '.join(map(printable, shape))}], and its axis {axis} is fixed "
        f'{where}. Export it with only the points\' axis dynamic, as by dynamic_shapes=({{{axis}: "n"}},) in PyTorch.'
    )


def _batch_for(proto: onnx.ModelProto) -> int:
    """A layer's values should stay in the cache. A table of features is long, but no wider for that."""
    widths = [min(tensor.dims) for tensor in proto.graph.initializer if len(tensor.dims) == 2]
    return int(np.clip(2**17 // max(32, *widths, 0), 512, 4096))


def _first_to_run(starts: list[Callable[[], Session]], points: Array) -> Session:
    failures = []
    for start in starts:
        try:
            (session := start()).values(points)
            return session
        except (UsageError, MemoryError):
            raise
        except Exception as error:
            cause = f"onnxruntime cannot load the model: {printable(error)}"
            failures.append(error if isinstance(error, ModelError) else ModelError(cause))
            # The reference evaluator is for kernels that onnxruntime lacks, not for inputs that it rejects.
            if len(failures) == 2 and isinstance(error, ModelError):
                break
    raise failures[1]
