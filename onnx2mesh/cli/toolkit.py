"""The commands around a mesh: simplify, check, compare, batch and serve."""

from __future__ import annotations

import signal
import sys
import threading
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import click

from ..base.errors import Error, quoted
from ..base.progress import progress_line
from ..base.settings import Settings
from . import options
from .display import print_json, print_table
from .meshing import check_outputs, deliver


@click.command(cls=options.GroupedCommand)
@click.argument("source", metavar="IN", type=options.PATH)
@click.argument("out", type=options.PATH)
@options.group(options.EDIT_TOLERANCE, options.EDITS, options.THREADS, options.PREVIEW, options.JSON)
def simplify(source: Path, out: Path, preview: Path | None, as_json: bool, **flags: Any) -> None:
    """Decimate, smooth or clean an existing mesh."""
    from ..mesh import read_mesh

    flags = options.given(flags)
    Settings(**flags)
    check_outputs(out, preview, {})
    with progress_line() as progress:
        result = read_mesh(source).simplify(flags.pop("simplify", None), progress=progress, **flags)
    deliver(result, out, preview, as_json, flags.get("threads"))


@contextmanager
def _unwinding_when_terminated() -> Iterator[None]:
    """So that `kill` ends the workers and removes unfinished files, as Ctrl-C does."""
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            usual = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
            restore.callback(signal.signal, signal.SIGTERM, usual)
        yield


def _verdict(report: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(report)
    else:
        print_table({name: value for name, value in report.items() if name not in ("ok", "failures")})
    for failure in report["failures"]:
        click.echo(f"Failed: {failure}", err=True)
    sys.exit(0 if report["ok"] else 1)


@click.command(cls=options.GroupedCommand)
@click.argument("model", type=options.PATH)
@click.argument("mesh", type=options.PATH)
@click.option("--tolerance", metavar="D|P%", help="The largest distance allowed. [default: 1e-5 of the box]")
@click.option("--samples", type=int, metavar="N", help="Points in each direction. [default: 5000]")
@options.group(options.FIELD, options.MASK, options.PLACEMENT, options.FEATURE_SIZE, options.THREADS, options.JSON)
def check(model: Path, mesh: Path, as_json: bool, **flags: Any) -> None:
    """Tell whether a mesh is still a model's surface."""
    from ..tools.checking import check

    _verdict(check(model, mesh, **options.given(flags)), as_json)


@click.command(cls=options.GroupedCommand)
@click.argument("a", type=options.PATH)
@click.argument("b", type=options.PATH)
@click.option("--threshold", type=float, metavar="D", help="The F-score's distance. [default: 0.005]")
@click.option("--samples", type=int, metavar="N", help="Points on each surface. [default: 100000]")
@click.option("--max-chamfer", type=float, metavar="D", help="Exit with 1 above this.")
@click.option("--max-hausdorff", type=float, metavar="D", help="Exit with 1 above this.")
@click.option("--max-emd", type=float, metavar="D", help="Exit with 1 above this.")
@click.option("--min-iou", type=float, metavar="X", help="Exit with 1 below this.")
@click.option("--min-f-score", type=float, metavar="X", help="Exit with 1 below this.")
@options.group(options.FIELD, options.MARCHING, options.JSON)
def compare(a: Path, b: Path, as_json: bool, **flags: Any) -> None:
    """Measure the distance between two meshes or models."""
    from ..tools.comparison import LIMITS, compare, exceeded

    limits = {name: flags.pop(name) for name in LIMITS}
    metrics = compare(a, b, **options.given(flags))
    failures = exceeded(metrics, limits)
    _verdict({**metrics} | {"ok": not failures, "failures": failures}, as_json)


@click.command(cls=options.GroupedCommand)
@click.argument("models", nargs=-1, required=True, type=options.PATH)
@click.argument("folder", type=options.PATH)
@click.option("--codes", metavar="NAME=FILE", help="Mesh once for each row of the array, given as that input.")
@click.option("--format", "extension", default="obj", show_default=True, help="The outputs' extension.")
@click.option("--workers", type=click.IntRange(1), metavar="N", help="Local processes. [default: one for each core]")
@click.option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster, not local processes.")
@options.group(options.FIELD, options.SPACING, options.MARCHING, options.EDITS, options.PLACEMENT, options.LOOKS)
def batch(
    models: tuple[Path, ...],
    folder: Path,
    codes: str | None,
    extension: str,
    workers: int | None,
    scheduler: str | None,
    **flags: Any,
) -> None:
    """Mesh many models or codes into a folder.

    MODELS are files, or folders of them. One line of JSON for each goes to standard output.
    """
    from ..base.machine import usable_cores
    from ..tools.batch import plan, run

    flags = options.given(flags)
    Settings(**flags)
    if folder.suffix.lower() in (".onnx", ".npy"):
        raise click.UsageError("The last argument is the folder for the meshes, not a model.")
    tasks = plan(
        models, folder, "." + extension.lower().lstrip("."), options.named_file(codes) if codes else None, flags
    )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise Error(f"Cannot make the folder {quoted(folder)}: {error.strerror}.") from None
    check_outputs(tasks[0].output, None, flags)
    counts: Counter[str] = Counter()
    with _unwinding_when_terminated(), closing(run(tasks, workers or usable_cores(), scheduler)) as records:
        for record in records:
            print_json(record, indent=None)
            counts[record["status"]] += 1
    click.echo(", ".join(f"{counts[status]} {status}" for status in ("done", "skipped", "failed")), err=True)
    sys.exit(1 if counts["failed"] else 0)


@click.command(cls=options.GroupedCommand)
@click.argument("model", type=options.PATH, required=False)
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--port", type=click.IntRange(0, 65535), default=8080, show_default=True)
@click.option("--max-upload", type=click.IntRange(1, 2000), default=64, show_default=True, metavar="MB")
def serve(model: Path | None, host: str, port: int, max_upload: int) -> None:
    """Open a web page to mesh, view and download; with MODEL already open, if one is named."""
    from ..web import serve

    serve(
        host,
        port,
        max_upload * 10**6,
        lambda address: click.echo(f"Open {address} in a browser. Ctrl-C stops.", err=True),
        model,
    )


COMMANDS = (simplify, check, compare, batch, serve)
