"""Races `--tolerance` against marching cubes on a dense 256^3 grid, and on the coarsest band that is as accurate.

python benchmarks/tolerance.py MODEL.onnx[:PERCENT] ...

Models take [n, 3] points and have their surface at level 0 in the box from -1 to 1. The tolerance defaults to 0.05%.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import baselines
import numpy as np
from measuring import print_row

import onnx2mesh
from onnx2mesh.mesh.sampling import distances_to

RESOLUTIONS, MOST_OFF = range(128, 513, 64), 0.001


def surface_points(grid: baselines.Grid, size: int = 160, count: int = 40_000) -> np.ndarray:
    """Roots on the edges of a grid that lines up with no other, by onnxruntime and bisection."""
    step, rng = 2 / size, np.random.default_rng(0)
    nodes = (np.moveaxis(np.indices((size,) * 3), 0, -1) + rng.random(3)) * step - 1
    is_inside = grid.evaluate_on_all_cores(nodes.reshape(-1, 3)).reshape(size, size, size) < 0
    edges = np.concatenate([np.insert(np.argwhere(np.diff(is_inside, axis=axis)), 3, axis, 1) for axis in range(3)])
    *place, axes = rng.permutation(edges)[:count].T
    points, ways = nodes[tuple(place)], step * np.eye(3)[axes]
    for _ in range(14):
        ways /= 2
        points += ways * ((grid.evaluate_on_all_cores(points + ways) < 0) == is_inside[tuple(place)])[:, None]
    return points


def timed(work: Callable[[], baselines.Geometry]) -> tuple[float, baselines.Geometry]:
    """The middle of three runs, or one if it takes over 5 s."""
    times: list[float] = []
    while len(times) < (1 if times and times[0] > 5 else 3):
        start, arrays = time.perf_counter(), work()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), arrays


def race(path: str, tolerance: float) -> None:
    (grid := baselines.Grid(path)).tune()
    truth = surface_points(grid)

    def ours() -> baselines.Geometry:
        mesh = onnx2mesh.extract(path, tolerance=tolerance, device="cpu")
        return mesh.vertices, mesh.faces

    def is_enough(resolution: int) -> bool:
        return (distances_to(truth, *baselines.band(grid, resolution)) > tolerance).mean() <= MOST_OFF

    enough = next(filter(is_enough, RESOLUTIONS), None)
    jobs = {
        "onnx2mesh": ours,
        f"band, {enough or 512}^3" + ", not enough" * (not enough): partial(baselines.band, grid, enough or 512),
        "dense, 256^3": partial(baselines.marching_cubes, grid, 256),
    }
    own = 0.0
    for name, job in jobs.items():
        seconds, arrays = timed(job)
        own, errors = own or seconds, distances_to(truth, *arrays) / tolerance
        figures = f"{seconds:.1f} s", f"{seconds / own:.2f}", f"{errors.max():.1f}", f"{(errors > 1).mean():.3%}"
        print_row(Path(path).stem, name, *figures, f"{len(arrays[1]):,}")


def main(arguments: list[str]) -> None:
    print_row("model", "method", "time", "against ours", "largest error, in tolerances", "beyond one", "triangles")
    print_row(*["---"] * 7)
    for argument in arguments:
        path, _, percent = argument.partition(".onnx:")
        race(path + ".onnx" * bool(percent), float(percent or 0.05) / 50)


if __name__ == "__main__":
    main(sys.argv[1:] or sys.exit(__doc__))
