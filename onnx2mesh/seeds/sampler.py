"""Fast float32 inference of a field, in onnxruntime.

The graph is written afresh from the IR. So it takes any batch size, has its latent codes and
hypernetworks folded away, does not saturate in a head, and is not limited to float16.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
from onnx import helper, numpy_helper

from ..base.arrays import Array
from ..base.box import Box
from ..base.run import current_run
from ..field.ir import FIRST_NODE, LayerIR
from ..frontend.runtime import in_onnxruntime, model_of


class Sampler:
    """Evaluates a field, before its head, at points given in the unit cube of a box."""

    def __init__(self, field: LayerIR, box: Box) -> None:
        self.box = box
        self.lowest, self.highest, self.evaluations = np.inf, -np.inf, 0
        self._run = in_onnxruntime(_as_model(field, box), optimize=True)
        # Threads take whole batches, small enough for the cache: that scales better than splitting each
        # product, and the values do not depend on the number of threads.
        self._batch = int(np.clip(2**16 // max(layer.width for layer in field.layers), 128, 2048))
        self._threads = current_run().threads
        self._pool = ThreadPoolExecutor(self._threads)

    def __call__(self, points: Array) -> Array:
        flat = np.subtract(points.reshape(-1, 3), 0.5, dtype=np.float32)
        values = np.empty(len(flat), np.float32)
        starts = list(range(0, len(flat), self._batch))
        remaining = iter(starts)

        def work() -> None:
            for at in remaining:
                values[at : at + self._batch] = self._run({"layer0": flat[at : at + self._batch]})[0][:, 0]

        helpers = [self._pool.submit(work) for _ in range(min(self._threads, len(starts)) - 1)]
        try:
            work()
        finally:
            starts.clear()  # on Ctrl-C, the helpers stop after their batch
        for running in helpers:
            running.result()
        self.evaluations += len(flat)
        self.lowest = min(self.lowest, float(values.min(initial=np.inf)))
        self.highest = max(self.highest, float(values.max(initial=-np.inf)))
        return values.reshape(points.shape[:-1])


def _as_model(field: LayerIR, box: Box) -> onnx.ModelProto:
    graph = onnx.GraphProto(name="field")

    def add(operator: str, *inputs: str | Array, output: str = "", **attributes: object) -> str:
        names = []
        for value in inputs:
            if not isinstance(value, str):
                with np.errstate(over="ignore"):
                    graph.initializer.append(
                        numpy_helper.from_array(value.astype(np.float32), f"w{len(graph.initializer)}")
                    )
            names.append(value if isinstance(value, str) else graph.initializer[-1].name)
        graph.node.append(helper.make_node(operator, names, [output or f"t{len(graph.node)}"], **attributes))  # type: ignore[arg-type]
        return graph.node[-1].output[0]

    spans = [np.arange(3), *(np.arange(nodes.start, nodes.stop) for nodes, _ in field.placed())]
    for number, layer in enumerate(field.layers, 1):
        feeding = np.unique(field.layer_of(layer.sources)).tolist() or [0]
        columns = np.concatenate([spans[source] for source in feeding])
        weights, bias = np.zeros((len(columns), layer.width)), layer.bias
        weights[np.searchsorted(columns, layer.sources)] = layer.weights
        if columns[0] < FIRST_NODE:
            bias = bias + box.center @ weights[:3]
            weights[:3] *= box.extent[:, None]
        names = [f"layer{source}" for source in feeding]
        z = add("Gemm", names[0] if len(names) == 1 else add("Concat", *names, axis=1), weights, bias)
        if (layer.on != 1).any():
            add(
                "Add",
                add("Mul", z, layer.off),
                add("Mul", add("Relu", z), layer.on - layer.off),
                output=f"layer{number}",
            )
        elif layer.off.any() and layer.units:
            add("PRelu", z, layer.off, output=f"layer{number}")
        else:
            add("Relu" if layer.units else "Identity", z, output=f"layer{number}")
    graph.input.append(helper.make_tensor_value_info("layer0", onnx.TensorProto.FLOAT, ["n", 3]))
    graph.output.append(helper.make_tensor_value_info(f"layer{len(field.layers)}", onnx.TensorProto.FLOAT, ["n", 1]))
    return model_of(graph, {"": 13})
