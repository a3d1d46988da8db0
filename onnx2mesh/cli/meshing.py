"""The commands that take one model: mesh and inspect."""

from __future__ import annotations

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..base.errors import ModelError, UsageError, printable, quoted
from ..base.files import check_destination
from ..base.progress import progress_line
from ..base.run import running, stage
from ..base.settings import flag_of
from . import options
from .display import print_json, print_mesh_report, print_table

if TYPE_CHECKING:
    from ..mesh import Mesh


ARGUMENTS = "onnx2mesh.arguments"  # the key under which the context keeps the words as they were typed
# With the number of values that each takes.
_ONLY_EXACT = {"--certify": 0, "--polygons": 0, "--weld": 1, "--method": 1}


def check_outputs(out: Path, preview: Path | None, flags: dict[str, Any]) -> None:
    from ..formats import check_mesh_destination

    check_mesh_destination(out, **flags)
    if preview:
        check_destination(preview, [".png"])


def deliver(result: Mesh, out: Path, preview: Path | None, as_json: bool, threads: int | None) -> None:
    with running(threads) as run:
        with stage("writing"):
            result.save(out)
        if preview:
            with stage("previewing"):
                result.preview(preview)
    result.report["seconds"] |= run.seconds
    print_mesh_report(out, result.report, as_json)


@click.command(cls=options.GroupedCommand)
@click.argument("model", type=options.PATH)
@click.argument("out", type=options.PATH)
@options.group(
    options.FIELD,
    options.SPACING,
    options.MARCHING,
    options.EDITS,
    options.PLACEMENT,
    options.LOOKS,
    options.PREVIEW,
    options.JSON,
)
def mesh(model: Path, out: Path, preview: Path | None, as_json: bool, **flags: Any) -> None:
    """Mesh a model, or an array of samples. The word `mesh` may be left out."""
    check_outputs(out, preview, flags)
    if out.exists() and model.exists() and os.path.samefile(model, out):
        raise UsageError(f"{quoted(out)} is the model itself.")
    from ..frontend import NotPiecewiseLinear
    from ..meshing.pipeline import extract

    try:
        with progress_line() as progress:
            result = extract(model, progress=progress, **options.given(flags))
    except NotPiecewiseLinear as refusal:
        command = _amended(click.get_current_context().meta[ARGUMENTS], refusal.remedy)
        raise ModelError(f"{refusal.causes}\n{refusal.offer}:\n{printable(command, 8000)}") from None
    deliver(result, out, preview, as_json, flags["threads"])


def _amended(words: list[str], remedy: list[str]) -> str:
    """The user's own command with the remedy added, less any flag that cannot go with it."""
    end = words.index("--") if "--" in words else len(words)
    unwanted = _ONLY_EXACT | {"--tolerance": 1} if "--tolerance" in remedy else {}
    kept, rest = [], iter(words[:end])
    for word in rest:
        name, equals, value = word.partition("=")
        if name not in unwanted:
            kept.append(word)
            continue
        value = next(rest, "") if unwanted[name] and not equals else value
        remedy = [name, value] if name == "--tolerance" else remedy
    return shlex.join(["onnx2mesh", *kept, *remedy, *words[end:]])


@click.command(cls=options.GroupedCommand)
@click.argument("model", type=options.PATH)
@options.group(options.FIELD, options.MARCHING, options.JSON)
def inspect(model: Path, as_json: bool, **flags: Any) -> None:
    """Describe a model, and how to mesh it."""
    from ..tools.inspection import inspect

    flags = options.given(flags)
    report: dict[str, Any] = dict(inspect(model, **flags))
    report["command"] = _command(model, flags, report) if report["meshable"] or "needs" in report else None
    if as_json:
        return print_json(report)
    rows: dict[str, Any] = {name: "\n".join(map(_port, report[name])) for name in ("inputs", "outputs")}
    if report["meshable"]:
        size = f"about {report['estimated_cells']:,} cells and {report['estimated_bytes'] / 1e9:.1f} GB"
        rows |= {
            "layers": report["ir"],
            "structures": "\n".join(report["structures"]) or "none",
            "units": f"{report['units']:,}",
            "estimate": size
            if report["estimated_cells"]
            else "a coarse grid meets no surface: check --level and --bounds",
        }
    elif report["obstacles"]:
        lines = [f"node {quoted(o['node'])} ({printable(o['operator'])}) {o['reason']}" for o in report["obstacles"]]
        rows["not exact"] = "\n".join(lines)
    if "range" in report:
        (low, high), box = report["range"], " ".join(f"{value:g}" for value in report["bounds"])
        rows |= {"range": f"{low:.6g} to {high:.6g}, sampled in the box {box}", "solid": report["solid"]}
    else:
        rows["problem"] = report["problem"]
    if plan := report.get("plan"):
        rows["plan"] = f"{plan['method']}, since {plan['reason']}"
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
            words += [word for pair in value.items() for word in ("--input", options.spelled_input(*pair))]
        elif isinstance(value, bool):
            words.append(flag_of(name if value else f"no_{name}"))
        else:
            words += [flag_of(name), *map(str, value if isinstance(value, tuple) else [value])]
    return shlex.join(words + (report.get("needs", []) if "plan" not in report else []))


COMMANDS = (mesh, inspect)
