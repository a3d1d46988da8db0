"""Races `--tolerance 0.05%` against narrow-band marching cubes at the lowest resolution that is as accurate.

python benchmarks/tolerance.py MODEL.onnx ...

Models take [n, 3] points and have their surface at level 0 in the box from -1 to 1.
"""

from __future__ import annotations

import sys
from pathlib import Path

import baselines
import numpy as np
from measuring import extracted, on_grid, print_row

import onnx2mesh
from onnx2mesh.mesh.sampling import distances_to, sample_points

TOLERANCE, RESOLUTIONS, MOST_OFF = 0.001, range(128, 577, 64), 0.001


def share_off(arrays: tuple[np.ndarray, np.ndarray], reference: onnx2mesh.Mesh) -> float:
    """Of either surface, the larger share that lies beyond the tolerance from the other."""
    rng, pair = np.random.default_rng(0), (arrays, (reference.vertices, reference.faces))
    return max(
        float((distances_to(sample_points(*own, 50_000, rng)[0], *other) > TOLERANCE).mean())
        for own, other in (pair, pair[::-1])
    )


def main(paths: list[str]) -> None:
    print_row(
        "model", "method", "time", "off", "band at", "band", "faster by", "triangles", "fewer by", "evaluations", "MB"
    )
    print_row(*["---"] * 11)
    gains = []
    for path in paths:
        try:
            reference = onnx2mesh.extract(path)
        except onnx2mesh.ModelError:
            reference = onnx2mesh.extract(path, tolerance=TOLERANCE / 6)
        grid, mesh = baselines.Grid(path), onnx2mesh.extract(path, tolerance=TOLERANCE)
        enough = next((n for n in RESOLUTIONS if share_off(baselines.band(grid, n), reference) <= MOST_OFF), None)
        ours, band = extracted(path, tolerance=TOLERANCE), on_grid(path, enough or 512, "band")
        gain = band.seconds / ours.seconds, band.faces / ours.faces
        gains += [gain] * bool(enough)
        print_row(
            Path(path).stem,
            ours.report["method"],
            f"{ours.seconds:.2f} s",
            f"{share_off((mesh.vertices, mesh.faces), reference):.3%}",
            enough or "512, not enough",
            f"{band.seconds:.2f} s",
            f"{gain[0]:.1f}",
            f"{ours.faces:,}",
            f"{gain[1]:.0f}",
            f"{ours.report['evaluations']:,}",
            f"{ours.megabytes:.0f}",
        )
    if gains:
        print(
            "\nMedians where the band is enough: {:.1f} times faster, {:.0f} times fewer triangles".format(
                *np.median(gains, axis=0)
            )
        )


if __name__ == "__main__":
    main(sys.argv[1:] or sys.exit(__doc__))
