"""Marches on the device that was asked for or, for `auto`, on the one that will be done first."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from ..cpu import native
from . import trials
from .access import Busy, demanded, first_gpu, missing_parts, opened
from .job import DeviceError, MarchJob, WrongMesh
from .marching import march_on, march_on_cpu

# Seconds of marching on the CPU. The GPU must save twice what a context and the self-test are assumed to cost. A
# first trial also compiles the kernels, so it waits for a job in which that is a small part.
LEAST_SAVING, LEAST_FOR_TRIAL = 4.0, 60.0
# Trials are short and noisy.
_LEAST_SPEEDUP = 1.25


@dataclass(frozen=True, eq=False)
class Marching:
    marched: native.Marched
    device: str
    warnings: list[str] = field(default_factory=list)


def march(job: MarchJob, wanted: str, cells_if_over: Callable[[float], int]) -> Marching:
    """`cells_if_over(n)` estimates the cells, and may be rough where they are plainly fewer than n."""
    if wanted == "cuda":
        with demanded(), opened(first_gpu(), lambda: job.on_progress(0)) as context:
            return Marching(march_on(context, job)[0], "cuda")
    warnings = []
    if wanted == "auto" and not missing_parts():
        try:
            if marched := _on_gpu_if_faster(job, cells_if_over):
                return Marching(marched, "cuda")
        except Busy:
            pass
        except DeviceError as error:
            warnings.append(f"The GPU could not do this job, so the CPU did: {error}")
    return Marching(march_on_cpu(job), "cpu", warnings)


def _on_gpu_if_faster(job: MarchJob, cells_if_over: Callable[[float], int]) -> native.Marched | None:
    seconds_a_cell = (1.5 + job.weights / 4e5) * 1e-6 / job.threads
    cells = cells_if_over(LEAST_SAVING / seconds_a_cell)
    seconds = cells * seconds_a_cell

    def pays(speedup: float) -> bool:
        return speedup >= _LEAST_SPEEDUP and seconds * (1 - 1 / speedup) >= LEAST_SAVING

    if seconds < LEAST_SAVING:
        return None
    try:
        gpu = first_gpu()
    except DeviceError:
        return None
    name = trials.trial_name(gpu, job)
    speedup = trials.remembered(name)
    if not (seconds >= LEAST_FOR_TRIAL if speedup is None else pays(speedup)):
        return None
    try:
        with opened(gpu, None) as context:
            if speedup is None:
                trials.remember(name, speedup := trials.race(context, job, cells))
            return march_on(context, job)[0] if pays(speedup) else None
    except WrongMesh:
        trials.remember(name, 0.0)
        raise
