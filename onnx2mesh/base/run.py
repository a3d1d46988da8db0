"""The context of one job: its threads, the time of its stages, and who hears of its progress.

It is kept in a context variable, so every loop of the job finds it, and jobs on other threads have their own.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field

from .machine import usable_cores
from .options import Progress
from .progress import progress_line


@dataclass
class Run:
    threads: int
    progress: Progress | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    stage: str = ""


class _Cancelled(BaseException):
    """Carries an exception from the caller's own code past every handler of ours."""

    def __init__(self, error: Exception) -> None:
        self.error = error


_current: ContextVar[Run | None] = ContextVar("onnx2mesh.run", default=None)


def current_run() -> Run:
    return _current.get() or Run(usable_cores())


@contextmanager
def running(threads: int | None = None, progress: Progress | bool | None = None) -> Iterator[Run]:
    """Around a whole job. A job within another keeps to that one's threads, unless it is given its own."""
    with progress_line(logged=True) if progress is True else nullcontext(progress or None) as shown:
        token = _current.set(run := Run(int(threads or current_run().threads), shown))
        try:
            yield run
            return
        except _Cancelled as cancelled:
            error = cancelled.error
        finally:
            _current.reset(token)
    raise error


@contextmanager
def callers_code() -> Iterator[None]:
    """Around a call of the caller's own function, so that its exception leaves `running` as it was raised."""
    try:
        yield
    except Exception as error:
        raise _Cancelled(error) from None


@contextmanager
def stage(name: str) -> Iterator[None]:
    run, start = current_run(), time.perf_counter()
    run.stage = name
    tell("")
    try:
        yield
    finally:
        run.seconds[name] = run.seconds.get(name, 0) + time.perf_counter() - start


def tell(detail: str) -> None:
    if (run := _current.get()) and run.progress:
        with callers_code():
            run.progress(run.stage, detail)
