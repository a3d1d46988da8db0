"""Error against time and against face count, beside the grid meshers: a table and a plot.

python benchmarks/accuracy.py MODEL.onnx PLOT.png
"""

from __future__ import annotations

import sys
import time

from matplotlib.figure import Figure
from measuring import Result, exact, mean_distance, on_grid, print_row

import onnx2mesh

GRIDS = {
    "marching_cubes": (64, 128, 256, 512),
    "marching_tetrahedra": (64, 128, 256),
    "dual_contouring": (64, 128, 256),
    "greedy_voxels": (64, 128, 256),
}
RATIOS = (0.5, 0.1, 0.03, 0.01, 0.001)


def simplified(path: str, whole: Result) -> dict[str, Result]:
    mesh, results = onnx2mesh.extract(path), {"100%": whole}
    for ratio in RATIOS:
        start = time.perf_counter()
        small = mesh.simplify(ratio)
        seconds = whole.seconds + time.perf_counter() - start
        results[f"{100 * ratio:g}%"] = Result(
            seconds, 0, mean_distance(path, small.vertices, small.faces), len(small.faces), small.report
        )
    return results


def plot(series: dict[str, dict[str, Result]], destination: str) -> None:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    for axes, measure in zip(figure.subplots(1, 2, sharey=True), ("seconds", "faces")):
        for name, results in series.items():
            places = [(getattr(result, measure), result.distance) for result in results.values()]
            axes.loglog(*zip(*places), "o-", label=name)
            for label, place in zip(results, places):
                if name in ("onnx2mesh", "marching cubes"):
                    axes.annotate(label, place, xytext=(4, -10), textcoords="offset points", fontsize=8)
        axes.set_xlabel(measure)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("mean distance from the true surface")
    figure.axes[1].legend(loc="lower left")
    figure.savefig(destination, dpi=90)


def main(path: str, destination: str) -> None:
    series = {"onnx2mesh": simplified(path, exact(path))}
    for method, resolutions in GRIDS.items():
        series[method.replace("_", " ")] = {f"{size}³": on_grid(path, size, method) for size in resolutions}
    print_row("method", "setting", "faces", "distance", "time", "topology")
    print_row(*["---"] * 6)
    for name, results in series.items():
        for label, result in results.items():
            report = result.report
            topology = (
                f"{'watertight' if report['watertight'] else 'open'}, Euler number {report['euler']}"
                if "euler" in report
                else ""
            )
            print_row(name, label, f"{result.faces:,}", f"{result.distance:.1e}", f"{result.seconds:.2f} s", topology)
    plot(series, destination)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
