"""Writing a file so that a failure leaves what was there, and taking turns by one."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
import sys
import threading
import time
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .errors import Error, UsageError, printable, quoted

PathLike = str | os.PathLike[str]

_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0)
# A file's lock belongs to the process, so its threads need another.
_turn = threading.Lock()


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
    with replacing_together([destination]) as (temporary,):
        yield temporary


@contextmanager
def replacing_together(destinations: Sequence[PathLike]) -> Iterator[list[Path]]:
    """As `replacing`, for files that belong together: if one cannot be replaced, the others are put back."""
    paths, culprit = [Path(os.path.realpath(each)) for each in destinations], destinations[-1]
    stem = f"{_temporary_stem(paths[-1])}{secrets.token_hex(4)}"
    temporaries = [
        path.with_name(f"{stem}{at}{Path(each).suffix.lower()}")
        for at, (path, each) in enumerate(zip(paths, destinations))
    ]
    try:
        yield temporaries
        with ExitStack() as undo:
            for culprit, path, temporary in zip(destinations, paths, temporaries):
                # Some drives, such as a FAT stick or a network share, have no modes to set.
                with suppress(OSError):
                    shutil.copymode(path, temporary)
                if path != paths[-1] and os.path.isfile(culprit):
                    undo.callback(_put_back, temporary.with_suffix(".old"), path)
                    _replace_patiently(path, temporary.with_suffix(".old"))
                elif path != paths[-1] and not os.path.lexists(path):
                    undo.callback(_remove, path)
                _replace_patiently(temporary, path)
            undo.pop_all()
        for temporary in temporaries[:-1]:
            _remove(temporary.with_suffix(".old"))
    except OSError as error:
        raise Error(f"Cannot write {quoted(culprit)}: {error.strerror or error}.") from None
    finally:
        for temporary in temporaries:
            _remove(temporary)


def _put_back(kept: Path, path: Path) -> None:
    with suppress(FileNotFoundError):
        _replace_patiently(kept, path)


def remove_unfinished(destination: PathLike) -> None:
    """Removes what a process that was killed while it wrote this file has left beside it."""
    path = Path(os.path.realpath(destination))
    for temporary in path.parent.glob(_temporary_stem(path) + "*"):
        _remove(temporary)


def _temporary_stem(path: Path) -> str:
    return f".onnx2mesh-{zlib.crc32(os.fsencode(path.name)):08x}"


def _replace_patiently(source: Path, destination: Path) -> None:
    """Windows refuses while another program, often a virus scanner, has either file open."""
    for pause in _PAUSES if sys.platform == "win32" else ():
        with suppress(PermissionError):
            return os.replace(source, destination)
        time.sleep(pause)
    os.replace(source, destination)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.chmod(0o600)  # Windows does not delete a read-only file
    with suppress(OSError):
        path.unlink()


def read_bytes(path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise Error(f"Cannot read {quoted(path)}: {getattr(error, 'strerror', None) or printable(error)}.") from None


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Whether this thread has the file to itself; it does not wait. The lock ends with the process, and is not passed
    to a forked one. Where files cannot be made or locked, only this process's threads take turns."""
    if not _turn.acquire(blocking=False):
        yield False
        return
    with ExitStack() as held:
        held.callback(_turn.release)
        is_ours = True
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            is_ours = _try_lock(held.enter_context(path.open("ab")).fileno())
        yield is_ours


def _try_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            os.lockf(descriptor, os.F_TLOCK, 0)
    except OSError as error:
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True
