"""What this process may use: cores and memory, within any container's limits."""

from __future__ import annotations

import ctypes
import math
import os
import sys
from pathlib import Path

_CGROUP, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def usable_cores() -> int:
    cores = _allowed_cores()
    for folder in _own_cgroups("cpu"):
        quota = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(quota) == 2:
            cores = min(cores, math.ceil(quota[0] / quota[1]))
    return max(cores, 1)


def available_memory() -> int:
    """Bytes that can be taken before the system swaps, or a limit ends the process."""
    import psutil

    available = psutil.virtual_memory().available
    for folder in _own_cgroups("memory"):
        for limit_file, usage_file, cache in (
            ("memory.max", "memory.current", "inactive_file"),
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ):
            if len(usage := _numbers(folder / limit_file, folder / usage_file)) == 2:
                words = _read(folder / "memory.stat").split()
                reclaimable = int(words[words.index(cache) + 1]) if cache in words else 0
                available = min(available, usage[0] - usage[1] + reclaimable)
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for kind, taken in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, getattr(used, "data", 0)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                available = min(available, limit - taken)
    return max(available, 0)


def cache_folder() -> Path:
    """Where results that can be made again are kept. It may not exist yet."""
    usual = os.environ.get("LOCALAPPDATA") if sys.platform == "win32" else None
    home = os.path.expanduser("~/Library/Caches" if sys.platform == "darwin" else "~/.cache")
    folder = Path(os.environ.get("XDG_CACHE_HOME") or usual or home)
    # With no home, the tilde stays, and would become a folder here.
    return folder / "onnx2mesh" if folder.is_absolute() else Path(os.devnull)


def has_nvidia_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _allowed_cores() -> int:
    """Windows has an affinity that only psutil reads, and macOS has none."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    import psutil

    process = psutil.Process()
    return len(process.cpu_affinity() or ()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1


def _own_cgroups(controller: str) -> list[Path]:
    """The process's group and all above it, in version 2's one tree and version 1's tree for this controller.
    In a container the path may be the host's, and then only the top of it exists."""
    folders = []
    for line in _read(_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            roots = {_CGROUP / controllers, _CGROUP / controller} if controllers else {_CGROUP}
            own = Path(path.lstrip("/"))
            folders += [root / part for root in roots for part in (own, *own.parents)]
    return folders


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _numbers(*paths: Path) -> list[int]:
    return [int(word) for path in paths for word in _read(path).split() if word.isdigit()]
