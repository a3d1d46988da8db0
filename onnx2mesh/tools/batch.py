"""Meshes many models, or many codes of one decoder, going on past whatever fails."""

from __future__ import annotations

import functools
import multiprocessing
import os
import signal
import tempfile
import unicodedata
from collections import Counter, deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.errors import Error, UsageError, in_flags, missing_extra, printable, quoted
from ..base.files import remove_unfinished, replacing
from ..formats import read_array
from ..frontend.reading import MODEL_EXTENSIONS, read_model
from . import provenance

if TYPE_CHECKING:
    from ..sources.network import Network

Record = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Task:
    model: Path
    output: Path
    options: dict[str, Any] = field(default_factory=dict)
    code: int | None = None

    def record(self, status: str, **details: Any) -> Record:
        code = {} if self.code is None else {"code": self.code}
        return {"model": str(self.model), **code, "output": str(self.output), "status": status, **details}


def plan(
    sources: Sequence[Path], folder: Path, extension: str, codes: tuple[str, Path] | None, options: dict[str, Any]
) -> list[Task]:
    """A task for each model, named or in a named folder, and for each row of the codes."""
    models: list[Path] = []
    for source in sources:
        models += (
            sorted(p for p in source.iterdir() if p.suffix.lower() in MODEL_EXTENSIONS) if source.is_dir() else [source]
        )
    models = list(dict.fromkeys(models))
    if not models:
        raise UsageError("There are no ONNX files to mesh.")
    # Read here, since a worker on another machine may not see the files.
    inputs = {
        name: read_array(value) if isinstance(value, Path) else np.asarray(value, float)
        for name, value in (options.get("input") or {}).items()
    }
    if "transform" in options:
        options = options | {"transform": read_array(options["transform"])}
    tasks = [Task(model, folder / (model.stem + extension), options | {"input": inputs}) for model in models]
    if codes:
        rows = read_array(codes[1])
        if rows.ndim < 2 or not len(rows):
            raise UsageError(f"{quoted(codes[1])} must hold one code in each row, but has shape {list(rows.shape)}.")
        tasks = [
            replace(
                task,
                output=task.output.with_stem(f"{task.model.stem}_{index:05}"),
                code=index,
                options=options | {"input": inputs | {codes[0]: row}},
            )
            for task in tasks
            for index, row in enumerate(rows)
        ]
    # macOS and Windows ignore case, and macOS also how an accent is spelled.
    for name, count in Counter(unicodedata.normalize("NFC", task.output.name.lower()) for task in tasks).items():
        if count > 1:
            raise UsageError(
                f"{count} models would be written to {quoted(name)}.\nRename them, or use separate batches."
            )
    return tasks


def run(tasks: Sequence[Task], workers: int, scheduler: str | None) -> Iterator[Record]:
    """A record for each task, as it ends. An output that exists is whole, and is skipped unless it is stale."""
    digest_of = functools.cache(provenance.model_digest)
    pending, recipes = [], {}
    for task in tasks:
        if task.output.exists() and not provenance.is_recorded(task.output):
            yield task.record("skipped", note="Nothing says what made this file. Delete it to have it made again.")
            continue
        recipe = recipes[str(task.output)] = provenance.recipe_of(digest_of(task.model), task.options)
        if task.output.exists() and provenance.is_made_by(task.output, recipe):
            yield task.record("skipped")
        else:
            pending.append(task)
    if not pending:
        return
    with closing(_on_cluster(pending, scheduler) if scheduler else _on_processes(pending, workers)) as records:
        for record in records:
            if record["status"] == "done":
                provenance.record(Path(record["output"]), recipes[record["output"]])
            yield record


@functools.lru_cache(maxsize=1)
def _loaded(model: Path | bytes) -> Network:
    from ..sources.network import load

    return load(model)


def _mesh(model: Path | bytes, output: Path, options: dict[str, Any]) -> Record:
    from ..meshing.pipeline import extract

    try:
        mesh = extract(_loaded(model), **options)
        mesh.save(output)
    except Exception as error:
        return {"status": "failed", "error": in_flags(error) if isinstance(error, Error) else printable(repr(error))}
    return {"status": "done", "report": mesh.report}


_CRASHED = "The worker crashed, or was killed, while meshing this."


def _leave_interrupts_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, _unwind)


def _unwind(*_: object) -> None:
    raise KeyboardInterrupt  # so that a file being written is removed, even if the parent is ended too


