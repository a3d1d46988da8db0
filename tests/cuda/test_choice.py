"""Each branch of `--device auto`. The emulated GPU is slow, so a test that needs a fast one scales its rate."""

import json

import pytest

pytestmark = pytest.mark.slow

# Makes the test's network, of about a thousand cells, count as a large job.
LARGE = """
choice.LEAST_SAVING, choice.LEAST_FOR_TRIAL, trials.TRIAL_SECONDS = 1e-5, 1e-4, 0.2
def job(**options):
    report = onnx2mesh.extract(mlp(blob()), **{"threads": 1} | options).report
    return [report["device"], *report["warnings"]]
"""
FAST = """
race = trials.race
trials.race = lambda *arguments: 1e9 * race(*arguments)
"""
NO_TRIAL = "trials.race = None\n"


def remembered(machine):
    return json.loads((machine.folder / "onnx2mesh/gpu-trials.json").read_text())


def test_a_small_job_does_not_even_start_the_driver(emulated):
    assert emulated.value("onnx2mesh.extract(MODELS / 'knot.onnx').report['device']") == "cpu"
    assert not emulated.events("start")


def test_a_job_too_small_for_a_first_trial_makes_no_context(emulated):
    assert emulated.value("job()", LARGE + FAST + "choice.LEAST_FOR_TRIAL = 1") == ["cpu"]
    assert emulated.events("start") and not emulated.events("open")


def test_a_slower_gpu_is_tried_once(emulated):
    assert emulated.value("job()", LARGE) == ["cpu"] and emulated.events("launch")
    [(name, speedup)] = remembered(emulated).items()
    assert "Emulated GPU" in name and 0 < speedup < 1
    assert emulated.value("job()", LARGE + NO_TRIAL) == ["cpu"] and not emulated.events("open")


def test_a_faster_gpu_is_used_and_remembered_for_that_driver_and_version(emulated):
    assert emulated.value("job()", LARGE + FAST) == ["cuda"]
    assert emulated.value("job()", LARGE + NO_TRIAL + "choice.LEAST_FOR_TRIAL = 1") == ["cuda"]
    assert emulated.value("job()", LARGE + NO_TRIAL + "choice.LEAST_SAVING = 1") == ["cpu"]
    assert emulated.value("job()", LARGE, DRIVER=14000) == ["cpu"]
    assert emulated.value("job()", LARGE + "trials.VERSION = 'next'") == ["cpu"]
    assert len(remembered(emulated)) == 3


@pytest.mark.parametrize("text", ["{", "[]", "\0"])
def test_a_spoilt_record_means_a_new_trial(emulated, text):
    (emulated.folder / "onnx2mesh").mkdir()
    (emulated.folder / "onnx2mesh/gpu-trials.json").write_text(text)
    assert emulated.value("job()", LARGE + FAST) == ["cuda"] and len(remembered(emulated)) == 1


def test_it_works_where_nothing_can_be_remembered(emulated):
    (emulated.folder / "onnx2mesh").write_text("a file in the way")
    assert emulated.value("job()", LARGE + FAST) == ["cuda"]


@pytest.mark.parametrize(
    ("setting", "words"), [("FAILS_AT='30'", "cuLaunchKernel failed"), ("BYTES='100000'", "too little memory")]
)
def test_the_cpu_finishes_what_the_gpu_fails_at(emulated, setting, words):
    script = f"""
job()
os.environ.update(EMULATED_GPU_{setting})
mesh, truth = (onnx2mesh.extract(mlp(blob()), threads=1, device=device) for device in ("auto", "cpu"))
assert mesh.vertices.tobytes() == truth.vertices.tobytes() and mesh.faces.tobytes() == truth.faces.tobytes()
"""
    device, [warning] = emulated.value("[mesh.report['device'], mesh.report['warnings']]", LARGE + FAST + script)
    assert device == "cpu" and "so the CPU did" in warning and words in warning
    assert len(emulated.events("open")) == len(emulated.events("close")) == 2


def test_a_gpu_that_fails_the_self_test_is_never_used(emulated):
    wrong = """
from onnx2mesh.cuda.driver import Context
put = Context.put
def put_a_wrong_network(self, address, data):
    values = np.frombuffer(data, float).copy()
    values[values == 0.125] += 1e-7
    put(self, address, values.tobytes())
Context.put = put_a_wrong_network
"""
    device, warning = emulated.value("job()", LARGE + FAST + wrong, self_test=True)
    assert device == "cpu" and "failed the self-test" in warning
    assert emulated.value("job()", LARGE + NO_TRIAL) == ["cpu"] and not emulated.events("open")
    assert "failed the self-test" in emulated.run(LARGE + wrong + "job(device='cuda')", self_test=True).stderr


def test_a_busy_or_absent_gpu_is_passed_over_quietly(emulated):
    busy = "with access.opened(access.first_gpu()):\n    result = job()"
    assert emulated.value("result", LARGE + FAST + busy) == ["cpu"] and not emulated.events("launch")
    assert emulated.value("job()", LARGE + FAST, ABSENT=1) == ["cpu"]


def test_sampling_stays_on_the_cpu_unless_asked(emulated):
    script = """
from onnx2mesh.sources import session
asked = []
session.on_gpu = lambda *_: asked.append(1)
onnx2mesh.extract(smooth_ball(), tolerance=0.01)
"""
    assert emulated.value("asked", script) == []
