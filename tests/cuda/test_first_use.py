"""What a first machine with a GPU may lack. The driver and the provider are stand-ins."""

import importlib.util
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import onnxruntime
import pytest

import onnx2mesh
from onnx2mesh.frontend import runtime

from ..networks import smooth_ball


def test_the_provider_is_preloaded_and_its_reason_is_kept(monkeypatch, capfd):
    steps, session = [], onnxruntime.InferenceSession

    def on_the_cpu(model, options, providers, **more):
        if len(providers) > 1:
            steps.append("start")
            os.write(2, b"\x1b[1;31m[E:onnxruntime] Failed to load library with error: libcudnn.so.9\x1b[m\n")
        return session(model, options, providers[-1:], **more)

    monkeypatch.setattr(runtime, "has_nvidia_driver", lambda: True)
    monkeypatch.setattr(
        onnxruntime, "get_available_providers", lambda: ["CUDAExecutionProvider", "CPUExecutionProvider"]
    )
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: steps.append("preload"))
    monkeypatch.setattr(onnxruntime, "InferenceSession", on_the_cpu)
    with pytest.raises(onnx2mesh.Error, match=r"libcudnn\.so\.9\. onnxruntime .* needs CUDA 1\d .* cuDNN 9"):
        onnx2mesh.extract(smooth_ball(), tolerance=0.01, device="cuda")
    assert steps == ["preload", "start"] and capfd.readouterr() == ("", "")


@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")
def test_a_card_that_nvcc_does_not_know_gets_ptx_even_with_no_cache(monkeypatch, tmp_path):
    class CompileError(Exception):
        stderr = property(lambda error: error.args[0])

    def compile(_source, arch, target, cache_dir, **_):
        assert cache_dir is False
        (tmp_path / "a.cu").write_text("__global__ void f() {}")
        done = subprocess.run(["nvcc", f"--{target}", "-arch", arch, "a.cu"], cwd=tmp_path, capture_output=True)
        if done.returncode:
            raise CompileError(done.stderr.decode())
        return (tmp_path / f"a.{target}").read_bytes()

    parts = {"compiler": SimpleNamespace(compile=compile), "driver": SimpleNamespace(CompileError=CompileError)}
    for name, module in [("pycuda", SimpleNamespace(**parts)), *((f"pycuda.{n}", m) for n, m in parts.items())]:
        monkeypatch.setitem(sys.modules, name, module)
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    spec = importlib.util.find_spec("onnx2mesh.cuda.driver")
    spec.loader.exec_module(driver := importlib.util.module_from_spec(spec))
    assert b".target sm_" in driver._compiled("sm_990")
    with pytest.raises(driver.DeviceError, match="older toolkit"):
        driver._compiled("sm_20")
