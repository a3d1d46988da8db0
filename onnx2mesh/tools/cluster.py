"""Runs a batch on a Dask cluster. Models go out and meshes come back as bytes, so no file system need be shared."""

from __future__ import annotations

import functools
import os
import tempfile
import time
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ..base.errors import Error, in_flags, missing_extra, printable, quoted
from ..base.files import read_bytes, replacing_together
from ..frontend import read_model
from ..sources.volume import is_volume
from . import provenance
from .tasks import CRASHED, Record, Task, mesh_to_file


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


def _mesh_to_bytes(model: bytes, name: str, options: dict[str, Any]) -> tuple[Record, dict[str, bytes]]:
    """With the files that go with the mesh, such as an OBJ's texture, before it."""
    with tempfile.TemporaryDirectory() as folder:
        result = mesh_to_file(model, Path(folder, name), _share_of_worker() | options)
        files = sorted(Path(folder).iterdir(), key=lambda path: path.name == name)
        return result, {path.name: path.read_bytes() for path in files}


def on_cluster(tasks: Sequence[Task], address: str) -> Generator[Record, None, None]:
    try:
        import distributed
    except ImportError:
        raise missing_extra("--scheduler", "Dask", "dask") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise Error(f"Cannot reach the Dask scheduler at {quoted(address)}: {printable(error)}") from None

    waiting, running = deque(tasks), dict[Any, Task]()
    try:
        _require_package(client)
        yield from _on_client(client, waiting, running)
    except Error:
        raise
    except (Exception, CancelledError):
        if _is_connected(client):
            raise
        lost = f"The connection to the Dask scheduler at {quoted(address)} was lost"
        for task in [*running.values(), *waiting]:
            yield task.record("failed", error=f"{lost} before this was finished.")
        raise Error(f"{lost}.\nOnce it is back, the same command makes the meshes that are missing.") from None
    finally:
        with suppress(Exception):
            client.close(timeout=5)


def _is_connected(client: Any) -> bool:
    try:
        return bool(client.status == "running" and client.sync(client.scheduler.identity, callback_timeout=5))
    except (Exception, CancelledError):
        return False


def _on_client(client: Any, waiting: deque[Task], running: dict[Any, Task]) -> Generator[Record, None, None]:
    """A task stays in `waiting` or `running` until it has its record."""

    @functools.lru_cache(maxsize=1)
    def sent(model: Path) -> Any:
        # A task's result, unlike scattered data, is made again if its worker dies.
        data = read_bytes(model) if is_volume(model) else read_model(model).proto.SerializeToString()
        return client.submit(bytes, data, key=f"model-{os.urandom(8).hex()}")

    while waiting or running:
        # A window of tasks keeps the workers busy without piling their meshes up in memory.
        while waiting and len(running) < 2 * max(1, sum(client.nthreads().values())):
            task = waiting[0]
            provenance.record(task.output, None)
            try:
                future = client.submit(_mesh_to_bytes, sent(task.model), task.output.name, task.options, pure=False)
                running[future] = waiting.popleft()
            except Error as error:
                yield waiting.popleft().record("failed", error=in_flags(error))
        while running and not any(future.done() for future in running):
            if client.status != "running":
                raise ConnectionError
            time.sleep(0.01)
        for future in [future for future in running if future.done()]:
            record = _collect(client, running[future], future)
            del running[future]
            yield record


def _require_package(client: Any) -> None:
    """The scheduler unpickles each task too. Without the package, the cluster would fail them all obscurely."""
    try:
        installed = [client.run_on_scheduler(find_spec, "onnx2mesh"), *client.run(find_spec, "onnx2mesh").values()]
    except Exception:  # a cluster may forbid this
        return
    if not all(installed):
        where = "some of its workers" if installed[0] else "its scheduler"
        raise Error(f"The Dask cluster lacks onnx2mesh on {where}.\nInstall it on the scheduler and on every worker.")


def _collect(client: Any, task: Task, future: Any) -> Record:
    try:
        result, files = future.result()
        if files:
            with replacing_together([task.output.with_name(name) for name in files]) as paths:
                for path, data in zip(paths, files.values()):
                    path.write_bytes(data)
    except Error as error:
        return task.record("failed", error=in_flags(error))
    except (Exception, CancelledError) as error:
        if not _is_connected(client):
            raise
        return task.record("failed", error=f"{CRASHED} ({printable(type(error).__name__)})")
    return task.record(**result)
