import json
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
from safetensors.numpy import save_file

import onnx2mesh
from onnx2mesh.formats import read_array
from onnx2mesh.formats.clouds import read_cloud

from ..networks import Graph, diamond_field

CODE = np.array([0.25, -0.5, 0.125, 1e-3])
SAVERS = {
    "a.npz": lambda path: np.savez_compressed(path, z=CODE),
    "a.npz:z": lambda path: np.savez(path[:-2], step=1, z=CODE),
    "a.safetensors:z": lambda path: save_file({"other": np.ones(2), "z": CODE}, path[:-2], {"note": "x"}),
    "a.json": json.dumps(CODE.tolist()).encode("utf-16"),
    "b.json": json.dumps({"latent": [CODE.tolist()]}).encode(),
    "a.txt": lambda path: np.savetxt(path, CODE, header="a code"),
    "printed.txt": b"[ 0.25 -0.5  0.125\n  0.001]\n",
    "a.csv": "z0,z1,z2,z3\r\n0.25,-0.5,0.125,1E-03\r\n".encode("utf-8-sig"),
    "german.csv": b"0,25;-0,5;0,125;0,001\n",
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_code_however_it_is_kept(tmp_path, name):
    SAVERS[name](f"{tmp_path}/{name}") if callable(SAVERS[name]) else (tmp_path / name).write_bytes(SAVERS[name])
    g = Graph(points=["n", 3], code=[1, 4])
    model = g.model(g.Sub(diamond_field(g, 0.0), g.MatMul("code", np.array([[2.0], [0.5], [1], [125]]))))
    assert onnx2mesh.extract(model, input={"code": f"{tmp_path}/{name}"}).report["volume"] == pytest.approx(1 / 6)


def test_bfloat16(tmp_path):
    header = json.dumps({"z": {"dtype": "BF16", "shape": [2], "data_offsets": [0, 4]}}).encode()
    (tmp_path / "a.safetensors").write_bytes(len(header).to_bytes(8, "little") + header + b"\x80\x3f\x20\xc0")
    assert read_array(tmp_path / "a.safetensors").tolist() == [1, -2.5]


@pytest.mark.parametrize("shape", [["m", 3], [1, 3, "m"]])
def test_a_cloud_as_a_ply_file(tmp_path, shape):
    header = "ply\nformat ascii 1.0\nelement vertex 4\n" + "".join(f"property float {name}\n" for name in "xyz")
    (tmp_path / "a.ply").write_text(header + "end_header\n0 0 0.5\n0 0.1 0\n0.2 0 0\n0 0 0\n")
    g = Graph(points=["n", 3], cloud=shape)
    model = g.model(g.Sub(diamond_field(g, 0.0), g.ReduceMax("cloud", keepdims=0)))
    assert onnx2mesh.extract(model, input={"cloud": tmp_path / "a.ply"}).report["volume"] == pytest.approx(1 / 6)


def test_several_arrays_need_a_key_and_objects_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", z=CODE, things=np.array([{}]))
    with pytest.raises(onnx2mesh.UsageError, match=r"(?s)'z', 'things'.*a\.npz:z"):
        read_array(tmp_path / "a.npz")
    with pytest.raises(onnx2mesh.Error, match="allow_pickle"):
        read_array(f"{tmp_path}/a.npz:things")


def test_a_pickle_is_not_opened_and_the_line_that_converts_it_works(tmp_path):
    path = tmp_path / "it's.pkl"
    with pytest.raises(onnx2mesh.Error, match="never opened") as refusal:
        read_array(path)  # it does not even exist yet
    path.write_bytes(pickle.dumps(CODE))
    subprocess.run([sys.executable, "-c", str(refusal.value).splitlines()[-1]], check=True)
    assert read_array(path.with_suffix(".npy")).tolist() == CODE.tolist()
    with pytest.raises(onnx2mesh.Error, match=re.escape("torch.load('z.pth'")):
        read_array("z.pth:latent")


@pytest.mark.parametrize("header", ["", "x,y,z\n"])
@pytest.mark.parametrize("row", [",2,3", "1,,3", "1,2,"])
def test_a_first_row_with_an_empty_cell_is_not_dropped(tmp_path, header, row):
    (path := tmp_path / "cloud.csv").write_text(f"{header}{row}\n4,5,6\n7,8,9.5\n")
    with pytest.raises(onnx2mesh.Error, match=r"empty cell|missing"):
        read_cloud(path)
