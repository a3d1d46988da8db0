"""One march, which either device can run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ..base.errors import Error
from ..cpu import KernelLayer, native


class DeviceError(Error):
    """The GPU cannot be used, or has failed. The message is the cause alone, with no advice."""


class WrongMesh(DeviceError):
    """The GPU has failed the self-test, and would again."""


@dataclass(frozen=True, eq=False)
class MarchJob:
    net: native.BoxedNet
    layers: list[KernelLayer]
    seeds: native.CellSeeds
    cell_size: float
    max_cells: int
    threads: int
    on_progress: Callable[[int], object] = lambda cells: None

    @property
    def weights(self) -> int:
        return sum(layer.weights.size for layer in self.layers)