def _on_processes(tasks: Sequence[Task], workers: int) -> Generator[Record, None, None]:
    """Each worker is a pool of its own, so that a crash is pinned on one task and spares the rest."""
    from ..base.machine import usable_cores
    from ..meshing.estimate import cell_limit

    workers = min(workers, len(tasks))
    # Marching takes turns at the GPU, but onnxruntime keeps its memory there for as long as the worker lives.
    options = tasks[0].options
    if options.get("device") == "cuda" and options.keys() & {"tolerance", "method", "colors"}:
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
                pool = idle.pop() if idle else ProcessPoolExecutor(1, context, _leave_interrupts_to_parent)
                try:
                    future = pool.submit(_mesh, waiting[0].model, waiting[0].output, shares | waiting[0].options)
                except BrokenProcessPool:  # it died while idle
                    continue
                running[future] = waiting.popleft(), pool
            # On Windows, Ctrl-C does not end a wait that has no timeout.
            for future in wait(running, 0.2, FIRST_COMPLETED).done:
                task, pool = running.pop(future)
                if isinstance(future.exception(), BrokenProcessPool):
                    remove_unfinished(task.output)
                    yield task.record("failed", error=_CRASHED)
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


def _share_of_worker() -> dict[str, int]:
    """A Dask worker runs a task on each of its threads, so each task gets one core and its part of the memory."""
    import distributed

    from ..meshing.estimate import cell_limit

    worker = distributed.get_worker()
    limit = worker.memory_manager.memory_limit
    # By default Dask pauses a worker at 80% of its limit.
    return {
        "threads": 1,
        "max_cells": max(1, cell_limit(None, int(0.8 * limit) if limit else None) // worker.state.nthreads),
    }


def _mesh_to_bytes(model: bytes, extension: str, options: dict[str, Any]) -> tuple[Record, bytes]:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "mesh" + extension)
        result = _mesh(model, output, _share_of_worker() | options)
        return result, output.read_bytes() if result["status"] == "done" else b""


def _on_cluster(tasks: Sequence[Task], address: str) -> Generator[Record, None, None]:
    """Models go out and meshes come back as bytes, so the workers need share no file system."""
    try:
        import distributed
    except ImportError:
        raise missing_extra("--scheduler", "Dask", "dask") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise Error(f"Cannot reach the Dask scheduler at {quoted(address)}: {printable(error)}") from None

    @functools.lru_cache(maxsize=1)
    def sent(model: Path) -> Any:
        # A task's result, unlike scattered data, is made again if its worker dies.
        data = read_model(model).proto.SerializeToString()
        return client.submit(bytes, data, key=f"model-{os.urandom(8).hex()}")

    with client:
        _require_package(client)
        waiting, finished = deque(tasks), distributed.as_completed(loop=client.loop)
        running: dict[Any, Task] = {}
        while waiting or running:
            # A window of tasks keeps the workers busy without piling their meshes up in memory.
            while waiting and len(running) < 2 * max(1, sum(client.nthreads().values())):
                task = waiting.popleft()
                provenance.record(task.output, None)
                try:
                    future = client.submit(
                        _mesh_to_bytes, sent(task.model), task.output.suffix, task.options, pure=False
                    )
                except Error as error:
                    yield task.record("failed", error=in_flags(error))
                    continue
                running[future] = task
                finished.add(future)
            if running:
                future = next(finished)
                yield _collect(running.pop(future), future)


def _require_package(client: Any) -> None:
    """The scheduler unpickles each task too. Without the package, the cluster would fail them all obscurely."""
    try:
        installed = [client.run_on_scheduler(find_spec, "onnx2mesh"), *client.run(find_spec, "onnx2mesh").values()]
    except Exception:  # a cluster may forbid this
        return
    if not all(installed):
        where = "some of its workers" if installed[0] else "its scheduler"
        raise Error(f"The Dask cluster lacks onnx2mesh on {where}.\nInstall it on the scheduler and on every worker.")


def _collect(task: Task, future: Any) -> Record:
    try:
        result, data = future.result()
        if data:
            with replacing(task.output) as path:
                path.write_bytes(data)
    except Error as error:
        return task.record("failed", error=in_flags(error))
    except Exception as error:
        return task.record("failed", error=f"{_CRASHED} ({printable(type(error).__name__)})")
    return task.record(**result)
