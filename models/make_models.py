"""Trains the example networks on closed-form shapes. It needs the learn extra.

python models/make_models.py [NAME ...]
"""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

STEPS, BATCH = 6000, 2048


def tube(points: Tensor, curve: Tensor, radius: float) -> Tensor:
    """The signed distance to a tube around a densely sampled curve."""
    return torch.cat([torch.cdist(part, curve).amin(dim=1) for part in points.split(8192)]) - radius


def knot(points: Tensor) -> Tensor:
    turn = torch.linspace(0, 2 * math.pi, 900)
    curve = torch.stack(
        [turn.sin() + 2 * (2 * turn).sin(), turn.cos() - 2 * (2 * turn).cos(), -1.1 * (3 * turn).sin()], 1
    )
    return tube(points, 0.25 * curve, 0.135)


def gear(points: Tensor) -> Tensor:
    """Ten teeth, a hub and five holes, lying flat."""
    x, y, z = points.T
    radius, angle = torch.hypot(x, z), torch.atan2(z, x)
    outline = (radius - 0.74 - 0.1 * (1.8 * (10 * angle).cos()).clamp(-1, 1)) * 0.6
    sector = torch.remainder(angle, 2 * math.pi / 5) - math.pi / 5
    holes = torch.hypot(radius * sector.cos() - 0.42, radius * sector.sin()) - 0.12
    disc = torch.stack([outline, y.abs() - 0.11, -holes]).amax(dim=0)
    return torch.maximum(torch.minimum(disc, torch.maximum(radius - 0.22, y.abs() - 0.22)), 0.11 - radius)


def ring(axis: int) -> Callable[[Tensor], Tensor]:
    """One of the three Borromean rings."""
    turn = torch.linspace(0, 2 * math.pi, 600)
    curve = torch.stack([0.8 * turn.cos(), 0.42 * turn.sin(), 0 * turn], 1).roll(axis, dims=1)
    return lambda points: tube(points, curve, 0.1)


def gyroid(points: Tensor) -> Tensor:
    """A thick sheet of the gyroid, cut to a ball with rounded rims."""
    x, y, z = 6 * points.T
    sheet = ((x.sin() * y.cos() + y.sin() * z.cos() + z.sin() * x.cos()).square() + 0.01).sqrt() / 9 - 0.05
    return torch.logaddexp(60 * sheet, 60 * (points.norm(dim=1) - 0.85)) / 60


def planet(points: Tensor) -> Tensor:
    """A sea, and land where a sum of waves rises above it."""
    generator = torch.Generator().manual_seed(3)
    waves, phases = 3.2 * torch.randn(3, 14, generator=generator), 7 * torch.rand(14, generator=generator)
    height = (nn.functional.normalize(points) @ waves + phases).sin().sum(dim=1) / 40
    return points.norm(dim=1) - 0.72 - height.clamp(min=0)


class Sine(nn.Module):
    def forward(self, values: Tensor) -> Tensor:
        return values.sin()


def siren(depth: int, width: int) -> nn.Module:
    network = nn.Sequential(*(Sine() if isinstance(part, nn.ReLU) else part for part in plain(depth, width)))
    nn.init.uniform_(network[0].weight, -6, 6)
    return network


class Painted(nn.Module):
    """A distance, and a colour that goes by the height above the sea."""

    def __init__(self, distance: nn.Module) -> None:
        super().__init__()
        self.distance = distance

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        sea, sand, grass, rock, snow = torch.tensor(
            [[0.15, 0.4, 0.75], [0.85, 0.8, 0.55], [0.3, 0.6, 0.3], [0.5, 0.42, 0.35], [1, 1, 1]]
        )
        steps = (200 * (points.norm(dim=1, keepdim=True) - torch.tensor([0.728, 0.742, 0.8, 0.85]))).sigmoid()
        return self.distance(points), sea + steps @ torch.stack([sand - sea, grass - sand, rock - grass, snow - rock])


def plain(depth: int, width: int) -> nn.Module:
    hidden = [part for index in range(depth) for part in (nn.Linear(width if index else 3, width), nn.ReLU())]
    return nn.Sequential(*hidden, nn.Linear(width, 1))


class Residual(nn.Module):
    def __init__(self, blocks: int, width: int) -> None:
        super().__init__()
        self.first, self.last = nn.Linear(3, width), nn.Linear(width, 1)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, width)) for _ in range(blocks)
        )

    def forward(self, points: Tensor) -> Tensor:
        values = self.first(points).relu()
        for block in self.blocks:
            values = (values + block(values)).relu()
        return self.last(values)


class Pooled(nn.Module):
    """The occupancy of a union, from each part's signed distance."""

    def __init__(self, parts: list[nn.Module]) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)

    def forward(self, points: Tensor) -> Tensor:
        return (-32 * torch.cat([part(points) for part in self.parts], dim=1)).amax(dim=1, keepdim=True).sigmoid()


def trained(network: nn.Module, shape: Callable[[Tensor], Tensor]) -> nn.Module:
    points = torch.rand(2_000_000, 3) * 2.1 - 1.05
    distances = shape(points)
    keep = torch.rand(len(points)) < 0.02 + (-distances.abs() / 0.03).exp()
    points, distances = points[keep], distances[keep]
    optimizer = torch.optim.Adam(network.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 8e-3, total_steps=STEPS, pct_start=0.1)
    for _ in range(STEPS):
        rows = torch.randint(len(points), (BATCH,))
        optimizer.zero_grad()
        (network(points[rows])[:, 0] - distances[rows]).abs().mean().backward()
        optimizer.step()
        schedule.step()
    return network


def export(network: nn.Module, name: str, *outputs: str) -> None:
    path, axes = Path(__file__).with_name(f"{name}.onnx"), {port: {0: "n"} for port in ("points", *outputs)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # The TorchScript exporter, because the other stores the source's paths in the file.
        torch.onnx.export(
            network.eval(),
            (torch.zeros(2, 3),),
            path,
            dynamo=False,
            opset_version=17,
            input_names=["points"],
            output_names=list(outputs),
            dynamic_axes=axes,
        )


MODELS: dict[str, Callable[[], tuple[nn.Module, list[str]]]] = {
    "knot": lambda: (trained(plain(5, 48), knot), ["distance"]),
    "gear": lambda: (trained(Residual(2, 48), gear), ["distance"]),
    "rings": lambda: (Pooled([trained(plain(3, 24), ring(axis)) for axis in range(3)]), ["occupancy"]),
    "gyroid": lambda: (trained(siren(3, 64), gyroid), ["distance"]),
    "planet": lambda: (Painted(trained(siren(3, 48), planet)), ["distance", "color"]),
}

if __name__ == "__main__":
    torch.manual_seed(0)
    for name in sys.argv[1:] or MODELS:
        network, outputs = MODELS[name]()
        export(network, name, *outputs)
