"""What this installation can do."""

from __future__ import annotations

import platform
from importlib import metadata
from typing import Any

from ..base.errors import Error
from ..base.machine import available_memory, usable_cores
from ..base.version import VERSION
from ..cpu import native, simd_level
from ..cuda import DeviceError, first_gpu, opened
from ..mesh.editing import require_pymeshlab

_PACKAGES = ("numpy", "onnx", "onnxruntime", "onnxruntime-gpu", "pymeshlab", "pycuda", "torch", "viser", "distributed")


def _runtime_clash() -> str | None:
    """Each build of onnxruntime writes the same files, and pip lets the last one overwrite them."""
    found = {
        each.name.lower().replace("_", "-"): each.version
        for each in metadata.distributions()
        if "onnxruntime" in (each.name or "") and "onnxruntime/__init__.py" in map(str, each.files or ())
    }
    if len(found) < 2:
        return None
    own = min(found, key=lambda name: name == "onnxruntime-gpu")  # that one is what installing onnx2mesh brings
    return (
        f"{' and '.join(sorted(found))} have overwritten each other's files. To keep {own}:\n"
        f"pip uninstall -y {' '.join(sorted(found))}\npip install --no-deps {own}=={found[own]}"
    )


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
    try:
        with opened(first_gpu()) as context:
            devices, self_test = f"cpu, cuda ({context.gpu.name})", "passed"
    except DeviceError as error:
        devices, self_test = "cpu", f"not passed: {error}"
    return {
        "versions": versions,
        "simd": simd_level(),
        "simd_levels": " ".join(native.simd_levels()),
        "cores": usable_cores(),
        "free_memory": f"{available_memory() / 1e9:.1f} GB",
        "runtime_clash": _runtime_clash() or "none",
        "post_processing": editing,
        "devices": devices,
        "cuda_self_test": self_test,
    }
