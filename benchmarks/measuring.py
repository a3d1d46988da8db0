"""Time, memory and error of one meshing run, in a process of its own."""

from __future__ import annotations

import json
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import baselines
import numpy as np
import psutil

import onnx2mesh
from onnx2mesh.mesh.sampling import sample_points


@dataclass(frozen=True)
class Result:
    seconds: float
    megabytes: float  # the peak, above what the process held after its imports
    distance: float
    faces: int
    report: dict[str, Any]


def mean_distance(path: str, vertices: np.ndarray, faces: np.ndarray) -> float:
    """From points on the mesh to the true surface, as |F| / |grad F|."""
    points = sample_points(vertices, faces[:: 1 + len(faces) // 2_000_000], 4000, np.random.default_rng(0))[0]
    try:
        step, values = 1e-6, onnx2mesh.load(path)(points[:, None] + 1e-6 * np.eye(4, 3))
    except onnx2mesh.ModelError:  # a smooth model, which runs only in its own float32
        stencil = (points[:, None] + 1e-3 * np.eye(4, 3)).reshape(-1, 3).astype("f4")
        step, values = 1e-3, baselines.Grid(path).evaluate(stencil).reshape(-1, 4).astype(float)
    return float(np.mean(np.abs(values[:, 3]) * step / np.linalg.norm(values[:, :3] - values[:, 3:], axis=1)))


def _measure(work: Callable[[], Any]) -> tuple[Any, float, float]:
    """The middle time of three runs, or of one if it takes over 3 s; and the first run's peak memory."""
    process, done, times = psutil.Process(), threading.Event(), []
    base = peak = process.memory_info().rss

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.005):
            peak = max(peak, process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    while len(times) < (1 if times and times[0] > 3 else 3):
        start, result = time.perf_counter(), None
        result = work()
        times.append(time.perf_counter() - start)
        done.set()
    return result, float(np.median(times)), (peak - base) / 1e6


def _extracted(path: str, options: dict[str, Any]) -> Result:
    extract = onnx2mesh.extract
    mesh, seconds, megabytes = _measure(lambda: extract(path, device="cpu", **options))
    distance = np.nan if "output" in options else mean_distance(path, mesh.vertices, mesh.faces)
    return Result(seconds, megabytes, distance, len(mesh.faces), mesh.report)


def _on_grid(path: str, method: str, resolution: int) -> Result:
    grid = baselines.Grid(path)
    if method != "band":
        grid.tune()
    start = time.perf_counter()
    if method != "band":
        grid.sample(resolution, slices=2 * baselines.CORES)
    if (time.perf_counter() - start) * resolution / (2 * baselines.CORES) > 200:
        # Every slice costs the same, so a sixteenth is timed; scikit-image's share is left out.
        _, seconds, _ = _measure(lambda: grid.sample(resolution, slices=resolution // 16))
        return Result(16 * seconds, np.nan, np.nan, 0, {"scaled": True})
    (vertices, faces), seconds, megabytes = _measure(lambda: getattr(baselines, method)(grid, resolution))
    return Result(seconds, megabytes, mean_distance(path, vertices, faces), len(faces), {"batch": grid.batch})


def _apart(function: Callable[..., Result], *arguments: Any) -> Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def extracted(path: str, **options: Any) -> Result:
    return _apart(_extracted, path, options)


def on_grid(path: str, resolution: int = 256, method: str = "marching_cubes") -> Result:
    return _apart(_on_grid, path, method, resolution)


def in_release(folder: str, path: str, work: str) -> dict[str, Any]:
    """The `seconds`, peak `megabytes` and `report` of an expression in `path` and `mesh()`, with the package installed
    in `folder`, or the usual one if that is empty. It uses only the public API, which every release has."""
    script = f"""
import functools, json, resource, time, onnx2mesh
path, extract, times = {path!r}, onnx2mesh.extract, []
mesh = functools.cache(lambda: extract(path))
{"mesh()" * ("mesh()" in work)}
while len(times) < (1 if times and times[0] > 2 else 3):
    start = time.perf_counter()
    report = ({work}).report
    times.append(time.perf_counter() - start)
megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
print(json.dumps({{"seconds": sorted(times)[len(times) // 2], "megabytes": megabytes, "report": report}}))"""
    output = subprocess.check_output([sys.executable, "-P", "-c", script], env=os.environ | {"PYTHONPATH": folder})
    return json.loads(output)


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
