"""The commands that take one model: mesh and inspect; and doctor."""

from __future__ import annotations

import os
import shlex
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..base.errors import UsageError, printable, quoted
from ..base.files import check_destination
from ..base.settings import flag_of
from . import options
from .display import print_json, print_mesh_report, print_table, progress_line

if TYPE_CHECKING:
    from ..mesh import Mesh


def check_outputs(out: Path, preview: Path | None, polygons: bool) -> None:
    from ..mesh.formats import check_mesh_destination

    check_mesh_destination(out, polygons)
    if preview:
        check_destination(preview, [".png"])


def deliver(result: Mesh, out: Path, preview: Path | None, as_json: bool) -> None:
    start = time.perf_counter()
    result.save(out)
    if preview:
        result.preview(preview)
    result.report["seconds"]["writing"] = time.perf_counter() - start
    print_mesh_report(out, result.report, as_json)


@click.command()
@click.argument("model", type=options.PATH)
@click.argument("out", type=options.PATH)
@options.group(options.FIELD, options.POLYGONS, options.MARCHING, options.EDITS, options.PREVIEW, options.JSON)
def mesh(model: Path, out: Path, preview: Path | None, as_json: bool, **flags: Any) -> None:
    """Mesh a model. The word `mesh` may be left out."""
    check_outputs(out, preview, flags["polygons"])
    if out.exists() and model.exists() and os.path.samefile(model, out):
        raise UsageError(f"{quoted(out)} is the model itself.")
    from ..meshing.pipeline import extract

    with progress_line() as progress:
        result = extract(model, progress=progress, **options.given(flags))
    deliver(result, out, preview, as_json)


@click.command()
@click.argument("model", type=options.PATH)
@options.group(options.FIELD, options.JSON)
def inspect(model: Path, as_json: bool, **flags: Any) -> None:
    """Describe a model, and how to mesh it."""
    from ..tools.inspection import inspect

    flags = options.given(flags)
    report = inspect(model, **flags)
    report["command"] = _command(model, flags, report) if report["meshable"] or report["obstacles"] else None
    if as_json:
        return print_json(report)
    rows: dict[str, Any] = {name: "\n".join(map(_port, report[name])) for name in ("inputs", "outputs")}
    if report["meshable"]:
        low, high = report["range"]
        size = f"about {report['estimated_cells']:,} cells and {report['estimated_bytes'] / 1e9:.1f} GB"
        rows |= {
            "layers": report["ir"],
            "structures": "\n".join(report["structures"]) or "none",
            "units": f"{report['units']:,}",
            "range": f"{low:.6g} to {high:.6g}, sampled in the box {' '.join(f'{v:g}' for v in report['bounds'])}",
            "solid": f"output {'<=' if report['inside'] == 'negative' else '>='} {report['level']:g}",
            "estimate": size
            if report["estimated_cells"]
            else "a coarse grid meets no surface: check --level and --bounds",
        }
    elif report["obstacles"]:
        lines = [f"node {quoted(o['node'])} ({printable(o['operator'])}) {o['reason']}" for o in report["obstacles"]]
        rows["not exact"] = "\n".join(lines)
    else:
        rows["problem"] = report["problem"]
    print_table(rows | ({"command": printable(report["command"], 4000)} if report["command"] else {}))


def _port(port: dict[str, Any]) -> str:
    shape = "any shape" if port["shape"] is None else f"[{', '.join(map(printable, port['shape']))}]"
    return f"{quoted(port['name'])} {port['type']} {shape}"


def _command(model: Path, flags: dict[str, Any], report: dict[str, Any]) -> str:
    words = [
        "onnx2mesh",
        *(f"./{path}" if str(path).startswith("-") else str(path) for path in (model, Path(model.stem + ".obj"))),
    ]
    for name, value in flags.items():
        if name == "input":
            words += [word for key, path in value.items() for word in ("--input", f"{key}={path}")]
        else:
            words += [flag_of(name), *map(str, value if isinstance(value, tuple) else [value])]
    return shlex.join(words + ([] if report["meshable"] else ["--method", "grid"]))


@click.command()
@options.JSON
def doctor(as_json: bool) -> None:
    """Report versions, SIMD level and devices."""
    from ..tools.doctor import diagnose

    report = diagnose()
    if as_json:
        return print_json(report)
    print_table(report.pop("versions") | {name.replace("_", " "): value for name, value in report.items()})


COMMANDS = (mesh, inspect, doctor)
