"""Short races between the GPU and the CPU, and the memory of their results."""

from __future__ import annotations

import json
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ..base.errors import Error
from ..base.files import replacing
from ..base.machine import cache_folder
from ..base.version import VERSION
from .job import MarchJob
from .marching import march_on, march_on_cpu

if TYPE_CHECKING:
    from .driver import Context, Gpu

TRIAL_SECONDS = 1.0


class _TimeIsUp(Exception):
    pass


def race(context: Context, job: MarchJob, cells: int) -> float:
    """How many times as fast the GPU is, at the start of a job of about that many cells."""
    on_cpu = cells_a_second(march_on_cpu, job, cells)
    return cells_a_second(lambda trial: march_on(context, trial), job, cells) / on_cpu


def cells_a_second(march: Callable[[MarchJob], object], job: MarchJob, cells: int) -> float:
    start = time.perf_counter()

    def watch(done: int) -> None:
        nonlocal cells
        job.on_progress(0)
        if time.perf_counter() - start > TRIAL_SECONDS:
            cells = done
            raise _TimeIsUp

    with suppress(_TimeIsUp):
        march(replace(job, on_progress=watch))
    return max(cells, 1) / (time.perf_counter() - start)


def trial_name(gpu: Gpu, job: MarchJob) -> str:
    """What a trial holds for. Networks within a factor of four in size share one."""
    size = 4 ** (job.weights.bit_length() // 2)
    return f"{gpu.name}, driver {gpu.driver}, onnx2mesh {VERSION}, {job.threads} threads, about {size} weights"


def remembered(name: str) -> float | None:
    speedup = _all_trials().get(name)
    return speedup if isinstance(speedup, float) else None


def remember(name: str, speedup: float) -> None:
    """Where nothing can be written, the next large job has a trial again."""
    with suppress(OSError, Error):
        _file().parent.mkdir(parents=True, exist_ok=True)
        with replacing(_file()) as path:
            path.write_text(json.dumps(_all_trials() | {name: speedup}, indent=1))


def _file() -> Path:
    return cache_folder() / "gpu-trials.json"


def _all_trials() -> dict[str, object]:
    try:
        trials = json.loads(_file().read_bytes())
    except (OSError, ValueError):
        return {}
    return trials if isinstance(trials, dict) else {}
