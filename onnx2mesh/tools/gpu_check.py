"""Meshes the same networks on the GPU and on the CPU, for an owner of a GPU to report."""

from __future__ import annotations

import platform
import subprocess
import time
from collections.abc import Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from ..base.errors import Error, in_flags, printable
from ..base.machine import usable_cores
from ..base.version import VERSION
from ..cpu import simd_level
from ..cuda import LARGEST_GAP, demanded, first_gpu, largest_gap, opened
from ..meshing.pipeline import extract


def describe_machine() -> dict[str, str]:
    with demanded():
        gpu = first_gpu()
    compiler = subprocess.run(["nvcc", "--version"], capture_output=True, text=True, errors="replace").stdout
    return {
        "onnx2mesh": f"{VERSION}, Python {platform.python_version()}, {platform.platform()}",
        "cpu": f"{usable_cores()} cores, {simd_level()}",
        "gpu": f"{gpu.name}, {gpu.architecture}, {gpu.processors} processors, {gpu.shared_bytes} bytes shared",
        "cuda": f"driver {gpu.driver}, PyCUDA {metadata.version('pycuda')}",
        "nvcc": printable(next((line for line in compiler.splitlines() if "release" in line), "unknown")),
    }


def start_up() -> float:
    """Seconds to compile the kernels, make a context, and pass the self-test."""
    start = time.perf_counter()
    with demanded(), opened(first_gpu()):
        return time.perf_counter() - start


def compare_devices(models: Sequence[Path], options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for model in models:
        try:
            cpu = extract(model, **options, device="cpu")
            gpu = extract(model, **options, device="cuda")
        except Error as error:
            yield {"model": model.name, "ok": False, "mesh": in_flags(error).splitlines()[0]}
            continue
        gap = largest_gap(cpu.vertices, cpu.faces, gpu.vertices, gpu.faces)
        is_same = gap <= LARGEST_GAP * max(1.0, -cpu.vertices.min(), cpu.vertices.max())
        row = {"model": model.name, "cells": cpu.report["cells"], "ok": bool(is_same)}
        row["mesh"] = f"same faces, vertices within {gap:.0e}" if gap < float("inf") else "different faces"
        for name, mesh in (("cpu", cpu), ("gpu", gpu)):
            seconds = mesh.report["seconds"]
            row |= {f"{name}_marching": seconds["marching"], f"{name}_seconds": sum(seconds.values())}
        yield row
