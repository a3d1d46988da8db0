"""Runs `extract` beside narrow-band marching cubes on the same cores, and prints a Markdown table.

Models take [n, 3] points and have their surface at level 0 in the box from -1 to 1.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from measuring import Result, extracted, in_release, on_grid, print_row

COLUMNS = (
    "model",
    "cells",
    "proven",
    "extract",
    "grid",
    "faster by",
    "µs a cell",
    "MB",
    "grid MB",
    "distance",
    "grid distance",
    "proof and seeding",
)


def whole_commands(path: str, batch: int) -> tuple[float, float]:
    """From starting Python to the OBJ on disk: the middle of three runs each."""
    ours, theirs = ["-P", "-m", "onnx2mesh"], [str(Path(__file__).with_name("baselines.py"))]
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for program, extra in [(ours, []), (theirs, [str(batch)])] * 3:
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, *program, path, f"{folder}/out.obj", *extra], check=True, capture_output=True
            )
            times.append(time.perf_counter() - start)
    return float(np.median(times[::2])), float(np.median(times[1::2]))


def in_turns(runs: dict[str, Callable[[], Result]], rounds: int) -> dict[str, Result]:
    """Each run's middle result. They take turns, so that a busy spell of the machine slows all alike."""
    turns = [{name: run() for name, run in runs.items()} for _ in range(rounds)]
    return {name: sorted((turn[name] for turn in turns), key=lambda r: r.seconds)[rounds // 2] for name in runs}


def against_release(folder: str, path: str, work: str, rounds: int) -> tuple[float, list[float]]:
    """How many times as long the release takes, as the middle of runs in turns; and our peak memory, then its."""
    turns = [[in_release(place, path, work) for place in ("", folder)] for _ in range(rounds)]
    ratio = np.median([then["seconds"] / now["seconds"] for now, then in turns])
    return float(ratio), [result["megabytes"] for result in turns[0]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "models",
        nargs="*",
        default=[str(Path(__file__).parents[1] / f"models/{name}.onnx") for name in ("gear", "knot")],
    )
    parser.add_argument("--resolution", type=int, default=512)
    parser.add_argument("--dense", action="store_true", help="compare with a dense grid instead")
    parser.add_argument(
        "--release", metavar="FOLDER", help="also time the release that `pip install --target` has put there"
    )
    parser.add_argument("--rounds", type=int, default=1, help="measure this often, and keep the middle times")
    parser.add_argument("--certify", action="store_true", help="also time a run with and one without the proof")
    parser.add_argument("--threads", action="store_true", help="also time one thread")
    parser.add_argument("--command", action="store_true", help="also time the whole command, and a dense grid's script")
    parser.add_argument("--stages", action="store_true", help="also show each stage's share")
    options = parser.parse_args()
    extras = ["certified", "faster by", "uncertified", "seeds found all"] * options.certify + [
        "all threads against one"
    ] * options.threads
    header = [*COLUMNS, *extras, *["command", "script"] * options.command, *["stages"] * options.stages]
    if options.release:
        header += [
            "faster than the release by",
            "its MB",
            "uncertified, faster than it by",
            *["certified, faster than it by"] * options.certify,
        ]
    print_row(*header)
    print_row(*["---"] * len(header))

    summary, method = [], "marching_cubes" if options.dense else "band"
    for path in options.models:
        runs = {"ours": partial(extracted, path), "grid": partial(on_grid, path, options.resolution, method)}
        if options.threads:
            runs["one thread"] = partial(extracted, path, threads=1)
        results = in_turns(runs, options.rounds)
        ours, grid = results["ours"], results["grid"]
        cells, stages = ours.report["cells"], ours.report["seconds"]
        seeding = (stages["seeding"] + stages.get("certifying", 0)) / sum(stages.values())
        row = [
            Path(path).stem,
            f"{cells:,}",
            "yes" if ours.report["certified"] else "no",
            f"{ours.seconds:.2f} s",
            f"{grid.seconds:.1f} s" + " (scaled)" * ("scaled" in grid.report),
        ]
        row += [
            f"{grid.seconds / ours.seconds:.1f}",
            f"{1e6 * ours.seconds / cells:.1f}",
            f"{ours.megabytes:.0f}",
            f"{grid.megabytes:.0f}",
        ]
        row += [f"{ours.distance:.0e}", f"{grid.distance:.1e}", f"{seeding:.0%}"]
        summary.append([grid.seconds / ours.seconds, seeding])
        if options.certify:
            proven, sampled = (extracted(path, certify=certify) for certify in (True, False))
            row += [
                f"{proven.seconds:.1f} s",
                f"{grid.seconds / proven.seconds:.1f}",
                f"{sampled.seconds:.2f} s",
                "yes" if proven.report["cells"] == sampled.report["cells"] else "no",
            ]
            summary[-1].append(grid.seconds / proven.seconds)
        if options.threads:
            row.append(f"{results['one thread'].seconds / ours.seconds:.2f}")
        if options.command:
            row += [f"{seconds:.1f} s" for seconds in whole_commands(path, grid.report["batch"])]
        if options.stages:
            row.append(", ".join(f"{name} {seconds / sum(stages.values()):.0%}" for name, seconds in stages.items()))
        if options.release:
            ratio, megabytes = against_release(options.release, path, "extract(path)", options.rounds)
            row += [f"{ratio:.2f}", f"{megabytes[1]:.0f} against {megabytes[0]:.0f}"]
            row.append(
                f"{against_release(options.release, path, 'extract(path, certify=False)', options.rounds)[0]:.2f}"
            )
            if options.certify:
                row.append(
                    f"{against_release(options.release, path, 'extract(path, certify=True)', options.rounds)[0]:.2f}"
                )
        print_row(*row)
    medians = np.median(summary, axis=0)
    print(
        f"\nMedians: {medians[0]:.1f} times faster, seeding {medians[1]:.0%}"
        + (f", certified {medians[2]:.1f} times faster" if options.certify else "")
    )


if __name__ == "__main__":
    main()
