import signal

import onnx
import pytest
from click.testing import CliRunner
from hypothesis import settings

import onnx2mesh
from onnx2mesh.cli import main

from .networks import MODELS

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def broken_pipes_raise():
    """Gmsh makes them end the process, and so would a later test's crashed worker."""
    if hasattr(signal, "SIGPIPE"):
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs the command in an empty folder. A model among the arguments is saved there first."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        words = []
        for index, argument in enumerate(arguments):
            if isinstance(argument, onnx.ModelProto):
                onnx.save(argument, f"model{index}.onnx")
                argument = f"model{index}.onnx"
            words.append(str(argument))
        result = CliRunner().invoke(main, words, prog_name="onnx2mesh", catch_exceptions=False)
        assert result.exit_code == status, result.output
        assert "Unexpected" not in result.stderr
        return result

    return run


@pytest.fixture(scope="session")
def knot():
    return onnx2mesh.extract(MODELS / "knot.onnx")
