"""Builds a stand-in CUDA driver, so that real PyCUDA runs the real kernels on the host."""

import importlib.util
import os
import re
import shutil
import subprocess
from pathlib import Path

import onnx2mesh

HERE = Path(__file__).parent
PACKAGE = Path(onnx2mesh.__file__).parent
FLAGS = ["-std=c++17", "-O2", "-fPIC", "-Wall", "-Wextra", "-Werror", "-ffp-contract=off", f"-I{HERE}", f"-I{PACKAGE}"]
# Makes every load and store call a function of ours.
CHECK_MEMORY = [
    "-fsanitize=kernel-address",
    "--param=asan-instrumentation-with-call-threshold=0",
    "--param=asan-stack=0",
    "--param=asan-globals=0",
]
SHARED_BYTES = 48 * 1024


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


def build_driver(folder):
    """Returns the environment in which a process finds the stand-in."""
    toolkit = re.search(r"TOP=(.*)", output_of("nvcc", "--dryrun", "-E", "-x", "cu", os.devnull))[1]
    objects = []
    for name, extra in (("kernels", CHECK_MEMORY), ("machine", []), ("libcuda", ["-isystem", f"{toolkit}/include"])):
        objects.append(folder / f"{name}.o")
        output_of("g++", *FLAGS, *extra, "-c", HERE / f"{name}.cpp", "-o", objects[-1])

    binding = next(Path(importlib.util.find_spec("pycuda").origin).parent.glob("_driver*.so"))
    unused = sorted(driver_symbols(binding, "U") - driver_symbols(objects[-1], "T"))
    (folder / "unused.cpp").write_text("".join(f'extern "C" int {name}() {{ return 801; }}\n' for name in unused))
    shared = f"-Wl,--defsym,shared_scratch=shared_and_margins+{SHARED_BYTES}"
    library = ["-shared", "-Wl,-soname,libcuda.so.1,-Bsymbolic,--no-undefined", shared, "-o", folder / "libcuda.so.1"]
    output_of("g++", *FLAGS, *objects, folder / "unused.cpp", *library)
    return os.environ | {"LD_PRELOAD": str(folder / "libcuda.so.1"), "PYCUDA_CACHE_DIR": str(folder)}
