"""What macOS and Windows do differently, acted out on this system."""

import errno
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import types
from pathlib import Path

import psutil
import pytest

from onnx2mesh import Error, UsageError
from onnx2mesh.base import files, machine
from onnx2mesh.tools import batch

from ..networks import MODELS


def test_cores_and_memory_with_no_cgroups_affinity_or_limits(monkeypatch, tmp_path):
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "absent")
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 12)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(available=5000))
    monkeypatch.setattr(psutil, "Process", object)
    assert (machine.usable_cores(), machine.available_memory()) == (12, 5000)
    monkeypatch.setattr(psutil, "Process", lambda: types.SimpleNamespace(cpu_affinity=lambda: [0, 2, 4]))
    assert machine.usable_cores() == 3


@pytest.mark.parametrize(
    ("system", "folder"), [("linux", "/home/.cache"), ("darwin", "/home/Library/Caches"), ("win32", "/local")]
)
def test_the_cache_is_where_the_system_keeps_them(monkeypatch, system, folder):
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", "/home")
    monkeypatch.setenv("LOCALAPPDATA", "/local")
    monkeypatch.setattr(machine, "sys", types.SimpleNamespace(platform=system))
    assert machine.cache_folder() == Path(folder, "onnx2mesh")


def refuse(*_):
    raise PermissionError(errno.EACCES, "Access is denied")


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(files, "sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setattr(files, "_PAUSES", [0] * len(files._PAUSES))


def write(path, text):
    with files.replacing(path) as temporary:
        temporary.write_text(text)


def test_a_file_that_is_held_open_for_a_moment_is_still_replaced(windows, monkeypatch, tmp_path):
    attempts = iter([refuse, refuse, os.replace])
    monkeypatch.setattr(os, "replace", lambda *paths: next(attempts)(*paths))
    write(tmp_path / "a.obj", "new")
    assert (tmp_path / "a.obj").read_text() == "new"


def test_a_read_only_file_stays_whole_and_nothing_is_left_beside_it(windows, monkeypatch, tmp_path):
    (tmp_path / "a.obj").write_text("old")
    (tmp_path / "a.obj").chmod(0o444)
    unlink = Path.unlink
    monkeypatch.setattr(os, "replace", refuse)
    monkeypatch.setattr(Path, "unlink", lambda path: unlink(path) if path.stat().st_mode & 0o200 else refuse())
    with pytest.raises(Error, match="Access is denied"):
        write(tmp_path / "a.obj", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_drive_with_no_modes_is_written_to(monkeypatch, tmp_path):
    (tmp_path / "a.obj").write_text("old")
    monkeypatch.setattr(shutil, "copymode", refuse)
    write(tmp_path / "a.obj", "new")
    assert (tmp_path / "a.obj").read_text() == "new"


@pytest.mark.parametrize(("locking", "is_ours"), [(lambda *_: None, True), (refuse, False)])
def test_locks_on_windows(windows, monkeypatch, tmp_path, locking, is_ours):
    monkeypatch.setitem(sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.delattr(os, "lockf")
    with files.locked(tmp_path / "lock") as found:
        assert found == is_ours


class Writes:
    """An option that, when a worker receives it, starts to write a file and never finishes."""

    def __init__(self, path, then):
        self.path, self.then = path, then

    def __reduce__(self):
        script = f"""
import os, signal, time, onnx2mesh.base.files as files
signal.signal(signal.SIGTERM, signal.SIG_DFL)
with files.replacing({str(self.path)!r}) as path:
    path.write_text("half")
    {self.then}"""
        return exec, (script, {})


def unfinished(folder):
    return [path for path in folder.glob(".onnx2mesh-*") if path.is_file()]


def test_a_worker_that_is_ended_without_a_handler_leaves_no_half_file(tmp_path):
    first, second = tmp_path / "a.ply", tmp_path / "b.ply"
    seen = []

    def interrupt(*_):
        if unfinished(tmp_path):
            seen.append(True)
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    task = batch.Task(MODELS / "rings.onnx", first, {"level": Writes(first, "os._exit(1)")})
    assert [record["status"] for record in batch.run([task], 1, None)] == ["failed"] and not unfinished(tmp_path)

    task = batch.Task(MODELS / "rings.onnx", second, {"level": Writes(second, "time.sleep(60)")})
    before = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, 0.1, 0.1)
    try:
        with pytest.raises(KeyboardInterrupt):
            list(batch.run([task], 1, None))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert seen and not unfinished(tmp_path) and not multiprocessing.active_children()


def test_a_batch_needs_no_fork(monkeypatch, tmp_path):
    monkeypatch.delattr(os, "fork")
    task = batch.Task(MODELS / "rings.onnx", tmp_path / "a.ply")
    assert [record["status"] for record in batch.run([task], 1, None)] == ["done"]


def test_names_that_only_macos_would_confuse_are_refused(tmp_path):
    with pytest.raises(UsageError, match="2 models would be written"):
        batch.plan([Path("caf\u00e9.onnx"), Path("Cafe\u0301.onnx")], tmp_path, ".obj", None, {})


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux mixes the two C++ libraries")
def test_the_kernel_can_raise_after_another_package_has_made_libstdcxx_global():
    script = """
import ctypes
ctypes.CDLL("libstdc++.so.6", ctypes.RTLD_GLOBAL)
from onnx2mesh.cpu import native
native.parse_obj(b"f 1 2")
"""
    done = subprocess.run([sys.executable, "-I", "-c", script], capture_output=True, text=True)
    assert done.returncode == 1 and "ValueError: line 1 has a face with fewer" in done.stderr
