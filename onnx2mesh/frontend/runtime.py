"""Runs ONNX graphs as they are: in onnxruntime, or in onnx's own evaluator where that has no kernel."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import onnx
import onnxruntime

from ..base.machine import has_nvidia_driver

Run = Callable[[dict[str, Any]], Sequence[Any]]

_IR_VERSION = 10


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
    return in_onnxruntime(model, optimize=True, on_gpu=True)


def in_reference(model: onnx.ModelProto) -> Run:
    from onnx.reference import ReferenceEvaluator

    evaluator = ReferenceEvaluator(model)

    def run(feed: dict[str, Any]) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return evaluator.run(None, feed)

    return run
