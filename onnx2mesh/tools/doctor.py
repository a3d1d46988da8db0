"""What this installation can do."""

from __future__ import annotations

import platform
from importlib import metadata
from typing import Any

from ..base.errors import Error
from ..base.machine import available_memory, usable_cores
from ..base.version import VERSION
from ..cpu import native, simd_level
from ..cuda import usable_device
from ..mesh.editing import require_pymeshlab

_PACKAGES = ("numpy", "onnx", "onnxruntime", "onnxruntime-gpu", "pymeshlab", "pycuda", "torch", "viser", "distributed")


def diagnose() -> dict[str, Any]:
    versions = {"onnx2mesh": VERSION, "python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "not installed"
    try:
        require_pymeshlab()
        editing = "available"
    except Error as error:
        editing = str(error)
    device = usable_device()
    return {
        "versions": versions,
        "simd": simd_level(),
        "simd_levels": " ".join(native.simd_levels()),
        "cores": usable_cores(),
        "free_memory": f"{available_memory() / 1e9:.1f} GB",
        "post_processing": editing,
        "devices": "cpu" if isinstance(device, str) else f"cpu, cuda ({device.name})",
        "cuda_self_test": f"not passed: {device}" if isinstance(device, str) else "passed",
    }
