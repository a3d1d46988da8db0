import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from onnx2mesh.base.machine import has_nvidia_driver

from . import emulation

# -P keeps the checkout off the path; the tests are then found after the installed package.
PRELUDE = f"""
import json, logging, os, sys
logging.getLogger("onnx2mesh").addHandler(logging.NullHandler())  # the tests read warnings from the reports
sys.path.append({str(Path(__file__).parents[2])!r})
import onnx2mesh
from onnx2mesh.cli import main
from onnx2mesh.cuda import access, choice, marching, self_test, trials
from tests.cuda import cases
from tests.networks import *
"""


class Machine:
    """Runs scripts in processes of their own, since a process cannot change its driver."""

    def __init__(self, environment, folder):
        self.folder = folder
        self.environment = environment | {"XDG_CACHE_HOME": str(folder), "EMULATED_GPU_LOG": str(folder / "log")}

    def run(self, script, *arguments, self_test=False, **settings):
        (self.folder / "log").unlink(missing_ok=True)
        script = PRELUDE + "access._has_passed = True\n" * (not self_test) + script
        settings = {f"EMULATED_GPU_{name}": str(value) for name, value in settings.items()}
        command = [sys.executable, "-I", "-c", script, *map(str, arguments)]
        return subprocess.run(command, env=self.environment | settings, cwd=self.folder, capture_output=True, text=True)

    def value(self, expression, before="", **settings):
        done = self.run(f"{before}\nprint(json.dumps({expression}))", **settings)
        assert done.returncode == 0 and not done.stderr, done.stderr
        return json.loads(done.stdout)

    def events(self, *kinds):
        return [line for line in emulation.read_log(self.folder / "log") if line[1] in kinds]


@pytest.fixture(scope="session")
def driver(tmp_path_factory):
    if reason := emulation.why_unavailable():
        pytest.skip(reason)
    return emulation.build_driver(tmp_path_factory.mktemp("driver"))


@pytest.fixture
def emulated(driver, tmp_path):
    return Machine(driver, tmp_path)


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.gpu)])
def any_gpu(request, tmp_path):
    if request.param == "emulated":
        return request.getfixturevalue("emulated")
    if not has_nvidia_driver():
        pytest.skip("there is no NVIDIA driver")
    return Machine(dict(os.environ), tmp_path)
