"""Meshes many models, or many codes of one decoder, going on past whatever fails."""

from __future__ import annotations

import functools
import unicodedata
from collections import Counter
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import UsageError, quoted
from ..formats import read_array
from ..frontend.reading import MODEL_EXTENSIONS
from ..mesh.placement import UP_AXES
from ..sources.volume import is_volume
from . import provenance
from .cluster import on_cluster
from .processes import on_processes
from .tasks import Record, Task


def plan(
    sources: Sequence[Path], folder: Path, extension: str, codes: tuple[str, Path] | None, options: dict[str, Any]
) -> list[Task]:
    """A task for each model, named or in a named folder, and for each row of the codes."""
    models: list[Path] = []
    for source in sources:
        if not source.is_dir():
            models.append(source)
            continue
        files = sorted(source.iterdir())
        # Beside models, arrays are their codes.
        models += [p for p in files if p.suffix.lower() in MODEL_EXTENSIONS] or filter(is_volume, files)
    models = list(dict.fromkeys(models))
    if is_volume(options.get("mask")):
        models = [model for model in models if model.resolve() != Path(options["mask"]).resolve()]
        options = options | {"mask": read_array(options["mask"]) > 0}
    if not models:
        raise UsageError("There are no ONNX or .npy files to mesh.")
    # Read here, since a worker on another machine may not see the files.
    inputs = {
        name: read_array(value) if isinstance(value, Path) else np.asarray(value, float)
        for name, value in (options.get("input") or {}).items()
    }
    if "transform" in options:
        options = options | {"transform": read_array(options["transform"])}
    if options.get("up") == "y" and UP_AXES.get(extension) != "z":  # it has no effect, so it makes no mesh stale
        options = {name: value for name, value in options.items() if name != "up"}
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


def run(tasks: Sequence[Task], workers: int, scheduler: str | None) -> Generator[Record, None, None]:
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
    with closing(on_cluster(pending, scheduler) if scheduler else on_processes(pending, workers)) as records:
        for record in records:
            if record["status"] == "done":
                provenance.record(Path(record["output"]), recipes[record["output"]])
            yield record
