"""Runs `--tolerance 0.05%` beside narrow-band marching cubes at 512³, and prints a Markdown table.

python benchmarks/tolerance.py MODEL.onnx ...

Models take [n, 3] points and have their surface at level 0 in the box from -1 to 1.
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
from measuring import extracted, on_grid, print_row


def main(paths: list[str]) -> None:
    print_row("model", "method", "time", "band", "faster by", "triangles", "fewer by", "evaluations", "MB")
    print_row(*["---"] * 9)
    gains = []
    for path in paths:
        ours, band = extracted(path, tolerance="0.05%"), on_grid(path, 512, "band")
        gains.append((band.seconds / ours.seconds, band.faces / ours.faces))
        times = f"{ours.seconds:.2f} s", f"{band.seconds:.1f} s", f"{gains[-1][0]:.1f}"
        sizes = f"{ours.faces:,}", f"{gains[-1][1]:.0f}", f"{ours.report['evaluations']:,}", f"{ours.megabytes:.0f}"
        print_row(Path(path).stem, ours.report["method"], *times, *sizes)
    print("\nMedians: {:.1f} times faster, {:.0f} times fewer triangles".format(*np.median(gains, axis=0)))


if __name__ == "__main__":
    main(sys.argv[1:] or sys.exit(__doc__))
