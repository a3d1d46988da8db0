"""The commands about the machine: doctor and check-gpu."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import click

from ..base.errors import printable
from ..base.examples import example_models
from . import options
from .display import print_json, print_table

_EXAMPLES = ("gear", "knot", "rings")
_TIMES = {
    "cpu_marching": "CPU marching",
    "gpu_marching": "GPU marching",
    "cpu_seconds": "CPU job",
    "gpu_seconds": "GPU job",
}


@click.command()
@options.JSON
def doctor(as_json: bool) -> None:
    """Report versions, SIMD level and devices."""
    from ..tools.doctor import diagnose

    report = diagnose()
    if as_json:
        return print_json(report)
    print_table(report.pop("versions") | {name.replace("_", " "): value for name, value in report.items()})


@click.command("check-gpu", cls=options.GroupedCommand)
@click.argument("models", nargs=-1, type=options.PATH)
@options.group(options.FIELD, options.THREADS)
def check_gpu(models: tuple[Path, ...], **flags: Any) -> None:
    """Compare the GPU's meshes and times with the CPU's.

    It prints a report that can be pasted into an issue. Without MODELS, it takes the examples.
    """
    from ..tools.gpu_check import compare_devices, describe_machine, start_up

    print_table(describe_machine())
    click.echo(f"\nThe self-test passed. With compiling, it took {start_up():.1f} s.\n")
    all_same = True
    for row in compare_devices(models or [example_models()[name] for name in _EXAMPLES], options.given(flags)):
        click.echo(f"{'ok' if row['ok'] else 'FAILED':<7}{printable(row['model'])}: {row['mesh']}")
        if "cells" in row:
            times = ", ".join(f"{label} {row[key]:.2f} s" for key, label in _TIMES.items())
            click.echo(f"{'':<7}{row['cells']:,} cells; {times}")
        all_same &= row["ok"]
    sys.exit(0 if all_same else 1)


COMMANDS = (doctor, check_gpu)
