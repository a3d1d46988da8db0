"""The CUDA back end: compiled by nvcc, emulated on the host and, under `-m gpu`, on a real device."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import onnx
import pytest

from onnx2mesh import cuda
from onnx2mesh.base.machine import has_nvidia_driver
from onnx2mesh.cuda import layout

from ..networks import diamond
from . import emulation
from .cases import CASES

ROOT = Path(__file__).parents[2]
SOURCE = emulation.PACKAGE / "cuda/march.cu"
needs_nvcc = pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")


@pytest.fixture(scope="module")
def emulated(tmp_path_factory):
    if reason := emulation.why_unavailable():
        pytest.skip(reason)
    return emulation.build_driver(tmp_path_factory.mktemp("driver"))


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.gpu)])
def environment(request):
    if request.param == "emulated":
        return request.getfixturevalue("emulated")
    if not has_nvidia_driver():
        pytest.skip("there is no NVIDIA driver")
    return dict(os.environ)


def python(environment, *arguments):
    # -P keeps the checkout off the path; the tests are then found after the installed package.
    prelude = f"import sys, runpy; sys.path.append({str(ROOT)!r}); "
    return subprocess.run(
        [sys.executable, "-P", "-c", prelude + arguments[0], *map(str, arguments[1:])],
        env=environment,
        capture_output=True,
        text=True,
    )


def compared(environment, *arguments):
    done = python(environment, "runpy.run_module('tests.cuda.cases', run_name='__main__')", *arguments)
    assert done.returncode == 0 and not done.stderr, done.stderr
    result = json.loads(done.stdout)
    assert result["device"] == "cuda" and result["same_faces"] and result["largest_gap"] <= 1e-12, result
    return result


def command_in(environment, *arguments, before=""):
    return python(environment, before + "from onnx2mesh.cli import main; main()", *arguments)


@pytest.mark.parametrize("case", CASES)
def test_the_device_gives_the_cpu_mesh_even_when_buffers_overflow(environment, case):
    result = compared(environment, case, 4)
    assert result["repeated_launches"] > 0 or result["on_host"] > 0
    assert result["table_growths"] > 0
    assert result["on_host"] > 0 if case == "polytope" else result["on_host"] < 0.2 * result["cells"]


def test_roomy_buffers_need_no_second_launch(environment):
    result = compared(environment, "plain")
    assert result["repeated_launches"] == result["on_host"] == 0


@pytest.mark.skipif("ONNX2MESH_CUDA_MODEL" not in os.environ, reason="ONNX2MESH_CUDA_MODEL names no further model")
def test_a_model_of_your_own(environment):
    compared(environment, os.environ["ONNX2MESH_CUDA_MODEL"], 64)


def test_auto_uses_a_device_only_after_its_self_test(emulated, tmp_path):
    onnx.save(diamond(), tmp_path / "a.onnx")
    arguments = tmp_path / "a.onnx", tmp_path / "a.obj", "--json"
    good = command_in(emulated, *arguments)
    assert json.loads(good.stdout)["device"] == "cuda" and not good.stderr
    assert json.loads(command_in(emulated, "doctor", "--json").stdout)["cuda_self_test"] == "passed"
    # A device whose copies come back with a wrong coordinate.
    spoil = (
        "from onnx2mesh.cuda import driver; get = driver._Buffer.get\n"
        "def wrong(*a):\n    r = get(*a)\n    if r.dtype == driver.layout.CORNER: r['point'] += 1e-9\n    return r\n"
        "driver._Buffer.get = wrong\n"
    )
    assert json.loads(command_in(emulated, *arguments, before=spoil).stdout)["device"] == "cpu"
    assert "failed the self-test" in command_in(emulated, *arguments, "--device", "cuda", before=spoil).stderr


@pytest.mark.parametrize(
    ("setting", "words"),
    [({"EMULATED_GPU_BYTES": "100000"}, "too little memory"), ({"EMULATED_GPU_ABSENT": "1"}, "no CUDA-capable device")],
)
def test_a_device_that_cannot_be_used_is_explained(emulated, tmp_path, setting, words):
    onnx.save(diamond(), tmp_path / "a.onnx")
    done = command_in(emulated | setting, tmp_path / "a.onnx", tmp_path / "a.obj", "--device", "cuda")
    assert done.returncode == 1 and words in done.stderr and "Traceback" not in done.stderr


def test_the_emulator_catches_a_stray_address(emulated):
    short = (
        "from onnx2mesh.cuda import driver, usable_device; reserve = driver._Buffer.reserve\n"
        "driver._March._make_room_in_table = lambda self, n: (self._table.zero(64), setattr(self, '_slots', 1024))\n"
        "print(usable_device())"
    )
    done = python(emulated, short)
    assert "illegal address" in done.stderr and "driver failed" in done.stdout


@pytest.mark.parametrize(
    ("absent", "words"),
    [
        ("importlib.util.find_spec", "PyCUDA is not installed"),
        ("shutil.which", "nvcc is not on"),
        ("onnx2mesh.cuda.has_nvidia_driver", "no NVIDIA driver"),
    ],
)
def test_a_missing_part_is_named(command, monkeypatch, absent, words):
    monkeypatch.setattr(cuda, "usable_device", cuda.usable_device.__wrapped__)
    monkeypatch.setattr(absent, lambda *_: None)
    assert words in command(diamond(), "a.obj", "--device", "cuda", status=1).stderr


@needs_nvcc
@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90", "sm_120"])
def test_kernels_compile_without_spills(architecture, tmp_path, capsys):
    if architecture not in emulation.output_of("nvcc", "--list-gpu-code"):
        pytest.skip(f"this nvcc does not know {architecture}")
    flags = ["-cubin", f"-arch={architecture}", "-std=c++17", "--fmad=false", "-Werror=all-warnings", "-Xptxas=-v"]
    log = emulation.output_of("nvcc", *flags, f"-I{emulation.PACKAGE}", SOURCE, "-o", tmp_path / "march.cubin")
    found = re.findall(r"(?s)entry function '(\w+)'.*?(\d+) bytes spill stores.*?Used (\d+) registers", log)
    with capsys.disabled():
        print(
            f"\n{architecture}: "
            + "; ".join(f"{name} {used} registers, {spilled} bytes spilled" for name, spilled, used in found)
        )
    assert {name: int(spilled) for name, spilled, _ in found} == dict.fromkeys(layout.SIGNATURES, 0)


@needs_nvcc
def test_python_spells_structs_and_signatures_as_nvcc_does(tmp_path):
    structs = {
        "DeviceLayer": layout.LAYER,
        "DeviceNode": layout.NODE,
        "Network": layout.NETWORK,
        "FrontierCell": layout.CELL,
        "FrontierPolygon": layout.POLYGON,
        "FrontierCorner": layout.CORNER,
        "Counters": layout.COUNTERS,
    }
    lines = [
        '#include "cuda/march.cu"',
        "#include <cstddef>",
        "#include <string_view>",
        "#include <type_traits>",
        "using namespace o2m;",
    ]
    for name, dtype in structs.items():
        lines.append(f"static_assert(sizeof({name}) == {dtype.itemsize});")
        for field, (kind, offset) in dtype.fields.items():
            lines.append(
                f"static_assert(offsetof({name}, {field}) == {offset} && sizeof({name}::{field}) == {kind.itemsize});"
            )
    lines.append(
        "template <class T> constexpr char letter = std::is_pointer_v<T> ? 'P' : "
        "std::is_same_v<T, unsigned> ? 'I' : std::is_same_v<T, int> ? 'i' : '?';"
    )
    lines.append(
        "template <class F> struct Spelled; "
        "template <class... T> struct Spelled<void(T...)> { static constexpr char text[] = {letter<T>..., 0}; };"
    )
    lines += [
        f'static_assert(std::string_view(Spelled<decltype({name})>::text) == "{types}");'
        for name, types in layout.SIGNATURES.items()
    ]
    (tmp_path / "layout.cu").write_text("\n".join(lines))
    emulation.output_of(
        "nvcc", "-ptx", "-std=c++17", f"-I{emulation.PACKAGE}", tmp_path / "layout.cu", "-o", tmp_path / "layout.ptx"
    )
