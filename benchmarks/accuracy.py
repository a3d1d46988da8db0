"""Error against time and against face count, beside a narrow band: a table and a plot.

Models take [n, 3] points and have their surface at level 0 in the box from -1 to 1.
"""

from __future__ import annotations

import argparse
from pathlib import Path

from matplotlib.figure import Figure
from measuring import Result, extracted, on_grid, print_row

import onnx2mesh

TOLERANCES = ("0.5%", "0.15%", "0.05%", "0.015%", "0.005%")
DENSE_GRIDS = ("marching_cubes", "marching_tetrahedra", "dual_contouring", "greedy_voxels")

Series = dict[str, dict[str, Result]]


def measured(path: str, with_dense_grids: bool) -> Series:
    series = {
        "--tolerance": {tolerance: extracted(path, tolerance=tolerance) for tolerance in TOLERANCES},
        "narrow band": {f"{size}³": on_grid(path, size, "band") for size in (128, 256, 512)},
    }
    for method in DENSE_GRIDS if with_dense_grids else ():
        series[method.replace("_", " ")] = {f"{size}³": on_grid(path, size, method) for size in (64, 128, 256)}
    return series | ({"exact": {"": extracted(path)}} if onnx2mesh.inspect(path)["meshable"] else {})


def plot(models: dict[str, Series], destination: str) -> None:
    figure = Figure(figsize=(11, 3.9 * len(models)), layout="constrained")
    for row, (model, series) in zip(figure.subplots(len(models), 2, sharey="row", squeeze=False), models.items()):
        for axes, measure in zip(row, ("seconds", "faces")):
            for name, results in series.items():
                places = [(getattr(result, measure), result.distance) for result in results.values()]
                if name == "exact":  # its error is off the scale
                    axes.axvline(places[0][0], color="gray", linestyle="--", label="exact")
                    continue
                axes.loglog(*zip(*places), "o-", label=name)
                for label, place in zip(results, places):
                    axes.annotate(label, place, xytext=(5, 3), textcoords="offset points", fontsize=8)
            axes.set(xlabel=measure.replace("faces", "triangles"), title=model)
            axes.xaxis.set_minor_formatter("")
            axes.margins(x=0.1)
            axes.grid(alpha=0.3)
        row[0].set_ylabel("mean distance from the true surface")
        row[1].legend(loc="lower left")
    figure.savefig(destination, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+")
    parser.add_argument("plot")
    parser.add_argument("--dense", action="store_true", help="also four meshers on dense grids")
    options = parser.parse_args()
    models = {Path(path).stem: measured(path, options.dense) for path in options.models}
    print_row("model", "method", "setting", "triangles", "distance", "time", "MB")
    print_row(*["---"] * 7)
    for model, series in models.items():
        for name, results in series.items():
            for label, r in results.items():
                print_row(
                    model,
                    r.report.get("method", name),
                    label,
                    f"{r.faces:,}",
                    f"{r.distance:.1e}",
                    f"{r.seconds:.2f} s",
                    f"{r.megabytes:.0f}",
                )
    plot(models, options.plot)


if __name__ == "__main__":
    main()
