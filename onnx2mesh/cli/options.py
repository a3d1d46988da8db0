"""The groups of flags that commands share. A flag left out is not passed on, so the API's default holds."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from ..base.errors import quoted
from ..base.settings import CHOICES

Decorator = Callable[[Any], Any]

PATH = click.Path(path_type=Path, readable=False)


def group(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def given(options: dict[str, Any]) -> dict[str, Any]:
    """A switch that is off was not given, unless it has a flag for that."""
    return {
        name: value
        for name, value in options.items()
        if value is not None and (value is not False or name == "certify")
    }


def spelled_out(words: list[str]) -> list[str]:
    """Spells out `--bounds R` and `--spacing S`, since click takes a fixed number of values."""

    def is_number(index: int) -> bool:
        return index < len(words) and bool(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", words[index]))

    words = list(words)
    for at in reversed(range(words.index("--") if "--" in words else len(words))):
        if words[at].startswith(("--bounds=", "--spacing=")):
            words[at : at + 1] = words[at].split("=", 1)
        if words[at] in ("--bounds", "--spacing") and is_number(at + 1) and not is_number(at + 2):
            words[at + 1 : at + 2] = [str(-float(words[at + 1]))] * 3 * (words[at] == "--bounds") + [words[at + 1]] * 3
    return words


def named_file(text: str) -> tuple[str, Path]:
    name, equals, path = text.partition("=")
    if not (name and equals and path):
        raise click.BadParameter(f"expected NAME=FILE, not {quoted(text)}.")
    return name, Path(path).expanduser()


def _named_value(text: str) -> tuple[str, Path | list[float]]:
    """A file or, where there is none of that name, numbers separated by commas."""
    name, path = named_file(text)
    with suppress(ValueError):
        return name, path if os.path.exists(path) else list(map(float, str(path).split(",")))
    return name, path


def spelled_input(name: str, value: Path | list[float]) -> str:
    return f"{name}={value if isinstance(value, Path) else ','.join(map(str, value))}"


def _inputs(_context: click.Context, _parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any] | None:
    inputs = dict(map(_named_value, texts))
    if len(inputs) < len(texts):
        raise click.BadParameter("an input is given twice.")
    return inputs or None


class _Flag(click.Option):
    """One that is listed under a heading of its own in the help."""

    def __init__(self, *names: Any, heading: str, **about: Any) -> None:
        super().__init__(*names, **about)
        self.heading = heading


class GroupedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                groups.setdefault(getattr(parameter, "heading", "Options"), []).append(record)
        for heading, records in groups.items():
            with formatter.section(heading):
                formatter.write_dl(records, col_max=28)


def _flags_under(heading: str) -> Callable[..., Decorator]:
    def flag(name: str, metavar: str, text: str, **about: Any) -> Decorator:
        """With no metavar, it is a switch, unless it has choices."""
        if name in CHOICES:
            about["type"] = click.Choice(CHOICES[name])
        elif not metavar:
            about["is_flag"] = True
        return click.option(f"--{name}", cls=_Flag, heading=heading, metavar=metavar or None, help=text, **about)

    return flag


_surface, _model, _method, _edit, _look, _place = map(
    _flags_under,
    (
        "Which surface",
        "The model's inputs and outputs",
        "Meshing",
        "Fewer or cleaner faces",
        "Output",
        "Units and axes",
    ),
)

FIELD = group(
    _surface("level", "L", "The output on the surface. [0; 0.5 after a Sigmoid]", type=float),
    _surface("inside", "negative|positive", "The solid side. [the one with less of the walls]"),
    _surface(
        "bounds", "X0 Y0 Z0 X1 Y1 Z1", "The box; R alone is -R to R. [the model's own, or -1 to 1]", type=float, nargs=6
    ),
    _model(
        "input",
        "NAME=FILE",
        "Fix another input from a file, or as in t=0.5; repeatable.",
        multiple=True,
        callback=_inputs,
    ),
    _model("point-input", "NAME", "The input that takes the point, or three as X,Y,Z."),
    _model("coordinates", "first|last", "Where they are in a packed input. [last]"),
    _model("output", "NAME", "The output that is the field."),
    _model("channel", "K|I,J,...|all", "Its channel, or the union of several."),
    _model("view-input", "NAME", "The input that takes a viewing direction."),
    _model("batch-size", "N", "The most points to evaluate in one call.", type=int),
    _model("dequantize", "", "Do not round the values of a quantised model."),
)

THREADS = _method("threads", "N", "[the cores that the process may use]", type=int)
MASK = _surface("mask", "OUTPUT|finite", "Where the field is known; or a .npy file.")
SPACING = _surface("spacing", "X Y Z", "Between an array's samples; or one number. [1]", type=float, nargs=3)
TOLERANCE = _method("tolerance", "D|P%", "Any network, within this distance, in few triangles.")
FEATURE_SIZE = _method("feature-size", "D|P%", "Find every part that holds a ball this wide. [2 voxels of 256^3]")
MARCHING = group(
    MASK,
    TOLERANCE,
    FEATURE_SIZE,
    _method("cap", "", "Close the mesh where the box cuts the solid."),
    _method(
        "certify/--no-certify",
        "",
        "Always, or never, prove that no component is missing. [if it is quick]",
        default=None,
    ),
    _method("method", "NAME", "exact, adaptive or grid. [exact; the faster with --tolerance]"),
    _method("resolution", "N", "The grid's points along each axis. [256]", type=int),
    _method("weld", "D", "Collapse edges shorter than D. [enough for float32]", type=float),
    _method("seeding", "NAME", "dichotomy, sphere-tracing or gradient. [dichotomy]"),
    _method("device", "auto|cpu|cuda", "[auto]"),
    THREADS,
    _method("max-cells", "N", "Stop beyond this many cells. [from free memory]", type=int),
)

EDITS = group(
    _edit("simplify", "RATIO", "Decimate to this fraction of the faces.", type=float),
    _edit("faces", "N", "This many faces, from any network.", type=int),
    _edit("edge-length", "L|P%", "Well-shaped triangles, with no edge longer than this."),
    _edit("smooth", "[STEPS]", "Smooth. [10 steps]", type=int, is_flag=False, flag_value=10),
    _edit("fill-holes", "", "Close every hole and rim."),
    _edit("fill-cavities", "", "Drop the voids, and what floats in them."),
    _edit("min-component", "FRACTION", "Drop components below this share of the largest.", type=float),
)
EDIT_TOLERANCE = _edit("tolerance", "D|P%", "Decimate as far as stays within this distance.")

PLACEMENT = group(
    _place("scale", "S", "From model space to world space: scale,", type=float),
    _place("translate", "X Y Z", "then translate;", type=float, nargs=3),
    _place("transform", "FILE", "or apply a 4 x 4 matrix.", type=PATH),
    _place("up", "y|z", "The model's up axis, to stand it up in a GLB, 3MF, STL or preview."),
)

LOOKS = group(
    _look("colors", "NAME[:I,J,K]", "Vertex colours, from three channels of an output."),
    _look("normals", "", "Normals, with creases kept sharp."),
    _look("texture", "N", "Bake colours and normals into N x N images.", type=int),
    _look("polygons", "", "One face for each cell, not triangles."),
)
PREVIEW = _look("preview", "OUT.png", "Also write a shaded picture.", type=PATH)
JSON = click.option(
    "--json", "as_json", cls=_Flag, heading="Output", is_flag=True, help="Print the report as JSON on standard output."
)
