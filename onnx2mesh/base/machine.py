"""What this process may use: cores and memory, within any container's limits."""

from __future__ import annotations

import ctypes
import math
import os
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _own_cgroups():
        quota = _numbers(folder / "cpu.max") or _numbers(
            folder / "cpu/cpu.cfs_quota_us", folder / "cpu/cpu.cfs_period_us"
        )
        if len(quota) == 2:
            cores = min(cores, math.ceil(quota[0] / quota[1]))
    return max(cores, 1)


def available_memory() -> int:
    """Bytes that can be taken before the system swaps, or a limit ends the process."""
    import psutil

    available = psutil.virtual_memory().available
    for folder in _own_cgroups():
        for files, stat, cache in (
            (("memory.max", "memory.current"), "memory.stat", "inactive_file"),
            (
                ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes"),
                "memory/memory.stat",
                "total_inactive_file",
            ),
        ):
            if len(usage := _numbers(*(folder / name for name in files))) == 2:
                words = _read(folder / stat).split()
                reclaimable = int(words[words.index(cache) + 1]) if cache in words else 0
                available = min(available, usage[0] - usage[1] + reclaimable)
    process = psutil.Process()
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        available = min(available, limit - process.memory_info().vms)
    return max(available, 0)


def has_nvidia_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _own_cgroups() -> list[Path]:
    own = [line[4:] for line in _read(Path("/proc/self/cgroup")).splitlines() if line.startswith("0::/")]
    folder = Path(*own[:1])
    return [_CGROUP / part for part in (folder, *folder.parents)]


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _numbers(*paths: Path) -> list[int]:
    return [int(word) for path in paths for word in _read(path).split() if word.isdigit()]
