"""nvcc builds the kernels for real devices."""

import re
import shutil

import pytest

from . import emulation

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")]


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90", "sm_120"])
def test_kernels_compile_without_spills(architecture, tmp_path, capsys):
    if architecture not in emulation.output_of("nvcc", "--list-gpu-code"):
        pytest.skip(f"this nvcc does not know {architecture}")
    flags = ["-cubin", f"-arch={architecture}", "-std=c++17", "--fmad=false", "-Werror=all-warnings", "-Xptxas=-v"]
    source, image = emulation.kernel_source(), tmp_path / "march.cubin"
    log = emulation.output_of("nvcc", *flags, f"-I{emulation.PACKAGE}", source, "-o", image)
    found = re.findall(r"(?s)entry function '(\w+)'.*?(\d+) bytes spill stores.*?Used (\d+) registers", log)
    with capsys.disabled():
        print(f"\n{architecture} registers: " + ", ".join(f"{name} {used}" for name, _, used in found))
    assert {name: int(spilled) for name, spilled, _ in found} == dict.fromkeys(emulation.kernel_names(), 0)


def test_nvcc_lays_the_records_out_as_the_host_does(tmp_path):
    header = emulation.PACKAGE / "kernels/records.h"
    names = re.findall(r"(?<!<class T>)\nstruct (\w+) \{", header.read_text())
    assert len(names) > 10
    measures = [f"{measure}(o2m::{name})" for name in names for measure in ("sizeof", "alignof")]
    prints = "".join(f'std::printf("%zu ", {measure});' for measure in measures)
    (tmp_path / "host.cpp").write_text(f'#include <cstdio>\n#include "{header}"\nint main() {{{prints}}}')
    emulation.output_of("g++", "-std=c++17", tmp_path / "host.cpp", "-o", tmp_path / "host")
    checks = [f"static_assert({a} == {b});" for a, b in zip(measures, emulation.output_of(tmp_path / "host").split())]
    (tmp_path / "device.cu").write_text(f'#include "{header}"\n' + "\n".join(checks))
    emulation.output_of("nvcc", "-ptx", "-std=c++17", tmp_path / "device.cu", "-o", tmp_path / "device.ptx")
