"""Builds a stand-in CUDA driver, so that real PyCUDA runs the real kernels on the host.

These variables shape it, each with the prefix EMULATED_GPU_:

ABSENT               there is no device
BYTES, SHARED_BYTES  its memory, and a thread block's
DRIVER               the driver's version
FAILS_AT             the launch from which on all fail, counted from when this is set
INTERRUPTS_AT        the launch in which SIGINT arrives, counted likewise
TEARS                atomics are not atomic: 1 in shared memory, 2 in global memory
LOG                  a file that gets a line for each launch, copy, allocation and context
COUNTS               1 to count each launch's work, which takes the random switches out of the threads' order
"""

import importlib.util
import os
import platform
import re
import shutil
import subprocess
from pathlib import Path

import onnx2mesh

from .counting import with_counters

HERE = Path(__file__).parent
PACKAGE = Path(onnx2mesh.__file__).parent
FLAGS = ["-std=c++17", "-O2", "-fPIC", "-Wall", "-Wextra", "-Werror", "-ffp-contract=off", f"-I{HERE}"]
# Every load and store calls a function of ours, and every operation is an instruction of its own.
KERNEL_FLAGS = [
    "-fsanitize=kernel-address",
    "--param=asan-instrumentation-with-call-threshold=0",
    "--param=asan-stack=0",
    "--param=asan-globals=0",
    "-fno-strict-aliasing",
    "-fno-tree-vectorize",
    "-fno-math-errno",
    "-Wno-unknown-pragmas",
]
CAN_COUNT = platform.machine() == "x86_64"


def why_unavailable():
    missing = [name for name in ("nvcc", "g++", "nm") if not shutil.which(name)]
    missing += ["PyCUDA (.ci/install-pycuda builds it)"] * (importlib.util.find_spec("pycuda") is None)
    return f"the emulated GPU needs {', '.join(missing)}" if missing else None


def output_of(*command):
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 0, done.stdout
    return done.stdout


def driver_symbols(library, kind):
    return set(re.findall(rf" {kind} (cu[A-Z]\w+)", output_of("nm", library)))


def kernel_source(package=PACKAGE):
    return next(package.rglob("march.cu"))


def kernel_names(package=PACKAGE):
    text = "".join(path.read_text() for path in kernel_source(package).parent.glob("*.[hc]*"))
    return sorted(re.findall(r"(?m)^(?:O2M_KERNEL\(|extern \"C\" __global__ .*\s+)(\w+)", text))


def build_driver(folder, package=PACKAGE, flags=()):
    """Returns the environment in which a process finds the stand-in, with the kernels of that package."""
    toolkit = re.search(r"TOP=(.*)", output_of("nvcc", "--dryrun", "-E", "-x", "cu", os.devnull))[1]
    names = " ".join(f"KERNEL({name})" for name in kernel_names(package))
    chosen = [f'-DSOURCE="{kernel_source(package)}"', f"-DALL_KERNELS={names}", f"-I{package}", *flags]
    if CAN_COUNT:
        chosen += ["-mno-red-zone", *["-mfma"] * (" fma " in Path("/proc/cpuinfo").read_text())]
    assembly = folder / "kernels.s"
    output_of("g++", *FLAGS, *KERNEL_FLAGS, *chosen, "-S", HERE / "kernels.cpp", "-o", assembly)
    if CAN_COUNT:
        assembly.write_text(with_counters(assembly.read_text()))
    output_of("g++", *FLAGS, "-isystem", f"{toolkit}/include", "-c", HERE / "libcuda.cpp", "-o", folder / "libcuda.o")

    binding = next(Path(importlib.util.find_spec("pycuda").origin).parent.glob("_driver*.so"))
    unused = sorted(driver_symbols(binding, "U") - driver_symbols(folder / "libcuda.o", "T"))
    (folder / "unused.cpp").write_text("".join(f'extern "C" int {name}() {{ return 801; }}\n' for name in unused))
    sources = [assembly, folder / "libcuda.o", folder / "unused.cpp", HERE / "machine.cpp", HERE / "memory.cpp"]
    library = ["-shared", "-Wl,-soname,libcuda.so.1,-Bsymbolic,--no-undefined", "-o", folder / "libcuda.so.1"]
    output_of("g++", *FLAGS, "-flto", *sources, *library, *["-lgcov"] * ("--coverage" in flags))
    return os.environ | {
        "LD_PRELOAD": str(folder / "libcuda.so.1"),
        "PYCUDA_CACHE_DIR": str(folder),
        "XDG_CACHE_HOME": str(folder),
    }


def read_log(path):
    """Lines of a process number, an event, and its details."""
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    return [[int(word) if word.isdigit() else word for word in line.split()] for line in lines]
