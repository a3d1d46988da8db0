"""Runs ONNX graphs as they are: in onnxruntime, or in onnx's own evaluator where that has no kernel."""

from __future__ import annotations

import io
import os
import re
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import IO, Any

import onnx
import onnxruntime

from ..base.machine import has_nvidia_driver

Run = Callable[[dict[str, Any]], Sequence[Any]]

_IR_VERSION = 10
_log_turn = threading.Lock()


def model_of(graph: onnx.GraphProto, opsets: dict[str, int]) -> onnx.ModelProto:
    imports = [onnx.helper.make_opsetid(domain, version) for domain, version in opsets.items()]
    return onnx.ModelProto(ir_version=_IR_VERSION, graph=graph, opset_import=imports)


def in_onnxruntime(model: onnx.ModelProto, optimize: bool = False, on_gpu: bool = False) -> Run:
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    options.intra_op_num_threads = 1  # callers share out whole batches, which scales better
    # Fusing quantisers with their neighbours would change where values are rounded.
    options.add_session_config_entry("session.disable_quant_qdq", "1")
    if not optimize:
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    # TF32 would cost three digits, and with them the signs near the surface.
    providers = [("CUDAExecutionProvider", {"use_tf32": "0"})] * on_gpu + [("CPUExecutionProvider", {})]
    session = onnxruntime.InferenceSession(model.SerializeToString(), options, providers, enable_fallback=False)
    if on_gpu and "CUDAExecutionProvider" not in session.get_providers():
        raise RuntimeError("the CUDA provider did not load")
    quiet = onnxruntime.RunOptions()
    quiet.log_severity_level = 4
    return lambda feed: session.run(None, feed, quiet)


def on_gpu(model: onnx.ModelProto) -> Run:
    """The GPU build lists its provider anywhere, so the driver is looked for first."""
    if "CUDAExecutionProvider" not in onnxruntime.get_available_providers():
        raise RuntimeError("this build of onnxruntime has none")
    if not has_nvidia_driver():
        raise RuntimeError("there is no NVIDIA driver")
    with _captured_log() as log:
        try:
            with redirect_stdout(io.StringIO()):  # it prints each library that it does not find
                onnxruntime.preload_dlls()  # finds those that pip has installed, PyTorch's among them
            return in_onnxruntime(model, optimize=True, on_gpu=True)
        except Exception as error:
            log.seek(0)
            said = re.sub(r"\x1b\[[\d;]*m|\0", "", log.read().decode(errors="replace"))
            reason = re.search(r"Failed to load library.*|Error loading.*", said) or re.search(r"(?<=\] ).+", said)
            raise RuntimeError(
                f"{(reason[0] if reason else str(error)).strip()[:300]}. {cuda_requirements()}"
            ) from None


def cuda_requirements() -> str:
    major = str(getattr(onnxruntime, "cuda_version", "") or "12").partition(".")[0]
    return (
        f"onnxruntime {onnxruntime.__version__} needs CUDA {major} with cuBLAS, and cuDNN 9, which "
        'pip install "onnxruntime-gpu[cuda,cudnn]" brings'
    )


@contextmanager
def _captured_log() -> Iterator[IO[bytes]]:
    """Why a provider does not load is told only on the process's standard error."""
    with _log_turn, tempfile.TemporaryFile() as log:
        usual = os.dup(2)
        try:
            os.dup2(log.fileno(), 2)
            yield log
        finally:
            os.dup2(usual, 2)
            os.close(usual)


def in_reference(model: onnx.ModelProto) -> Run:
    from onnx.reference import ReferenceEvaluator

    evaluator = ReferenceEvaluator(model)

    def run(feed: dict[str, Any]) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return evaluator.run(None, feed)

    return run
