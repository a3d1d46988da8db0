import sys

import pytest

from onnx2mesh.base import machine

LAYOUTS = {
    "version 2": (
        "0::/jobs/one\n",
        {
            "jobs/cpu.max": "50000 100000", "jobs/one/cpu.max": "max 100000",
            "jobs/memory.max": "9000", "jobs/memory.current": "5000", "jobs/memory.stat": "inactive_file 1000",
        },
    ),
    "version 1, nested": (
        "5:memory:/jobs/one\n3:cpu,cpuacct:/jobs/one\n1:name=systemd:/other\n",
        {
            "cpu,cpuacct/jobs/cpu.cfs_quota_us": "50000", "cpu,cpuacct/jobs/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/jobs/one/cpu.cfs_quota_us": "-1", "cpu,cpuacct/jobs/one/cpu.cfs_period_us": "100000",
            "memory/jobs/one/memory.limit_in_bytes": "9000", "memory/jobs/one/memory.usage_in_bytes": "5000",
            "memory/jobs/one/memory.stat": "inactive_file 7\ntotal_inactive_file 1000",
        },
    ),
    "version 1, with the host's path": (
        "5:memory:/docker/abc\n3:cpuacct,cpu:/docker/abc\n",
        {
            "cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000",
            "memory/memory.limit_in_bytes": "9000", "memory/memory.usage_in_bytes": "4000",
        },
    ),
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_limits_of_a_cgroup(tmp_path, monkeypatch, layout):
    membership, files = LAYOUTS[layout]
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_CGROUP", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.usable_cores(), machine.available_memory()) == (1, 5000)


def test_doctor_sees_two_runtimes_and_says_how_to_keep_the_users(tmp_path, monkeypatch, command):
    (folder := tmp_path / "onnxruntime_directml-1.22.0.dist-info").mkdir()
    (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: onnxruntime-directml\nVersion: 1.22.0\n")
    (folder / "RECORD").write_text("onnxruntime/__init__.py,,\n")
    (tmp_path / "onnxruntime").mkdir(), (tmp_path / "onnxruntime/__init__.py").touch()
    assert "overwritten" not in command("doctor").stdout
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    assert "pip install --no-deps onnxruntime-directml==1.22.0" in command("doctor").stdout
