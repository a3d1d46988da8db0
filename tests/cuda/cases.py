"""Run as a process, so that the driver can be chosen: compares a device with the CPU on one model.

python -m tests.cuda.cases CASE [CAPACITY]
"""

import json
import sys

import numpy as np

import onnx2mesh

from ..networks import MODELS, Graph, blob, mlp


def polytope():
    normals = np.array([[x, y, z] for x in (0, 1) for y in (0, 1) for z in (0, 1)][1:], float).T
    return mlp([(np.hstack([normals, -normals]), np.zeros(14)), (np.ones((14, 1)), [-2.0])])


def wide():
    """Too many nodes for shared memory."""
    g = Graph()
    hidden = g.Relu(
        g.dense("points", np.random.default_rng(0).normal(size=(3, 1300)), np.r_[np.full(30, -0.1), np.full(1270, -9)])
    )
    return g.model(g.dense(hidden, np.ones((1300, 1)), [-4]))


CASES = {
    "plain": lambda: (mlp(blob(4, 24)), {}),
    "residual": lambda: (MODELS / "gear.onnx", {"bounds": [0.3, 0, 0, 0.9, 0.4, 0.3], "inside": "negative"}),
    "pooled": lambda: (
        MODELS / "rings.onnx",
        {"bounds": [0.2, 0, -0.2, 1, 0.6, 0.2], "inside": "positive", "cap": True},
    ),
    "polytope": lambda: (polytope(), {"certify": True}),
    "cut": lambda: (mlp(blob()), {"bounds": [-1, -0.1, -1, 0.2, 1, 0.1], "inside": "negative"}),
    "deep": lambda: (mlp(blob(14, 14)), {}),
    "wide": lambda: (wide(), {}),
}


def main(case, capacity=None):
    from onnx2mesh.cuda import driver

    launches, launch = [], driver._March._launch
    driver._March._launch = lambda self, kernel, *rest, **more: (
        launches.append(kernel),
        launch(self, kernel, *rest, **more),
    )
    settled, settle = [], driver.native.trace_exactly
    driver.native.trace_exactly = lambda *arguments: (settled.append(len(arguments[-1])), settle(*arguments))[1]
    if capacity:
        driver.Device.first_capacity = int(capacity)
    model, options = CASES[case]() if case in CASES else (case, {})
    onnx2mesh.cuda.usable_device()
    launches.clear()
    gpu, cpu = (onnx2mesh.extract(model, device=device, **options) for device in ("cuda", "cpu"))
    same_faces = np.array_equal(gpu.faces, cpu.faces)
    result = {
        "device": gpu.report["device"],
        "cells": gpu.report["cells"],
        "on_host": sum(settled),
        "same_faces": same_faces,
        "largest_gap": float(np.abs(gpu.vertices - cpu.vertices).max()) if same_faces else None,
        "repeated_launches": launches.count("trace_frontier") - launches.count("expand_frontier"),
        "table_growths": launches.count("remember_names") - 1,
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
