"""The runs behind the learning figures in docs/benchmarks.md.

python benchmarks/learning.py fit MESH
python benchmarks/learning.py distil MODEL.onnx
python benchmarks/learning.py decoder global|local
"""

from __future__ import annotations

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from family import occupancy, random_boxes, union_mesh

import onnx2mesh
from onnx2mesh.learn import fit, train
from onnx2mesh.mesh.sampling import contains, sample_points

TRAINING_SHAPES, NEW_SHAPES = 800, 50


def fit_mesh(shape: str, folder: Path) -> dict[str, Any]:
    report = fit(shape, folder / "fit.onnx", depth=6, width=60)
    return report | onnx2mesh.compare(folder / "fit.onnx", shape, threshold=0.005)


def distil(teacher: str, folder: Path) -> dict[str, Any]:
    return fit(teacher, folder / "student.onnx", steps=2000)


def decoder(kind: str, folder: Path) -> dict[str, Any]:
    """Meshes new shapes from clouds of 2048 points, and measures the meshes against the true boxes."""
    rng = np.random.default_rng(0)
    family = [random_boxes(rng) for _ in range(TRAINING_SHAPES)]
    for index, boxes in enumerate(family):
        union_mesh(boxes).save(folder / f"{index:04}.ply")
    report = train(folder, folder / "decoder.onnx", decoder=kind)

    def iou(a: np.ndarray, b: np.ndarray) -> float:
        return (a & b).sum() / (a | b).sum()

    network, points = onnx2mesh.load(folder / "decoder.onnx"), rng.uniform(-1, 1, (100_000, 3))
    share = np.mean([occupancy(boxes, points) for boxes in family[:300]], axis=0)
    scores, baselines = [], []
    for _ in range(NEW_SHAPES):
        boxes = random_boxes(rng)
        truth, inside = union_mesh(boxes), occupancy(boxes, points)
        mesh = onnx2mesh.extract(network, input={"cloud": sample_points(truth.vertices, truth.faces, 2048, rng)[0]})
        scores.append(iou(contains(points, mesh.vertices, mesh.faces), inside))
        baselines.append([iou(share >= level, inside) for level in np.arange(0.1, 0.6, 0.05)])
    # The mean shape gets the level that suits it best.
    return report | {
        "new_shapes_iou": np.mean(scores),
        "worst_iou": min(scores),
        "mean_shape_iou": np.mean(baselines, axis=0).max(),
    }


if __name__ == "__main__":
    runs = {"fit": fit_mesh, "distil": distil, "decoder": decoder}
    if len(sys.argv) != 3 or sys.argv[1] not in runs:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(runs[sys.argv[1]](sys.argv[2], Path(scratch)), indent=2))
