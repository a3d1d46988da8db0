"""The commands that make networks: fit and train."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from ..base.progress import progress_line
from . import options
from .display import print_json, print_table

_TRAINING = options.group(
    click.option("--depth", type=int, metavar="N", help="Hidden layers of the network that is meshed."),
    click.option("--width", type=int, metavar="N", help="Units in each."),
    click.option("--steps", type=int, metavar="N", help="Optimizer steps."),
    click.option("--seed", type=int, metavar="N", help="[default: 0]"),
    click.option("--device", metavar="NAME", help="A PyTorch device. [default: auto]"),
)


def _report(report: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(report)
    else:
        print_table({name: value for name, value in report.items() if name != "warnings"}, err=True)
    for warning in report["warnings"]:
        click.echo(f"Warning: {warning}", err=True)


@click.command(cls=options.GroupedCommand)
@click.argument("shape", type=options.PATH)
@click.argument("out", type=options.PATH)
@options.group(_TRAINING, options.FIELD, options.JSON)
def fit(shape: Path, out: Path, as_json: bool, **flags: Any) -> None:
    """Fit a ReLU network to a mesh, cloud or ONNX field.

    The default is 6 layers of 60 and 8000 steps. The flags from --level on describe SHAPE when it is an ONNX model.
    """
    from ..learn import fit

    with progress_line(logged=True) as progress:
        report = fit(shape, out, progress=progress, **options.given(flags))
    _report(report, as_json)


@click.command(cls=options.GroupedCommand)
@click.argument("folder", type=options.PATH)
@click.argument("out", type=options.PATH)
@click.option(
    "--decoder", type=click.Choice(["global", "local"]), help="One SDF decoder, or a pooled ensemble. [default: global]"
)
@click.option("--parts", type=int, metavar="N", help="Local decoders in the ensemble. [default: 4]")
@options.group(_TRAINING, options.JSON)
def train(folder: Path, out: Path, as_json: bool, **flags: Any) -> None:
    """Train a model that reconstructs shapes from clouds.

    FOLDER holds meshes. The same command resumes an interrupted run from OUT.checkpoint.npz.
    """
    from ..learn import train

    with progress_line(logged=True) as progress:
        report = train(folder, out, progress=progress, **options.given(flags))
    _report(report, as_json)


COMMANDS = (fit, train)
