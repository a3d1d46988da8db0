"""All that touches PyCUDA: a GPU, and a context on it with the kernels loaded."""

from __future__ import annotations

import functools
import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pycuda.compiler
import pycuda.driver as cuda

from ..base.arrays import Array
from ..base.errors import printable
from ..base.machine import cache_folder
from .job import DeviceError

SOURCE = Path(__file__).parent / "device/march.cu"
# No contraction: the error bounds count the roundings that the source spells.
NVCC_OPTIONS = ("-std=c++17", "--fmad=false")
# Every kernel takes four buffers and a layer.
SIGNATURE = "PPPPi"


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except cuda.CompileError as error:
        raise DeviceError(f"nvcc cannot compile the kernels: {printable(error.stderr or error, 600)}") from None
    except cuda.MemoryError:
        raise DeviceError("the GPU has too little memory left.") from None
    except (cuda.Error, OSError) as error:
        raise DeviceError(f"the CUDA driver failed: {printable(error)}") from None


@functools.cache
def _compiled(architecture: str) -> bytes:
    """Machine code or, for a card that is newer than nvcc, PTX for the driver to finish."""

    def compiled(arch: str, target: str) -> bytes:
        about = {"options": list(NVCC_OPTIONS), "include_dirs": [str(SOURCE.parents[2])], "cache_dir": _cache()}
        return bytes(pycuda.compiler.compile(SOURCE.read_text(), no_extern_c=True, arch=arch, target=target, **about))

    try:
        return compiled(architecture, "cubin")
    except cuda.CompileError as error:
        if not re.search(r"(?i)gpu.architecture", str(error.stderr)):
            raise
    listing = subprocess.run(["nvcc", "--list-gpu-arch"], capture_output=True, text=True).stdout
    known = [int(number) for number in re.findall(r"compute_(\d+)\b", listing)]
    if not (older := [number for number in known if number <= int(architecture.removeprefix("sm_"))]):
        raise DeviceError(
            f"this nvcc no longer compiles for the card, which is {architecture}. Install an older toolkit."
        )
    return compiled(f"compute_{max(older)}", "ptx") + b"\0"


def _cache() -> str | bool:
    """PyCUDA fails if it cannot write its cache, and takes False for none."""
    with suppress(OSError):
        (folder := cache_folder() / "kernels").mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return str(folder)
    return False


class Gpu:
    """The first CUDA device. Knowing it takes none of its memory."""

    def __init__(self) -> None:
        with _explained():
            cuda.init()
            if not cuda.Device.count():
                raise DeviceError("the NVIDIA driver finds no GPU.")
            self._device = device = cuda.Device(0)
            self.name, self.bus = printable(device.name()), str(device.pci_bus_id())
            version = cuda.get_driver_version()
            self.driver = f"{version // 1000}.{version % 1000 // 10}"
            read, names = device.get_attribute, cuda.device_attribute
            self.architecture = f"sm_{read(names.COMPUTE_CAPABILITY_MAJOR)}{read(names.COMPUTE_CAPABILITY_MINOR)}"
            self.processors: int = read(names.MULTIPROCESSOR_COUNT)
            self.shared_bytes: int = read(names.MAX_SHARED_MEMORY_PER_BLOCK_OPTIN)

    @contextmanager
    def context(self) -> Iterator[Context]:
        """One of our own, so that a fault cannot spoil another library's, and all its memory goes back at the end."""
        with _explained():
            image = _compiled(self.architecture)
            context = self._device.make_context()
            try:
                yield Context(self, cuda.module_from_buffer(image))
            finally:
                context.detach()


class Context:
    def __init__(self, gpu: Gpu, module: Any) -> None:
        self.gpu, self._module = gpu, module
        self._kernels: dict[str, Any] = {}

    def free_bytes(self) -> int:
        return int(cuda.mem_get_info()[0])

    @contextmanager
    def buffers(self, sizes: list[int]) -> Iterator[list[int]]:
        held: list[Any] = []
        try:
            for size in sizes:
                held.append(cuda.mem_alloc(size))
            yield [int(buffer) for buffer in held]
        finally:
            for buffer in held:
                with suppress(cuda.Error):
                    buffer.free()

    def put(self, address: int, data: bytes) -> None:
        cuda.memcpy_htod(address, data)

    def get(self, address: int, words: int) -> Array:
        """Waits for all launches so far."""
        array = np.empty(words, np.uint64)
        cuda.memcpy_dtoh(array, address)
        return array

    def launch(self, name: str, blocks: int, threads: int, shared_bytes: int, *arguments: int) -> None:
        if name not in self._kernels:
            self._kernels[name] = kernel = self._module.get_function(name).prepare(SIGNATURE)
            if shared_bytes:
                kernel.set_attribute(cuda.function_attribute.MAX_DYNAMIC_SHARED_SIZE_BYTES, self.gpu.shared_bytes)
        self._kernels[name].prepared_call((blocks, 1), (threads, 1, 1), *arguments, shared_size=shared_bytes)
