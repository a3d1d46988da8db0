"""Times the stages of a job and tells the caller how they are going."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager

from .settings import Progress


class _Cancelled(BaseException):
    """Carries an exception from the caller's `progress` past every handler of ours."""

    def __init__(self, error: Exception) -> None:
        self.error = error


@contextmanager
def cancellable() -> Iterator[None]:
    """Around a whole job: an exception from `progress` comes out as it was raised."""
    try:
        yield
        return
    except _Cancelled as cancelled:
        error = cancelled.error
    raise error


class Stages:
    def __init__(self, progress: Progress | None) -> None:
        self.seconds: dict[str, float] = {}
        self._progress = progress
        self._current = ""

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        self._current, start = name, time.perf_counter()
        self.tell("")
        yield
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - start

    def tell(self, detail: str) -> None:
        if self._progress:
            try:
                self._progress(self._current, detail)
            except Exception as error:
                raise _Cancelled(error) from None
