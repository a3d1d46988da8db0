"""What fitting and training share."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from ..base.arrays import Array
from ..base.errors import Error, UsageError, printable, quoted


def torch_device(name: str) -> torch.device:
    try:
        device = torch.device(("cuda" if torch.cuda.is_available() else "cpu") if name == "auto" else name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise Error(f"PyTorch cannot use the device {quoted(name)}: {printable(error)}\nUse --device cpu.") from None
    return device


def check_counts(seed: int, **counts: int) -> None:
    for name, value in (counts | {"seed": seed}).items():
        if not isinstance(value, numbers.Integral) or not (name != "seed") <= value < 2**31:
            raise UsageError(f"--{name} takes a whole number from {int(name != 'seed')}, not {quoted(value)}.")


def tensor(array: Array, device: torch.device) -> torch.Tensor:
    return torch.from_numpy(np.ascontiguousarray(array, np.float32)).to(device)


def set_learning_rate(optimizer: torch.optim.Optimizer, peak: float, done: float) -> None:
    """A short warm-up, then a cosine down to nearly nothing."""
    for group in optimizer.param_groups:
        group["lr"] = peak * min(1, 0.05 + done / 0.02) * (0.002 + 0.499 * (1 + math.cos(math.pi * done)))


def annealed(start: float, end: float, done: float, until: float) -> float | None:
    """Rises geometrically while the run is short of `until`; None from there on, for the hard function."""
    return start * (end / start) ** (done / until) if done < until else None


@contextmanager
def without_subnormals() -> Iterator[None]:
    """Adam's averages for dead units decay into subnormal numbers, which are many times slower."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


def check_finite(loss: torch.Tensor) -> float:
    if not math.isfinite(value := loss.item()):
        raise Error("The training diverged.\nTry another --seed, or a smaller --depth.")
    return value


def geometric_start(
    sizes: list[int], radius: float, generator: torch.Generator
) -> list[tuple[torch.Tensor, torch.Tensor]]:
    """Weights, as [outputs, inputs], and biases of a ReLU network near the signed distance to a sphere."""
    layers = [
        (torch.randn(outputs, inputs, generator=generator) * math.sqrt(2 / outputs), torch.zeros(outputs))
        for inputs, outputs in zip(sizes[:-2], sizes[1:-1])
    ]
    return [*layers, (torch.full((1, sizes[-2]), math.sqrt(math.pi / sizes[-2])), torch.full((1,), -radius))]
