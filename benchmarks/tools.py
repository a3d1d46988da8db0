"""Times the commands around a mesh against the meshing command, and decimation against another release."""

from __future__ import annotations

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measuring import in_release, print_row


def command_seconds(model: str, folder: str) -> dict[str, float]:
    """From starting Python to its end: the middle of three turns."""
    commands = {
        "mesh": [model, "a.obj"],
        "mesh --preview": [model, "b.obj", "--preview", "b.png"],
        "check": ["check", model, "a.obj"],
        "compare": ["compare", "a.obj", "b.obj"],
    }
    times: dict[str, list[float]] = {name: [] for name in commands}
    for name, words in [*commands.items()] * 3:
        start = time.perf_counter()
        subprocess.run([sys.executable, "-P", "-m", "onnx2mesh", *words], cwd=folder, check=True, capture_output=True)
        times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values) for name, values in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--release", metavar="FOLDER", help="where `pip install --target` has put another release")
    options = parser.parse_args()
    model = str(Path(options.model).resolve())
    with tempfile.TemporaryDirectory() as folder:
        seconds = command_seconds(model, folder)
    for name, value in seconds.items():
        print_row(name, f"{value:.2f} s", f"{value / seconds['mesh']:.1f}")
    for release in ["", *filter(None, [options.release])]:
        result = in_release(release, model, "mesh().simplify(0.1)")
        errors = (f"{name} {value:.1e}" for name, value in result["report"]["edit_error"].items())
        print_row(f"simplify(0.1) {release}", f"{result['seconds']:.2f} s", *errors)


if __name__ == "__main__":
    main()
