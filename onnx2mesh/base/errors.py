"""The exceptions, and the one way that text from a user's file enters a message."""

from __future__ import annotations

import logging
from collections.abc import Iterable

from .spelling import in_keywords


class Error(Exception):
    """The base of every error that onnx2mesh raises on purpose.

    Its message is written with the command's flags. In Python they are shown as keywords.
    """

    def __str__(self) -> str:
        return in_keywords(in_flags(self))


def in_flags(error: Exception) -> str:
    """An error's message for a user of the command."""
    return Exception.__str__(error)


class UsageError(Error, ValueError):
    """An option is missing, malformed or at odds with another."""


class ModelError(Error):
    """The model cannot be read, or cannot be meshed exactly."""


class NoSurfaceError(Error):
    """The field does not cross the level inside the box."""


def log_warnings(warnings: Iterable[str]) -> None:
    """Not through `warnings`, which some programs turn into errors."""
    for text in warnings:
        logging.getLogger("onnx2mesh").warning("%s", in_keywords(text))


def keep_warnings_to_reports() -> None:
    """For the commands, which print them in their own way."""
    if not (logger := logging.getLogger("onnx2mesh")).handlers:
        logger.addHandler(logging.NullHandler())


def printable(text: object, limit: int = 300) -> str:
    """`text` on one line, with control characters spelled out so that no terminal acts on them."""
    plain = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text)[: limit + 1])
    return plain if len(plain) <= limit else plain[:limit] + "..."


def quoted(name: object) -> str:
    return f"'{printable(name)}'"


def listed(names: Iterable[object]) -> str:
    return ", ".join(map(quoted, names))


def missing_extra(feature: str, package: str, extra: str) -> Error:
    return Error(
        f"{feature} needs {package}, which is not installed.\n"
        f'Install the {extra} extra: pip install ".[{extra}]" in the onnx2mesh checkout.'
    )
