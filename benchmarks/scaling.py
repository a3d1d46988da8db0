"""How much of a job more cores cannot speed up, from the model's path to the OBJ on disk. Prints a Markdown table.

On two threads, each second in which a core has no work is a second that stays, however many cores there are.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from measuring import print_row

import onnx2mesh
from onnx2mesh.cpu import native


def measure(path: str, threads: int, tolerance: str | None) -> tuple[float, float, float]:
    """Seconds of wall time, of work by all threads, and of idling at the ends of parallel rounds."""

    def clocks() -> np.ndarray:
        return np.array([time.perf_counter(), time.process_time(), *native.waiting_seconds()])

    with tempfile.TemporaryDirectory() as folder:
        start = clocks()
        mesh = onnx2mesh.extract(path, threads=threads, tolerance=tolerance, device="cpu")
        mesh.save(f"{folder}/out.obj")
        wall, processor, spinning, idle = clocks() - start
    return wall, processor - spinning, idle


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=[str(Path(__file__).parents[1] / "models/knot.onnx")])
    parser.add_argument("--rounds", type=int, default=5, help="measure this often, and keep the middle times")
    parser.add_argument("--tolerance", help="mesh within this distance, and not exactly")
    options = parser.parse_args()
    print_row("model", "one thread's work", "two threads", "serial", "idle", "together")
    print_row(*["---"] * 6)
    for path in options.models:
        alone = np.median([measure(path, 1, options.tolerance)[1] for _ in range(options.rounds)])
        wall, work, idle = np.array([measure(path, 2, options.tolerance) for _ in range(options.rounds)]).T
        unused, idle = np.median(2 * wall - work), np.median(idle)
        shares = [f"{seconds / alone:.1%}" for seconds in (unused - idle, idle, unused)]
        print_row(Path(path).stem, f"{alone:.2f} s", f"{np.median(wall):.2f} s", *shares)


if __name__ == "__main__":
    main()
