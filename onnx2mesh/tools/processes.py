"""Runs a batch on local processes, none of which outlives the command."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool

from ..base.files import remove_unfinished
from . import provenance
from .tasks import CRASHED, Record, Task, mesh_to_file

_SECONDS_TO_UNWIND = 1


def _follow_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, _unwind)
    threading.Thread(target=_end_after_parent, daemon=True).start()


def _end_after_parent() -> None:
    """A parent that is killed outright can tell nobody."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_SECONDS_TO_UNWIND)
        os._exit(1)


def _unwind(*_: object) -> None:
    raise KeyboardInterrupt  # so that a file being written is removed, even if the parent is ended too


def on_processes(tasks: Sequence[Task], workers: int) -> Generator[Record, None, None]:
    """Each worker is a pool of its own, so that a crash is pinned on one task and spares the rest."""
    from ..base.machine import usable_cores
    from ..meshing.estimate import cell_limit

    workers = min(workers, len(tasks))
    # Marching takes turns at the GPU, but onnxruntime keeps its memory there for as long as the worker lives.
    options = tasks[0].options
    if options.get("device") == "cuda" and options.keys() & {"tolerance", "method", "colors", "faces", "edge_length"}:
        workers = 1
    shares = {"threads": max(1, usable_cores() // workers), "max_cells": cell_limit(None) // workers}
    context, waiting = multiprocessing.get_context("spawn"), deque(tasks)
    running: dict[Future[Record], tuple[Task, ProcessPoolExecutor]] = {}
    idle: list[ProcessPoolExecutor] = []
    others = set(multiprocessing.active_children())
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                provenance.record(waiting[0].output, None)
                pool = idle.pop() if idle else ProcessPoolExecutor(1, context, _follow_parent)
                try:
                    future = pool.submit(mesh_to_file, waiting[0].model, waiting[0].output, shares | waiting[0].options)
                except BrokenProcessPool:  # it died while idle
                    continue
                running[future] = waiting.popleft(), pool
            # On Windows, Ctrl-C does not end a wait that has no timeout.
            for future in wait(running, 0.2, FIRST_COMPLETED).done:
                task, pool = running.pop(future)
                if isinstance(future.exception(), BrokenProcessPool):
                    remove_unfinished(task.output)
                    yield task.record("failed", error=CRASHED)
                else:
                    idle.append(pool)
                    yield task.record(**future.result())
    finally:
        if running:
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
        for pool in [*idle, *(pool for _, pool in running.values())]:
            pool.shutdown(cancel_futures=True)
        # Not left to the workers: on Windows, one that is terminated runs no handler.
        for task, _ in running.values():
            remove_unfinished(task.output)
