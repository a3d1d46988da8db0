"""The groups of flags that commands share. A flag left out is not passed on, so the API's default holds."""

from __future__ import annotations

from collections.abc import Callable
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
    return {name: value for name, value in options.items() if value is not None and value is not False}


def named_file(text: str) -> tuple[str, Path]:
    name, equals, path = text.partition("=")
    if not (name and equals and path):
        raise click.BadParameter(f"expected NAME=FILE.npy, not {quoted(text)}.")
    return name, Path(path).expanduser()


def _inputs(_context: click.Context, _parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, Path] | None:
    inputs = dict(map(named_file, texts))
    if len(inputs) < len(texts):
        raise click.BadParameter("an input is given twice.")
    return inputs or None


def _choice(name: str, text: str) -> Decorator:
    return click.option(f"--{name}", type=click.Choice(CHOICES[name]), help=text)


FIELD = group(
    click.option(
        "--level", type=float, metavar="L", help="The output's value on the surface. [default: 0; 0.5 after a Sigmoid]"
    ),
    _choice("inside", "The solid is output <= L, or >= L. [default: the side with less of the box's walls]"),
    click.option(
        "--bounds",
        type=float,
        nargs=6,
        metavar="X0 Y0 Z0 X1 Y1 Z1",
        help="The box. [default: the model's own, or -1 to 1]",
    ),
    click.option(
        "--input", multiple=True, callback=_inputs, metavar="NAME=FILE.npy", help="Fix another input; repeatable."
    ),
    click.option("--point-input", metavar="NAME", help="The input that takes the point, or three as X,Y,Z."),
    _choice("coordinates", "Where they are in a packed input. [default: last]"),
    click.option("--output", metavar="NAME", help="The output that is the field."),
    click.option("--channel", type=int, metavar="K", help="Its channel."),
)

THREADS = click.option("--threads", type=int, metavar="N", help="[default: the cores that the process may use]")

MARCHING = group(
    click.option("--cap", is_flag=True, help="Close the mesh where the box cuts the solid."),
    click.option("--certify", is_flag=True, help="Find every component, with proof."),
    click.option(
        "--weld", type=float, metavar="D", help="Collapse edges shorter than D. [default: enough for float32]"
    ),
    _choice("seeding", "[default: dichotomy]"),
    _choice("method", "[default: exact; with --tolerance, the faster of exact and adaptive]"),
    click.option("--resolution", type=int, metavar="N", help="Grid points along each axis. [default: 256]"),
    _choice("device", "[default: auto]"),
    THREADS,
    click.option("--max-cells", type=int, metavar="N", help="Stop beyond this many cells. [default: from free memory]"),
)

TOLERANCE = click.option(
    "--tolerance", metavar="D|P%", help="Stay within this distance, in few triangles. Takes any network."
)

EDITS = group(
    TOLERANCE,
    click.option("--simplify", type=float, metavar="RATIO", help="Decimate to this fraction of the faces."),
    click.option("--faces", type=int, metavar="N", help="Decimate to this many faces."),
    click.option("--smooth", type=int, is_flag=False, flag_value=10, metavar="[STEPS]", help="Smooth. [steps: 10]"),
    click.option("--fill-holes", is_flag=True, help="Close every hole and rim."),
    click.option(
        "--min-component", type=float, metavar="FRACTION", help="Drop components below this part of the largest's area."
    ),
)

POLYGONS = click.option("--polygons", is_flag=True, help="Write one face for each cell, not triangles.")
PREVIEW = click.option("--preview", type=PATH, metavar="OUT.png", help="Also write a shaded picture.")
JSON = click.option("--json", "as_json", is_flag=True, help="Print the report as JSON on standard output.")
