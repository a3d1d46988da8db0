"""The command line: a thin layer over the Python API.

Guarantees: the exit status is 0 when done, 1 when the job failed and 2 for wrong usage, with no
traceback. Commands import what they need when they run. Only `--json` output is meant for programs.
"""

from .main import main

__all__ = ["main"]
