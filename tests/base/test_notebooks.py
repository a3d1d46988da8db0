"""What somebody sees who works in a notebook."""

import io
import re
from types import SimpleNamespace

import numpy as np
import trimesh
from PIL import Image

import onnx2mesh

from ..networks import diamond


def test_warnings_are_logged_with_keywords(caplog, recwarn):
    report = onnx2mesh.extract(diamond(1.2)).report
    assert "--cap" in report["warnings"][0] and "cap=True" in caplog.text
    assert [record.name for record in caplog.records] == ["onnx2mesh"] and not recwarn


def test_progress_is_shown_when_asked_for(capsys):
    onnx2mesh.extract(diamond(), progress=False)
    assert not capsys.readouterr().err
    onnx2mesh.extract(diamond(), progress=True)
    assert "marching" in capsys.readouterr().err


def test_a_mesh_shows_itself():
    pixels = np.array(Image.open(io.BytesIO(onnx2mesh.extract(diamond())._repr_png_())))
    assert len(np.unique(pixels.reshape(-1, pixels.shape[2]), axis=0)) > 3


def test_the_meshes_of_other_libraries_are_taken():
    mesh = onnx2mesh.extract(diamond())
    assert onnx2mesh.compare(mesh, trimesh.Trimesh(mesh.vertices, mesh.faces), samples=200)["hausdorff"] < 1e-9
    assert onnx2mesh.check(diamond(), SimpleNamespace(vertices=mesh.vertices.tolist(), faces=mesh.faces.tolist()))["ok"]


def test_check_warns_of_options_that_mean_nothing_to_it(caplog):
    assert onnx2mesh.check(diamond(), onnx2mesh.extract(diamond()), smooth=3, level=0)["ok"]
    assert "smooth" in caplog.text and "level" not in caplog.text


def test_help_explains_every_option():
    explained = re.findall(r"(?m)^ +([a-z_, ]+):", onnx2mesh.extract.__doc__)
    assert set(", ".join(explained).split(", ")) == onnx2mesh.Options.__optional_keys__
