"""A device gives the CPU's meshes: under emulation and, with `-m gpu`, on a real one."""

import json
import os
import shutil

import numpy as np
import pytest

from . import emulation
from .conftest import Machine

pytestmark = pytest.mark.slow


def differing(results):
    return {name: result for name, result in results.items() if not result["gap"] <= 1e-12}


def total(results, count):
    return sum(result[count] for result in results.values())


def test_generic_networks_are_decided_on_the_device(any_gpu):
    results = any_gpu.value("cases.compare_all(cases.GENERIC)")
    assert not differing(results)
    # Its worst-case error bounds are too wide for a leaf that holds it all.
    assert results.pop("deep")["host_leaves"] > 0
    for name, result in results.items():
        assert result["host_cells"] == 0 and result["ties"] <= 0.02 * result["cells"], (name, result)
    assert total(results, "wide_pieces") < 0.02 * total(results, "pieces")


def test_degenerate_networks_leave_their_ties_to_the_host(any_gpu):
    results = any_gpu.value("cases.compare_all(cases.DEGENERATE) | cases.compare_integer_networks(range(40))")
    assert not differing(results) and len(results) > 30
    assert results["polytope"]["ties"] > 0 and results["pencil"]["ties"] > 0


def test_leaves_that_overflow_their_buffers_are_split(any_gpu):
    results = any_gpu.value("cases.compare_all(cases.GENERIC | cases.FEW_TIES, cases.SMALL_BUFFERS)")
    assert not differing(results)
    assert min(total(results, count) for count in ("too_many_units", "too_many_pieces", "wrong_guesses")) > 0
    assert results["pencil"]["host_leaves"] > 0


@pytest.mark.skipif("ONNX2MESH_CUDA_MODEL" not in os.environ, reason="ONNX2MESH_CUDA_MODEL names no further model")
def test_a_model_of_your_own(any_gpu):
    assert (
        any_gpu.value(f"cases.compare({os.path.abspath(os.environ['ONNX2MESH_CUDA_MODEL'])!r}, {{}})")["gap"] <= 1e-12
    )


def test_the_bytes_do_not_depend_on_batches_threads_or_the_order_of_warps(emulated):
    script = """
def mesh(leaves, threads):
    marching.LEAVES_PER_PROCESSOR = leaves
    return onnx2mesh.extract(mlp(blob()), device="cuda", threads=threads).vertices.tobytes()
marching.LIMITS = marching.LeafLimits(slots=128)
"""
    assert emulated.value("mesh(1, 1) == mesh(4, 3)", script)


def test_a_device_with_little_shared_memory_takes_smaller_leaves(emulated):
    assert emulated.value("cases.compare(*cases.GENERIC['plain']())", SHARED_BYTES=64 * 1024)["gap"] <= 1e-12


@pytest.mark.skipif(not shutil.which("gcov"), reason="gcov is not installed")
def test_the_self_test_reaches_every_line_of_the_kernels(driver, tmp_path):
    machine = Machine(
        emulation.build_driver(tmp_path, flags=["--coverage", "-O0", "-Dalways_inline=", "-fno-exceptions"]), tmp_path
    )
    machine.environment["PYCUDA_CACHE_DIR"] = driver["PYCUDA_CACHE_DIR"]
    assert json.loads(machine.run("main()", "doctor", "--json", self_test=True).stdout)["cuda_self_test"] == "passed"
    report = json.loads(emulation.output_of("gcov", "--json-format", "--stdout", next(tmp_path.glob("*.gcda"))))
    runs = {}
    for file in report["files"]:
        for line in file["lines"] * ("cuda/device/" in file["file"]):
            place = f"{os.path.basename(file['file'])}:{line['line_number']}"
            runs[place] = runs.get(place, 0) + line["count"]
    assert len(runs) > 400 and [place for place, count in runs.items() if not count] == []


@pytest.mark.parametrize("tears", [1, 2], ids=["on the visited set", "between thread blocks"])
def test_the_emulation_shows_a_race(emulated, tears):
    script = "marching.LIMITS = marching.LeafLimits(slots=128)\nonnx2mesh.extract(mlp(blob(4, 24)), device='cuda')"
    assert "--device cuda cannot be used" in emulated.run(script, TEARS=tears).stderr


def test_the_emulation_catches_a_stray_address(emulated):
    script = """
from onnx2mesh.cuda.driver import Context
buffers = Context.buffers
Context.buffers = lambda self, sizes: buffers(self, [*sizes[:2], 4096, sizes[3]])
onnx2mesh.extract(diamond(), device="cuda")
"""
    done = emulated.run(script)
    assert "illegal address" in done.stderr and "driver failed" in done.stderr


@pytest.mark.skipif(not emulation.CAN_COUNT, reason="operations are counted on x86-64")
def test_the_counts_are_those_of_a_matrix_product(emulated):
    # Absolute units are never zero, so each of the 8 + 4 k points of a guess takes two operations for each weight.
    script = """
g, rng = Graph(), np.random.default_rng(0)
hidden = g.Abs(g.dense(g.Abs(g.dense("points", rng.normal(size=(3, 400)), 0.5 * rng.normal(size=400))),
                       rng.normal(size=(400, 400)) / 400, np.zeros(400)))
model = g.model(g.Add(g.dense(hidden, np.full((400, 1), 1e-6), [0]), g.dense("points", [[1], [0], [0]], [0])))
"""
    result = emulated.value(
        "cases.compare(model, {'bounds': [-2e-3] * 3 + [2e-3] * 3, 'inside': 'negative'})", script, COUNTS=1
    )
    narrow, wide, offered, touched = next(line[3:] for line in emulated.events("launch") if line[3] > 10**6)
    assert result["leaves"] == 1 and narrow == pytest.approx(8 * 2 * 400 * 400, rel=0.02) and wide == 0
    assert narrow / offered == pytest.approx(400 / 416, rel=0.01) and 1 < touched / (4 * 400 * 400) < 2
    assert np.sum([line[4] for line in emulated.events("launch") if line[2] == "fold_layer"]) > 4 * 2 * 400 * 400
