"""Sharing the GPU, stopping, and saying what went wrong."""

import onnx
import pytest

from onnx2mesh.cuda import marching

from ..networks import blob, diamond, mlp
from . import emulation

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("absent", "words"),
    [
        ("importlib.util.find_spec", "PyCUDA is not installed"),
        ("shutil.which", "nvcc is not on"),
        ("onnx2mesh.cuda.access.has_nvidia_driver", "no NVIDIA driver"),
    ],
)
def test_a_missing_part_is_named(command, monkeypatch, absent, words):
    monkeypatch.setattr(absent, lambda *_: None)
    assert words in command(diamond(), "a.obj", "--device", "cuda", status=1).stderr
    assert words in command("check-gpu", status=1).stderr


@slow
@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ({"BYTES": 100000}, "too little memory"),
        ({"ABSENT": 1}, "no CUDA-capable device"),
        ({"FAILS_AT": 5}, "cuLaunchKernel failed"),
    ],
)
def test_a_device_that_cannot_be_used_is_explained(emulated, setting, words):
    onnx.save(diamond(), emulated.folder / "a.onnx")
    done = emulated.run("main()", "a.onnx", "a.obj", "--device", "cuda", **setting)
    assert done.returncode == 1 and words in done.stderr and "--device cpu" in done.stderr
    assert "Traceback" not in done.stderr and not (emulated.folder / "a.obj").exists()


@slow
def test_garbage_from_the_device_is_an_error_or_harmless(emulated):
    script = """
from onnx2mesh.cuda.driver import Context
get, rng, outcomes = Context.get, np.random.default_rng(0), set()
def spoilt(self, address, words):
    data = get(self, address, words)
    data.view("u4")[rng.integers(min(2 * words, 200), size=3)] = rng.integers(2**32, size=3) >> rng.integers(32, size=3)
    return data if words > 1 else get(self, address, words)
Context.get = spoilt
for _ in range(40):
    try:
        outcomes.add(onnx2mesh.extract(mlp(blob(2, 5)), device="cuda").report["device"])
    except onnx2mesh.Error as error:
        outcomes.add("fault" if "wrong result" in str(error) else "error")
"""
    assert "fault" in emulated.value("list(outcomes)", script)


@slow
def test_ctrl_c_stops_at_the_next_launch_and_frees_the_device(emulated):
    onnx.save(mlp(blob()), emulated.folder / "a.onnx")
    # A shell's background job starts with Ctrl-C ignored.
    script = "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\nmain()"
    done = emulated.run(script, "a.onnx", "a.obj", "--device", "cuda", INTERRUPTS_AT=7)
    assert done.returncode == 1 and done.stderr.strip() == "Aborted!"
    assert len(emulated.events("launch")) == 7 and [line[2] for line in emulated.events("close")] == [0]


@slow
@pytest.mark.skipif(not emulation.CAN_COUNT, reason="operations are counted on x86-64")
def test_a_batch_is_kept_to_the_work_that_a_launch_may_do(emulated):
    def longest_fold(products):
        script = f"marching.PRODUCTS_PER_PROCESSOR = {products}\nmarching.LIMITS = marching.LeafLimits(units=12)"
        script += "\nCORNER = {'bounds': [0, 0, 0, 1, 1, 1], 'inside': 'negative'}"
        emulated.value("cases.compare(mlp(blob(2, 30)), CORNER, marching.LIMITS)", script, COUNTS=1)
        return max(line[4] for line in emulated.events("launch") if line[2] == "fold_layer")

    # Two processors, and two operations a product.
    products = 16 * 31 * 30 // 2
    assert longest_fold(products) <= 2 * 2 * products < longest_fold(marching.PRODUCTS_PER_PROCESSOR)


@slow
def test_batch_workers_take_turns_and_leave_half_of_the_memory(emulated):
    for seed in range(3):
        onnx.save(mlp(blob(seed=seed)), emulated.folder / f"{seed}.onnx")
    done = emulated.run("main()", "batch", ".", "out", "--workers", 3, "--device", "cuda", BYTES=24_000_000)
    assert done.returncode == 0 and done.stdout.count('"device": "cuda"') == 3, done.stdout + done.stderr
    turns = emulated.events("open", "close")
    assert [line[1] for line in turns] == ["open", "close"] * 3 and len({line[0] for line in turns}) == 3
    assert max(line[2] for line in emulated.events("holds")) <= 12_000_000


@slow
def test_a_forked_process_does_not_touch_the_driver(emulated):
    script = """
import multiprocessing
def job(device):
    choice.LEAST_SAVING = choice.LEAST_FOR_TRIAL = 1e-9
    try:
        return onnx2mesh.extract(diamond(), device=device, threads=1).report["device"]
    except onnx2mesh.Error as error:
        return str(error)
first = job("cuda")
with multiprocessing.get_context("fork").Pool(1) as pool:
    forked = pool.map(job, ["auto", "cuda"])
"""
    first, auto, demanded, again = emulated.value("[first, *forked, job('cuda')]", script)
    assert (first, auto, again) == ("cuda", "cpu", "cuda") and "'spawn'" in demanded
    assert len({line[0] for line in emulated.events("start", "open", "close")}) == 1


@slow
def test_check_gpu_prints_both_times_and_fails_with_the_device(emulated):
    onnx.save(mlp(blob()), emulated.folder / "a.onnx")
    done = emulated.run("main()", "check-gpu", "a.onnx")
    assert done.returncode == 0, done.stderr
    for words in ("Emulated GPU", "release", "ok     a.onnx: same faces", "CPU marching", "GPU marching"):
        assert words in done.stdout
    done = emulated.run("main()", "check-gpu", FAILS_AT=1)
    assert done.returncode == 1 and "FAILED knot.onnx" in done.stdout and "Emulated GPU" in done.stdout
