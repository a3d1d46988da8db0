"""Counts what the CUDA kernels do, on the emulated GPU of the tests, and prints Markdown tables. It times nothing.

Each network is marched in a cube around a point of its surface, grown until it holds about `--cells` cells.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from measuring import print_row

import onnx2mesh

sys.path.append(str(Path(__file__).parents[1]))
from tests.cuda import emulation

# The self-test comes first, and is not counted. A release may have no `march_on`.
SCRIPT = """
import json, os, sys, onnx2mesh, onnx2mesh.cuda
counts = {}
if choice := getattr(onnx2mesh.cuda, "choice", None):
    march_on = choice.march_on
    choice.march_on = lambda *arguments: (result := march_on(*arguments), counts.update(result[1]))[0]
path, bounds, log = sys.argv[1], json.loads(sys.argv[2]), sys.argv[3]
onnx2mesh.extract(path, bounds=json.loads(sys.argv[4]), inside="negative", device="cuda")
os.environ.update(EMULATED_GPU_LOG=log, EMULATED_GPU_COUNTS="1")
mesh = onnx2mesh.extract(path, bounds=bounds, inside="negative", device="cuda")
print(json.dumps(counts | {"cells": mesh.report["cells"]}))
"""


def cube(center: np.ndarray, reach: float) -> list[float]:
    return [*np.maximum(center - reach, -1).tolist(), *np.minimum(center + reach, 1).tolist()]


def cube_with(path: str, center: np.ndarray, cells: int) -> list[float]:
    reach = 0.01
    for _ in range(3):
        found = onnx2mesh.extract(path, bounds=cube(center, reach), inside="negative", device="cpu").report["cells"]
        reach *= (cells / found) ** 0.5
    return cube(center, reach)


def count(environment: dict[str, str], path: str, cells: int) -> tuple[dict[str, int], list[list[Any]]]:
    """The host's counts, and the driver's log."""
    center = np.zeros(3)
    for reach in (1, 0.02):
        vertices = onnx2mesh.extract(
            path, method="grid", resolution=32, bounds=cube(center, reach), inside="negative"
        ).vertices
        center = vertices[np.linalg.norm(vertices - center, axis=1).argmin()]
    ends = [json.dumps(cube_with(path, center, size)) for size in (cells, 10)]
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        output = subprocess.check_output(
            [sys.executable, "-P", "-c", SCRIPT, path, ends[0], log, ends[1]], env=environment
        )
        return json.loads(output), emulation.read_log(log)


def work_row(name: str, counts: dict[str, int], log: list[list[Any]]) -> list[object]:
    cells, launches = counts["cells"], [line[3:] for line in log if line[1] == "launch"]
    narrow, wide, offered, touched = np.sum(launches, axis=0)
    copied = sum(line[2] for line in log if line[1] == "copy")
    row = [name, f"{cells:,}", *(f"{total / cells:,.0f}" for total in (narrow, wide, narrow + wide, touched))]
    row += [f"{(narrow + wide) / offered:.0%}", f"{len(launches):,}", f"{copied / 1e6:.1f}"]
    shares = ("wide_pieces", "ties", "host_cells")
    return row + [f"{counts[share] / cells:.2%}" if share in counts else "" for share in shares]


def kernel_shares(log: list[list[Any]]) -> str:
    operations: Counter[str] = Counter()
    for line in log:
        if line[1] == "launch":
            operations[line[2]] += line[3] + line[4]
    shares = [(name, total / operations.total()) for name, total in operations.most_common()]
    return ", ".join(f"{name} {share:.0%}" for name, share in shares if share >= 0.01)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=[str(Path(__file__).parents[1] / "models/knot.onnx")])
    parser.add_argument("--cells", type=int, default=30_000)
    parser.add_argument("--release", metavar="FOLDER", help="count those that `pip install --target` has put there")
    parser.add_argument("--details", action="store_true", help="also show each kernel's share, and the leaves' fates")
    options = parser.parse_args()
    if reason := emulation.why_unavailable():
        sys.exit(reason)
    header = ["model", "cells", "float32", "float64", "both", "global bytes", "warp fill", "launches", "MB copied"]
    header += ["past the filter", "ties", "in leaves of the host", *["kernels", "counts"] * options.details]
    print_row(*header)
    print_row(*["---"] * len(header))
    with tempfile.TemporaryDirectory() as folder:
        if options.release:
            environment = emulation.build_driver(Path(folder), Path(options.release, "onnx2mesh"))
            environment["PYTHONPATH"] = options.release
        else:
            environment = emulation.build_driver(Path(folder))
        for path in options.models:
            counts, log = count(environment, path, options.cells)
            print_row(*work_row(Path(path).stem, counts, log), *[kernel_shares(log), counts] * options.details)


if __name__ == "__main__":
    main()
