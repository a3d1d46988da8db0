"""Shows how far a job has got, on standard error."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import click

from .options import Progress

_LOG_SECONDS = 10


@contextmanager
def progress_line(logged: bool = False) -> Iterator[Progress | None]:
    """One line that rewrites itself on a terminal. In a pipe nothing, or with `logged` a line now and then."""
    if not sys.stderr.isatty():
        yield _progress_log() if logged else None
        return
    start, width = time.perf_counter(), 0

    def show(stage: str, detail: str) -> None:
        nonlocal width
        line = f"{time.perf_counter() - start:5.1f} s  {stage} {detail}"
        click.echo("\r" + line.ljust(width), nl=False, err=True)
        width = len(line)

    try:
        yield show
    finally:
        click.echo("\r" + " " * width + "\r", nl=False, err=True)


def _progress_log() -> Progress:
    start, last_time, last_stage = time.perf_counter(), 0.0, ""

    def show(stage: str, detail: str) -> None:
        nonlocal last_time, last_stage
        if (now := time.perf_counter() - start) > last_time + _LOG_SECONDS or stage != last_stage:
            click.echo(f"{now:5.1f} s  {stage} {detail}".rstrip(), err=True)
            last_time, last_stage = now, stage

    return show
