"""Whether this process may use the GPU. Jobs take turns at it, and each has a context only while it marches."""

from __future__ import annotations

import importlib.util
import os
import platform
import re
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ..base.errors import Error, printable
from ..base.files import locked
from ..base.machine import cache_folder, has_nvidia_driver
from .job import DeviceError
from .self_test import require_cpu_meshes

if TYPE_CHECKING:
    from .driver import Context, Gpu

_driver_owner: int | None = None  # the process that started the driver
_has_passed = False


class Busy(DeviceError):
    """Another job has the GPU."""


def missing_parts() -> list[str]:
    parts = {
        'PyCUDA is not installed (pip install ".[cuda]" in the onnx2mesh checkout)': importlib.util.find_spec("pycuda"),
        "nvcc is not on the PATH (install the CUDA toolkit)": shutil.which("nvcc"),
        "there is no NVIDIA driver (libcuda does not load)": has_nvidia_driver(),
    }
    return [text for text, present in parts.items() if not present]


def first_gpu() -> Gpu:
    global _driver_owner
    if missing := missing_parts():
        raise DeviceError("; ".join(missing) + ".")
    if _driver_owner not in (None, os.getpid()):
        raise DeviceError("this process was forked from one that had started CUDA. Start workers with 'spawn'.")
    try:
        from .driver import Gpu
    except ImportError as error:
        raise DeviceError(f"PyCUDA does not load ({printable(error)}).") from None
    _driver_owner = os.getpid()
    return Gpu()


@contextmanager
def demanded() -> Iterator[None]:
    """Around the use of a GPU that the user asked for."""
    try:
        yield
    except DeviceError as error:
        raise Error(f"--device cuda cannot be used: {error}\n--device cpu gives the same mesh.") from None


def require_gpu() -> None:
    """Fails before the work, if it is already plain that there is none."""
    with demanded():
        first_gpu()


@contextmanager
def opened(gpu: Gpu, while_waiting: Callable[[], object] | None = lambda: None) -> Iterator[Context]:
    """A context on a GPU that has passed the self-test. With no `while_waiting`, it does not wait for its turn."""
    global _has_passed
    lock = cache_folder() / (re.sub(r"\W", "-", f"gpu {platform.node()} {gpu.bus}") + ".lock")
    while True:
        with locked(lock) as is_ours:
            if is_ours:
                with gpu.context() as context:
                    if not _has_passed:
                        require_cpu_meshes(context)
                        _has_passed = True
                    yield context
                return
        if while_waiting is None:
            raise Busy("another job is using the GPU.")
        while_waiting()
        time.sleep(0.05)
