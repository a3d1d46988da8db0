"""The C++ kernel: marching on the CPU, the certified search, and work on meshes for both devices.

Guarantees: every sign is the exact one, and no result depends on the number of threads. Long calls
release the GIL and can be interrupted. Coordinates are rounded to float64, and may differ in their
last bits between SIMD levels. Each folder of C++ has a README with its own guarantees.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import UsageError, quoted
from ..base.run import current_run
from ..field.ir import FIRST_NODE, Layer, LayerIR
from . import _native as native

__all__ = ["KernelLayer", "boxed_net", "kernel_layers", "native", "native_net", "runner", "simd_level"]

# Past this growth of worst-case rounding error through the layers, spectral norms are worth computing.
_WORST_GROWTH = 1e7


def simd_level() -> str:
    """The fastest instruction set here, or the one that ONNX2MESH_SIMD forces."""
    levels = native.simd_levels()
    level = os.environ.get("ONNX2MESH_SIMD") or levels[0]
    if level not in levels:
        raise UsageError(f"ONNX2MESH_SIMD is {quoted(level)}, but this processor has only {', '.join(levels)}.")
    return level


def runner(on_progress: Callable[[int], object] = lambda _: None) -> native.Runner:
    """Runs the kernel's calls on the current job's threads."""
    return native.Runner(current_run().threads, on_progress)


@dataclass(frozen=True, eq=False)
class KernelLayer:
    """A layer whose bias is a row of weights on node 3, the constant."""

    sources: Array
    weights: Array
    off: Array
    on: Array
    gain: float  # at least the spectral norm of the weights on earlier layers; 0 if not worth knowing


def kernel_layers(field: LayerIR) -> list[KernelLayer]:
    wants_gain = _error_growth(field) > _WORST_GROWTH
    layers = []
    for layer in field.layers:
        at = int(np.searchsorted(layer.sources, FIRST_NODE))
        sources, weights = np.insert(layer.sources, at, 3), np.insert(layer.weights, at, layer.bias, axis=0)
        gain = _spectral_bound(layer) if wants_gain else 0.0
        layers.append(KernelLayer(sources.astype(np.int32), np.ascontiguousarray(weights), layer.off, layer.on, gain))
    return layers


def boxed_net(layers: list[KernelLayer], box: Box) -> native.BoxedNet:
    return native.BoxedNet(native_net(layers), box.bounds, simd_level())


def native_net(layers: list[KernelLayer]) -> native.Net:
    net = native.Net()
    for layer in layers:
        net.add_layer(layer.sources, layer.weights, layer.off, layer.on, layer.gain)
    return net


def _error_growth(field: LayerIR) -> float:
    growth = np.ones(field.nodes)
    for nodes, layer in field.placed():
        growth[nodes] = np.einsum("i,ij->j", growth[layer.sources], np.abs(layer.weights))
    return float(growth[-1])


def _spectral_bound(layer: Layer) -> float:
    weights = layer.weights[layer.sources >= FIRST_NODE]
    if not weights.size:
        return 0.0
    gram = weights.T @ weights if len(weights) > layer.width else weights @ weights.T
    # Rounded up to few digits: beyond the solver's error, and the same on any number of BLAS threads.
    mantissa, exponent = np.frexp(np.sqrt(np.linalg.eigvalsh(gram)[-1]))
    return float(np.ldexp(np.ceil(mantissa * 1024 + 0.0137) / 1024, exponent))
