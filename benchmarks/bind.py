"""Fixes a decoder's code in its graph, so that the benchmarks and their peers can take it as a model of points alone.

python benchmarks/bind.py deepsdf.onnx code.npy bound.onnx

The decoder's one input has the code first and the point last, as DeepSDF's does.
"""

from __future__ import annotations

import sys

import numpy as np
import onnx
from onnx import helper, numpy_helper


def main(decoder: str, code_file: str, bound: str) -> None:
    model, code = onnx.load(decoder), np.load(code_file).astype("f4").ravel()
    graph, packed = model.graph, model.graph.input.pop(0).name
    graph.input.append(helper.make_tensor_value_info("points", onnx.TensorProto.FLOAT, ["n", 3]))
    graph.initializer.append(numpy_helper.from_array(np.eye(3, len(code) + 3, len(code), "f4"), "bind/places"))
    graph.initializer.append(numpy_helper.from_array(np.pad(code, (0, 3)), "bind/code"))
    graph.node.insert(0, helper.make_node("Gemm", ["points", "bind/places", "bind/code"], [packed]))
    onnx.save(model, bound)


if __name__ == "__main__":
    main(*sys.argv[1:] if len(sys.argv) == 4 else sys.exit(__doc__))
