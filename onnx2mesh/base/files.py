"""Writing a file so that a failure leaves what was there."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import Error, UsageError, printable, quoted

PathLike = str | os.PathLike[str]


def check_destination(destination: PathLike, extensions: Collection[str]) -> Path:
    """Fails now, not after the work, if the file cannot be written."""
    path = Path(destination)
    if path.suffix.lower() not in extensions:
        raise UsageError(f"Cannot write {quoted(path)}: the extension must be one of {' '.join(extensions)}.")
    if not os.path.isdir(path.parent):
        raise UsageError(f"Cannot write {quoted(path)}: the folder {quoted(path.parent)} does not exist.")
    if os.path.isdir(path):
        raise UsageError(f"Cannot write {quoted(path)}: it is a folder.")
    if not os.access(path.parent, os.W_OK):
        raise UsageError(f"Cannot write {quoted(path)}: the folder {quoted(path.parent)} is read-only.")
    return path


@contextmanager
def replacing(destination: PathLike) -> Iterator[Path]:
    """Yields a temporary path, which takes the destination's place if the block ends well."""
    path = Path(os.path.realpath(destination))
    temporary = path.with_name(f".onnx2mesh-{secrets.token_hex(6)}{Path(destination).suffix.lower()}")
    try:
        yield temporary
        if path.exists():
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
    except OSError as error:
        raise Error(f"Cannot write {quoted(destination)}: {error.strerror or error}.") from None
    finally:
        temporary.unlink(missing_ok=True)


def read_bytes(path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise Error(f"Cannot read {quoted(path)}: {getattr(error, 'strerror', None) or printable(error)}.") from None
