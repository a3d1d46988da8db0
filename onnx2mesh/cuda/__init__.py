"""Marching on a CUDA device.

Guarantees: a device is used only after it has given the CPU's mesh on a built-in network, and what
floating point cannot decide goes to the CPU's exact predicate. The kernels are compiled and emulated
in tests, and have not yet run on a GPU, so nothing is known of their speed.
"""

from __future__ import annotations

import functools
import importlib.util
import shutil
from typing import TYPE_CHECKING

from ..base.errors import Error, printable
from ..base.machine import has_nvidia_driver

if TYPE_CHECKING:
    from .driver import Device


def choose_device(wanted: str) -> Device | None:
    """None stands for the CPU. A GPU is used only once it has given the CPU's result on a tiny network."""
    device = None if wanted == "cpu" else usable_device()
    if isinstance(device, str):
        if wanted == "cuda":
            raise Error(f"--device cuda cannot be used: {device}\n--device cpu gives the same mesh.")
        return None
    return device


@functools.cache
def usable_device() -> Device | str:
    """The device, or why there is none."""
    if missing := _missing_parts():
        return "; ".join(missing) + "."
    try:
        import pycuda.driver

        pycuda.driver.init()
        if not pycuda.driver.Device.count():
            return "the NVIDIA driver finds no GPU."
    except Exception as error:
        return f"PyCUDA cannot start the NVIDIA driver ({printable(error)})."

    from .driver import Device
    from .self_test import agrees_with_cpu

    try:
        device = Device()
        return (
            device
            if agrees_with_cpu(device)
            else f"{printable(device.name)} failed the self-test: its mesh differs from the CPU's."
        )
    except Error as error:
        return str(error).splitlines()[0]
    except Exception as error:
        return f"the self-test failed ({printable(error)})."


def _missing_parts() -> list[str]:
    parts = {
        'PyCUDA is not installed (pip install ".[cuda]" in the onnx2mesh checkout)': importlib.util.find_spec("pycuda"),
        "nvcc is not on the PATH (install the CUDA toolkit)": shutil.which("nvcc"),
        "there is no NVIDIA driver (libcuda does not load)": has_nvidia_driver(),
    }
    return [text for text, present in parts.items() if not present]
