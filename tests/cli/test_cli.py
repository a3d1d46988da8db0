import json
import os
import pty
import shlex
import signal
import subprocess
import sys

import numpy as np
import onnx
import pytest

import onnx2mesh

from ..networks import MODELS, Graph, blob, boxes, code_diamond, diamond, diamond_field, mlp, smooth_ball

PROGRAM = [sys.executable, "-I", "-m", "onnx2mesh"]


def test_the_summary_goes_to_standard_error_without_progress(command):
    result = command(diamond(), "out.obj")
    assert result.stdout == "" and "\r" not in result.stderr
    assert "8 cells, 8 faces, 1 component, watertight" in result.stderr and "is proven" in result.stderr
    assert "not proven" in command("mesh", diamond(), "out.obj", "--no-certify").stderr


def test_the_json_report(command):
    report = json.loads(command("--json", "--bounds", -2, -2, -2, 2, 2, 2, diamond(1.5), "out.obj").stdout)
    assert (report["volume"], report["area"]) == pytest.approx((4.5, 9 * 3**0.5))
    assert report["exact"] and report["watertight"] and report["max_distance"] < 1e-15
    assert {"lowering", "seeding", "marching", "assembling", "checking", "writing"} <= set(report["seconds"])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["out.xyz"], "extension"),
        (["nowhere/out.obj"], "does not exist"),
        (["out.stl", "--polygons"], "only triangles"),
        (["out.stl", "--normals"], "cannot hold normals"),
        (["out.3mf", "--colors", "rgb"], "cannot hold colors"),
        (["out.obj", "--preview", "a.gif"], ".png"),
    ],
)
def test_outputs_are_checked_before_the_model_is_read(command, arguments, words):
    assert words in command("absent.onnx", *arguments, status=2).stderr


def test_progress_shows_on_a_terminal_and_ctrl_c_stops_the_kernel(tmp_path):
    onnx.save(mlp(blob(10, 256)), tmp_path / "slow.onnx")  # far too large to certify while the test waits
    (tmp_path / "out.obj").write_text("kept")
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        [*PROGRAM, "slow.onnx", "out.obj", "--certify", "--max-cells", "100000000"],
        cwd=tmp_path,
        stderr=theirs,
        # A shell's background job ignores the signal, and would pass that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(theirs)
    try:
        shown = b""
        while b"certifying 0%" not in shown:
            shown += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 1
    finally:
        process.kill()
        os.close(ours)
    assert (tmp_path / "out.obj").read_text() == "kept"


def imported_by(*arguments):
    log = subprocess.run(
        [sys.executable, "-X", "importtime", *PROGRAM[1:], *arguments], capture_output=True, text=True, check=True
    ).stderr
    return {line.split("|")[-1].strip().split(".")[0] for line in log.splitlines()}


def test_only_what_is_needed_is_imported(tmp_path):
    assert not {"onnx", "numpy"} & imported_by("--help")
    loaded = imported_by(MODELS / "rings.onnx", tmp_path / "a.obj")
    assert "onnx" in loaded and not {"torch", "pymeshlab", "scipy", "trimesh", "meshio", "igl", "viser"} & loaded


def test_onnxruntime_is_imported_with_its_telemetry_off():
    script = "import os, sys, onnx2mesh; print('onnxruntime' in sys.modules, os.environ['ORT_DISABLE_TELEMETRY'])"
    environment = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
    assert subprocess.check_output([sys.executable, "-I", "-c", script], env=environment).split() == [b"False", b"1"]


def test_inspect_prints_a_command_that_works(command):
    np.save("my code.npy", [0.5])
    report = json.loads(command("inspect", code_diamond(), "--input", "code=my code.npy", "--json").stdout)
    assert [port["name"] for port in report["inputs"]] == ["points", "code"]
    assert report["units"] == 3 and report["range"][0] < 0 and report["range"][1] == pytest.approx(2.5)
    assert "volume 0.166667" in command(*shlex.split(report["command"])[1:]).stderr
    assert "--input code=FILE.npy" in command("inspect", code_diamond()).stdout


def test_inspect_lists_every_node_in_the_way(command):
    g, value = Graph(), "points"
    for operator in ("Softplus", "Elu", "Tanh") * 2:
        value = g.dense(getattr(g, operator)(value), np.eye(3), np.zeros(3))
    result = command("inspect", g.model(g.Sigmoid(diamond_field(g, points=value))))
    assert result.stdout.count("node '") == 6 and "Sigmoid" not in result.stdout
    assert "range" in result.stdout and result.stdout.endswith("--tolerance 0.05%\n")


def test_inspect_names_structures_and_estimates_cells(knot):
    def found(model):
        return " ".join(onnx2mesh.inspect(model)["structures"])

    g, rng = Graph(), np.random.default_rng(0)
    first = g.Relu(g.dense("points", rng.normal(size=(3, 4)), np.zeros(4)))
    second = g.Relu(g.dense(g.Concat(first, "points", axis=1), rng.normal(size=(7, 4)), np.zeros(4)))
    skips = found(g.model(g.Add(g.MatMul(second, np.ones((4, 1))), g.MatMul(first, rng.normal(size=(4, 1))))))
    assert "skip from the point" in skips and "linear shortcut" in skips
    assert found(MODELS / "gear.onnx").count("identity shortcut") == 2
    assert "max pooling" in found(boxes((0, 0.5))) and not found(MODELS / "knot.onnx")
    assert 0.4 < onnx2mesh.inspect(MODELS / "knot.onnx")["estimated_cells"] / knot.report["cells"] < 2.5


def test_doctor(command):
    report = json.loads(command("doctor", "--json").stdout)
    assert report["simd"] in report["simd_levels"] and report["versions"]["onnx"] == onnx.__version__
    assert "cuda self test" in command("doctor").stdout


@pytest.mark.parametrize(
    "extra", [[], ["--certify", "--weld=0", "--method", "exact", "--polygons"], ["--simplify", "0.5"]]
)
def test_a_refusal_ends_with_the_users_own_command_made_to_work(command, extra):
    refusal = command(smooth_ball(), "my ball.ply", "--level", -0.25, *extra, "--json", status=1).stderr
    words = shlex.split(refusal.splitlines()[-1])
    assert words[:5] == ["onnx2mesh", "model0.onnx", "my ball.ply", "--level", "-0.25"]
    assert words[-2:] == ["--tolerance", "0.05%"] and ("--simplify" in words) == ("--simplify" in extra)
    assert json.loads(command(*words[1:]).stdout)["volume"] == pytest.approx(np.pi / 48, rel=0.03)


def test_inspect_gives_the_range_of_a_smooth_model(command):
    report = json.loads(command("inspect", smooth_ball(), "--level", 0.1, "--json").stdout)
    assert report["range"] == pytest.approx([-0.5, 3**0.5 - 0.5], abs=0.08)
    assert "The solid is where output <= 0.1" in command(*shlex.split(report["command"])[1:]).stderr


def test_help_is_short_and_in_groups(command):
    text = command("--help").stdout
    assert len(text.splitlines()) < 85 and all(f"\n{name}:" in text for name in ("Which surface", "Units and axes"))


def test_the_testing_module_is_an_attribute():
    subprocess.run([sys.executable, "-I", "-c", "import onnx2mesh; onnx2mesh.testing.assert_same_surface"], check=True)
