"""The public API's types, its messages, and the examples of its manual."""

import re
import shutil
from pathlib import Path
from typing import get_args

import numpy as np
import onnx
import pytest

import onnx2mesh
from onnx2mesh.base import options, reports
from onnx2mesh.base.settings import Binding, Settings
from onnx2mesh.base.spelling import in_keywords

from ..networks import MODELS, Graph, boxes, code_diamond, diamond, diamond_field, smooth_ball

DOCS = Path(__file__).parents[2] / "docs"


def test_the_typed_keywords_are_the_settings():
    assert set(onnx2mesh.Options.__annotations__) == set(Settings.names())
    assert set(options.BindingOptions.__annotations__) == set(Binding.names())
    assert get_args(options.Method) == ("exact", "adaptive", "grid")


def test_every_key_of_a_report_is_typed():
    jobs = [{"scale": 2, "faces": 6}, {"tolerance": 0.01, "method": "adaptive"}, {"method": "grid", "resolution": 9}]
    assert {key for job in jobs for key in onnx2mesh.extract(diamond(), **job).report} <= set(
        onnx2mesh.Report.__annotations__
    )
    assert {*onnx2mesh.inspect(diamond()), *onnx2mesh.inspect(smooth_ball())} <= set(reports.Inspection.__annotations__)
    mesh = onnx2mesh.extract(diamond())
    assert set(onnx2mesh.check(diamond(), mesh, tolerance="0.05%")) == set(reports.Verdict.__annotations__)
    assert set(onnx2mesh.compare(mesh, mesh, samples=99)) == set(reports.Comparison.__annotations__)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Use --tolerance 0.002 or more.", "Use tolerance=0.002 or more."),
        ("add --tolerance 0.05%", 'add tolerance="0.05%"'),
        ("Close it with --cap, or --bounds -1 0 0 1 1 1.", "Close it with cap=True, or bounds=(-1, 0, 0, 1, 1, 1)."),
        ("Give it one with --input z=FILE.npy.", 'Give it one with input={"z": array}.'),
        ("The model's 'a --cap b' has --max-cells", "The model's 'a --cap b' has max_cells="),
    ],
)
def test_flags_become_keywords(message, expected):
    assert in_keywords(message) == expected == str(onnx2mesh.Error(message))


def test_python_names_keywords_and_the_command_flags(command):
    with pytest.raises(onnx2mesh.UsageError, match=r'input=\{"code": array\}'):
        onnx2mesh.extract(code_diamond())
    assert "--input code=FILE.npy" in command(code_diamond(), "out.obj", status=2).stderr


def test_distances_stay_in_model_space_after_scaling():
    plain, scaled = (onnx2mesh.extract(smooth_ball(), tolerance=0.004, scale=scale) for scale in (1, 128))
    ours, theirs = plain.simplify(tolerance=0.02).report, scaled.simplify(tolerance=128 * 0.02).report
    assert theirs["tolerance"] == pytest.approx(0.024) and theirs["max_distance"] == pytest.approx(ours["max_distance"])


def test_a_filled_cavity_is_not_said_to_be_absent(command):
    g = Graph()
    hollow = g.model(g.Max(diamond_field(g), g.Neg(diamond_field(g, 0.2))))
    assert "then removed 1" in command(hollow, "out.obj", "--certify", "--fill-cavities").stderr
    assert "no other component" in command(boxes((0, 0.5)), "out.obj", "--certify", "--fill-cavities").stderr


def test_the_examples_of_the_manual_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(MODELS, "models")
    g = Graph(points=["n", 3], latent=[1, 1])
    onnx.save(g.model(g.Sub(diamond_field(g, 0.0), "latent")), "deepsdf.onnx")
    names = {"codes": np.array([[0.3], [0.5]])}
    for example in re.findall(r"(?s)```python\n(.*?)```", (DOCS / "python.md").read_text()):
        exec(example, names)
    assert onnx2mesh.read_mesh("knot.ply").report["watertight"]
    assert names["meshes"][1].report["volume"] == pytest.approx(1 / 6)
