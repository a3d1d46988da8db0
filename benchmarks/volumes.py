"""Arrays of samples, against scikit-image's marching cubes; and the memory that a large memory map takes."""

import argparse
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil
from skimage.measure import marching_cubes

import onnx2mesh


def slice_of_samples(size: int, index: int) -> np.ndarray:
    """A bumpy ball. The values are about its distance, in voxels."""
    x, (y, z) = index / size - 0.5, np.ogrid[-0.5 : 0.5 : size * 1j, -0.5 : 0.5 : size * 1j]
    bumps = 0.03 * np.sin(23 * x) * np.sin(19 * y) * np.sin(21 * z)
    return np.float32(size * (np.sqrt(x * x + y * y + z * z) - 0.4 + bumps))


def race(tolerance: float | None) -> None:
    samples = np.stack([slice_of_samples(256, index) for index in range(256)])

    def theirs() -> onnx2mesh.Mesh:
        arrays = marching_cubes(samples, 0)[:2]
        return onnx2mesh.Mesh(*arrays).simplify(tolerance=tolerance) if tolerance else arrays

    times: list[list[float]] = [[], []]
    for _ in range(9):
        for own, job in zip(times, (lambda: onnx2mesh.extract(samples, tolerance=tolerance), theirs)):
            start = time.perf_counter()
            job()
            own.append(time.perf_counter() - start)
    ours, baseline = np.median(times, axis=1)
    print(f"256^3, tolerance {tolerance}: {ours:.2f} s, {ours / baseline:.2f} times the baseline's {baseline:.2f} s")


def from_a_file(size: int) -> None:
    process, taken, is_done = psutil.Process(), [], threading.Event()

    def watch() -> None:
        while not is_done.wait(0.01):
            taken.append(process.memory_info().rss - process.memory_info().shared)

    with tempfile.TemporaryDirectory() as folder:
        samples = np.lib.format.open_memmap(path := Path(folder, "scan.npy"), "w+", np.float32, (size,) * 3)
        for index in range(size):
            samples[index] = slice_of_samples(size, index)
        del samples
        threading.Thread(target=watch, daemon=True).start()
        report = onnx2mesh.extract(path, tolerance=0.5).report
        is_done.set()
    print(
        f"{size}^3 from a file, tolerance 0.5: {sum(report['seconds'].values()):.0f} s, {report['faces']:,} faces, "
        f"{max(taken) / 1e9:.2f} GB beyond the mapped pages, which is {max(taken) / 4 / size**3:.2f} of the array"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1024, help="of the memory map")
    from_a_file(parser.parse_args().size)
    race(None)
    race(0.25)
