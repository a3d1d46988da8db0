"""Drives the kernels through PyCUDA. The frontier and the visited set stay on the device; the host
hears from it once for each frontier, and takes that frontier's polygons."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pycuda.compiler
import pycuda.driver as cuda

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import Error, printable
from ..cpu import KernelLayer, native
from ..field.ir import FIRST_NODE
from . import layout

SOURCE = Path(__file__).with_name("march.cu")
# No contraction: a vertex must round the same way wherever the compiler inlines its computation.
NVCC_OPTIONS = ("-std=c++17", "--fmad=false")
_SHARED_BYTES = 48 * 1024
_WARPS_PER_PROCESSOR = 32


class Device:
    """The first CUDA device, with the kernels compiled for it."""

    first_capacity = 2**16  # corners; every buffer grows from about this

    def __init__(self) -> None:
        device = cuda.Device(0)
        self.name: str = device.name()
        self.processors: int = device.get_attribute(cuda.device_attribute.MULTIPROCESSOR_COUNT)
        self._context = device.retain_primary_context()
        with self._active():
            module = pycuda.compiler.SourceModule(
                SOURCE.read_text(), options=list(NVCC_OPTIONS), no_extern_c=True, include_dirs=[str(SOURCE.parents[1])]
            )
            self.kernels = {name: module.get_function(name).prepare(types) for name, types in layout.SIGNATURES.items()}
        self._module = module

    @contextmanager
    def _active(self) -> Iterator[None]:
        self._context.push()
        try:
            yield
        except cuda.MemoryError:
            free, total = cuda.mem_get_info()
            raise Error(
                f"The GPU has too little memory for this job: {free / 1e6:,.0f} of {total / 1e6:,.0f} MB were left.\n"
                "Use --device cpu, or mesh the shape in parts with --bounds."
            ) from None
        except cuda.CompileError as error:
            raise Error(
                f"nvcc cannot compile the kernels: {printable(error.stderr or error, 600)}\nUse --device cpu."
            ) from None
        except cuda.Error as error:
            raise Error(f"The CUDA driver failed: {printable(error)}\nUse --device cpu.") from None
        finally:
            cuda.Context.pop()

    def march(
        self,
        run: native.Runner,
        problem: native.Problem,
        layers: list[KernelLayer],
        box: Box,
        seeds: native.CellSeeds,
        max_cells: int,
        tell: Callable[[str], None],
    ) -> native.Marched:
        collector, cells = native.Collector(problem), 0
        with self._active():
            march = _March(self, layers, box, lambda *undecided: native.trace_exactly(run, problem, *undecided))
            try:
                march.start(*native.first_frontier(run, problem, seeds))
                while march.size:
                    cells += march.size
                    if cells > max_cells:
                        raise native.TooManyCells
                    collector.add(*(records.view("u1") for records in march.advance()))
                    tell(f"{cells:,} cells")
            finally:
                march.free()
        return collector.finish(run)


class _Buffer:
    """Device memory that grows."""

    def __init__(self) -> None:
        self._memory: Any = None
        self.size = 0

    def __int__(self) -> int:
        return int(self._memory or 0)

    def reserve(self, size: int, keep: int = 0) -> None:
        if size <= self.size:
            return
        if not keep:
            self.free()
        memory = cuda.mem_alloc(size)
        if keep:
            cuda.memcpy_dtod(memory, self._memory, keep)
            self.free()
        self._memory, self.size = memory, size

    def put(self, array: Array, offset: int = 0) -> _Buffer:
        self.reserve(offset + array.nbytes, keep=offset)
        if array.nbytes:
            cuda.memcpy_htod(int(self) + offset, np.ascontiguousarray(array).reshape(-1).view("u1"))
        return self

    def get(self, count: int, dtype: Any) -> Array:
        array = np.empty(count, dtype)
        if count:
            cuda.memcpy_dtoh(array.view("u1"), int(self))
        return array

    def zero(self, size: int) -> None:
        self.reserve(size)
        cuda.memset_d8(int(self), 0, size)

    def free(self) -> None:
        if self._memory is not None:
            self._memory.free()
        self._memory, self.size = None, 0


class _March:
    def __init__(
        self, device: Device, layers: list[KernelLayer], box: Box, trace_exactly: Callable[[Array, Array], bytes]
    ) -> None:
        self._device, self._layers, self._box, self._trace_exactly = device, layers, box, trace_exactly
        self._buffers: list[_Buffer] = []
        self._nodes = FIRST_NODE + sum(len(layer.off) for layer in layers)
        self._state_bytes = 8 * -(-self._nodes // 64)
        self._cells, self._states, self._next_cells, self._next_states = (self._buffer() for _ in range(4))
        self._network, self._scratch, self._polygons, self._corners = (self._buffer() for _ in range(4))
        self._counters, self._table = self._buffer(), self._buffer()
        self._slots = self._visited = self.size = 0

    def _buffer(self) -> _Buffer:
        self._buffers.append(_Buffer())
        return self._buffers[-1]

    def free(self) -> None:
        for buffer in self._buffers:
            buffer.free()

    def _launch(self, kernel: str, blocks: int, threads: int, *arguments: Any, shared: int = 0) -> None:
        self._device.kernels[kernel].prepared_call(
            (blocks, 1), (threads, 1, 1), *map(int, arguments), shared_size=shared
        )

    def _launch_threads(self, kernel: str, count: int, *arguments: Any) -> None:
        self._launch(kernel, -(-count // layout.MOST_THREADS), layout.MOST_THREADS, *arguments)

    def start(self, cell_bytes: bytes, state_bytes: bytes) -> None:
        cells = np.frombuffer(cell_bytes, layout.CELL)
        self.size = self._visited = len(cells)
        if not self.size:
            return
        self._upload_network()
        self._cells.put(cells)
        self._states.put(np.frombuffer(state_bytes, "u1"))
        self._corners.reserve(self._device.first_capacity * layout.CORNER.itemsize)
        self._make_room_in_table(self._device.first_capacity)
        # The table ignores the lowest bit, and setting it tells a name of zero from a free slot.
        names = self._buffer().put(cells["name"] | np.uint64(1))
        self._launch_threads("remember_names", self.size, names, self.size, self._table, self._slots - 1)

    def _upload_network(self) -> None:
        layers, box = self._layers, self._box
        firsts = np.cumsum([FIRST_NODE, *(len(layer.off) for layer in layers)])
        table, nodes = np.zeros(len(layers), layout.LAYER), np.ones(self._nodes, layout.NODE)
        sources = weights = 0
        for index, (layer, first) in enumerate(zip(layers, firsts)):
            hidden, width = layer.sources >= FIRST_NODE, len(layer.off)
            feeding = np.searchsorted(firsts, layer.sources[hidden], side="right") - 1
            span = (feeding[0], feeding[-1]) if len(feeding) else (0, -1)
            table[index] = (first, width, len(layer.sources), sources, *span, weights, layer.gain)
            own = nodes[first : first + width]
            own["off"], own["on"] = layer.off, layer.on
            own["row_norm"] = np.linalg.norm(layer.weights[hidden], axis=0) * (1 + 2.0**-30) + 2.0**-200
            sources, weights = sources + len(layer.sources), weights + layer.weights.size
        arrays = [
            table,
            nodes,
            np.concatenate([la.sources for la in layers]),
            np.concatenate([la.weights.ravel() for la in layers]),
        ]
        counts = len(layers), self._nodes, table["inputs"].max(), table["gain"].any()
        walls = np.column_stack([box.low, box.high]).ravel()
        pointers = [int(self._buffer().put(array)) for array in arrays]
        self._network.put(np.array([(*pointers, *counts, box.center, walls, box.size / 2)], layout.NETWORK))

    def _make_room_in_table(self, newcomers: int) -> None:
        if 2 * (self._visited + newcomers) <= self._slots:
            return
        old, old_slots = self._table, self._slots
        self._table, self._slots = self._buffer(), 1 << (2 * (self._visited + newcomers)).bit_length()
        self._table.zero(self._slots * layout.NAME_BYTES)
        if old_slots:
            self._launch_threads("remember_names", old_slots, old, old_slots, self._table, self._slots - 1)
        old.free()

    def advance(self) -> tuple[Array, Array]:
        """Traces the frontier and replaces it with the next. Returns its cells and their corners."""
        corners, cells = self._trace(), self._cells.get(self.size, layout.CELL)
        self._make_room_in_table(len(corners))
        # Rounded up, so that a frontier that grows slowly does not allocate each time.
        room = 1 << len(corners).bit_length()
        self._next_cells.reserve(room * layout.CELL.itemsize)
        self._next_states.reserve(room * self._state_bytes)
        self._launch_threads(
            "expand_frontier", len(corners), self._corners, len(corners), self._cells, self._states, self._nodes,
            self._table, self._slots - 1, self._next_cells, self._next_states, self._counters,
        )  # fmt: skip
        self._cells, self._next_cells = self._next_cells, self._cells
        self._states, self._next_states = self._next_states, self._states
        self.size = int(self._counters.get(1, layout.COUNTERS)["next_cells"][0])
        self._visited += self.size
        return cells, corners

    def _trace(self) -> Array:
        planes = self._nodes + 6
        doubles = 5 * planes + len(self._layers) + (planes + 1) // 2
        most_warps = layout.MOST_THREADS // layout.WARP
        in_shared = min(_SHARED_BYTES // (8 * doubles), most_warps)
        warps = in_shared or most_warps
        blocks = -(-min(self.size, self._device.processors * _WARPS_PER_PROCESSOR) // warps)
        if not in_shared:
            self._scratch.reserve(8 * doubles * warps * blocks)
        self._polygons.reserve(layout.POLYGON.itemsize << self.size.bit_length())
        while True:
            capacity = self._corners.size // layout.CORNER.itemsize
            self._counters.zero(layout.COUNTERS.itemsize)
            self._launch(
                "trace_frontier", blocks, warps * layout.WARP, self._network, self._cells, self._states, self.size,
                self._scratch, doubles, self._polygons, self._corners, capacity, self._counters,
                shared=8 * doubles * in_shared,
            )  # fmt: skip
            counters = self._counters.get(1, layout.COUNTERS)[0]
            if (count := int(counters["corners"])) <= capacity:
                break
            self._corners.reserve(2 * count * layout.CORNER.itemsize)

        if counters["undecided"]:
            undecided = np.flatnonzero(self._polygons.get(self.size, layout.POLYGON)["count"] == 0).astype(np.int32)
            states = self._states.get(self.size * self._state_bytes, "u1").reshape(self.size, -1)[undecided]
            settled = np.frombuffer(self._trace_exactly(states.ravel(), undecided), layout.CORNER)
            self._corners.put(settled, offset=count * layout.CORNER.itemsize)
            count += len(settled)
        return self._corners.get(count, layout.CORNER)
