"""What textures, well-shaped triangles and a live PyTorch module cost, each beside plain meshing.

python benchmarks/assets.py [MODEL.onnx ...]

The named models are meshed with `--edge-length`. They take [n, 3] points, in the box from -1 to 1.
"""

from __future__ import annotations

import io
import sys
import time
from pathlib import Path

import numpy as np
from measuring import extracted, print_row

import onnx2mesh

PLANET = str(Path(__file__).parents[1] / "models/planet.onnx")


def textures() -> None:
    for tolerance, size in (("0.05%", 1024), ("0.02%", 1024), ("0.05%", 4096)):
        plain, baked = (
            extracted(PLANET, tolerance=tolerance, output="distance", colors="color", texture=n) for n in (None, size)
        )
        added = f"adds {baked.seconds / plain.seconds - 1:.1f} times {plain.seconds:.2f} s"
        print_row(f"planet at {tolerance}", f"--texture {size}", added, f"{baked.megabytes:.0f} MB")


def edge_lengths(paths: list[str]) -> None:
    for path in paths:
        plain, even = (extracted(path, tolerance=0.002, inside="negative", edge_length=edge) for edge in (None, 0.05))
        print_row(
            Path(path).stem, "--edge-length 0.05", f"{even.seconds / plain.seconds:.1f} times {plain.seconds:.2f} s"
        )


def module_and_export() -> None:
    import torch

    class Field(torch.nn.Module):
        def __init__(self) -> None:
            super().__init__()
            sizes = [3, 256, 256, 256, 256, 1]
            self.layers = torch.nn.ModuleList(torch.nn.Linear(*pair) for pair in zip(sizes, sizes[1:]))

        def forward(self, points: torch.Tensor) -> torch.Tensor:
            values = 4 * points
            for layer in self.layers[:-1]:
                values = torch.nn.functional.silu(layer(values))
            return points.norm(dim=1, keepdim=True) - 0.6 + 4 * (self.layers[-1](values) - self.layers[-1].bias)

    torch.manual_seed(0)
    module, file, within = Field().eval(), io.BytesIO(), [0.0]
    torch.onnx.export(module, (torch.rand(8, 3),), file, dynamo=False, input_names=["p"], dynamic_axes={"p": [0]})
    module.register_forward_pre_hook(lambda *_: within.append(-time.perf_counter()))
    module.register_forward_hook(lambda *_: within.append(time.perf_counter()))
    times = np.zeros((5, 2))
    for turn, which in np.ndindex(times.shape):
        start = time.perf_counter()
        onnx2mesh.extract((module, file.getvalue())[which], tolerance="0.05%")
        times[turn, which] = time.perf_counter() - start
    live, exported = np.median(times, axis=0)
    inner = f"{sum(within) / times[:, 0].sum():.0%} within PyTorch, in {len(within) // 2 // len(times)} calls"
    print_row("4 layers of 256", "as a module", f"{live / exported:.2f} times its export's {exported:.2f} s", inner)


if __name__ == "__main__":
    textures()
    edge_lengths(sys.argv[1:])
    module_and_export()
