"""The command group, and how every command ends."""

from __future__ import annotations

import os
import sys
from typing import Any

import click

from ..base.errors import Error, UsageError, in_flags, keep_warnings_to_reports, printable
from ..base.version import VERSION
from . import devices, learning, meshing, options, toolkit


class _MeshByDefault(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[meshing.ARGUMENTS] = list(args)
        is_other = args and args[0] not in (*self.commands, "--help", "-h", "--version")
        # A lone word that is no file is more likely a mistyped command, for which click has a hint.
        if is_other and (not args[0].isalpha() or os.path.exists(args[0])):
            args = ["mesh", *args]
        return super().parse_args(ctx, options.spelled_out(args))

    def format_usage(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        formatter.write_usage(ctx.command_path, "MODEL.onnx OUT.obj [OPTIONS]")
        formatter.write_usage(ctx.command_path, "COMMAND [ARGS]...", prefix="       ")

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        meshing.mesh.format_options(ctx, formatter)
        self.format_commands(ctx, formatter)

    def invoke(self, ctx: click.Context) -> Any:
        keep_warnings_to_reports()
        try:
            return super().invoke(ctx)
        except Error as error:
            _fail(in_flags(error), 2 if isinstance(error, UsageError) else 1)
        except MemoryError:
            _fail("The job ran out of memory.", 1)
        except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
            raise
        except Exception as error:
            if os.environ.get("ONNX2MESH_DEBUG"):
                raise
            _fail(
                f"Unexpected {printable(repr(error))}\nPlease report this; ONNX2MESH_DEBUG=1 shows where it happened.",
                1,
            )


def _fail(message: str, status: int) -> None:
    click.echo(f"Error: {message}", err=True)
    sys.exit(status)


@click.group(cls=_MeshByDefault, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(VERSION, prog_name="onnx2mesh")
def main() -> None:
    """Turn a neural implicit surface, stored as ONNX, into its exact polygon mesh, or one within a tolerance."""


for _command in (*meshing.COMMANDS, *toolkit.COMMANDS, *devices.COMMANDS, *learning.COMMANDS):
    main.add_command(_command)
