import json
import multiprocessing
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import psutil
import pytest
import trimesh

import onnx2mesh
from onnx2mesh.meshing import estimate
from onnx2mesh.tools import batch
from onnx2mesh.tools import cluster as on_dask

from ..networks import MODELS, code_diamond, diamond


def records(result):
    return sorted(map(json.loads, result.stdout.splitlines()), key=lambda record: record["output"])


def test_a_bad_model_is_passed_and_finished_outputs_are_skipped(command):
    os.mkdir("models")
    onnx.save(diamond(), "models/a.onnx")
    Path("models/b.onnx").write_text("")
    onnx.save(diamond(0.25), "models/c.onnx")
    first = records(command("batch", "models", "out", "--format", "ply", status=1))
    assert [record["status"] for record in first] == ["done", "failed", "done"] and "empty" in first[1]["error"]
    assert trimesh.load_mesh("out/c.ply").volume == pytest.approx(1 / 48)
    onnx.save(diamond(), "models/b.onnx")
    assert [record["status"] for record in records(command("batch", "models", "out", "--format", "ply"))] == [
        "skipped",
        "done",
        "skipped",
    ]


def test_one_decoder_with_many_codes(command):
    np.save("codes.npy", [[0.25], [0.5], [0.75]])
    done = records(command("batch", code_diamond(), "out", "--codes", "code=codes.npy", "--workers", 1))
    assert [record["report"]["volume"] for record in done] == pytest.approx([1 / 48, 1 / 6, 9 / 16])
    assert [record["code"] for record in done] == [0, 1, 2] and len(list(Path("out").glob("*.obj"))) == 3


@pytest.mark.slow
def test_only_stale_outputs_are_made_again(command):
    def statuses(*options):
        return [
            record["status"]
            for record in records(
                command("batch", "a.onnx", "out", "--codes", "code=codes.npy", "--workers", 1, *options)
            )
        ]

    onnx.save(code_diamond(), "a.onnx", save_as_external_data=True, location="a.data", size_threshold=0)
    np.save("codes.npy", [[0.25], [0.5]])
    assert statuses() == ["done"] * 2 and statuses("--threads", 1, "--seeding", "dichotomy") == ["skipped"] * 2
    np.save("codes.npy", [[0.25], [0.75]])
    assert statuses() == ["skipped", "done"] and statuses("--scale", 2) == ["done"] * 2
    Path("a.data").write_bytes((2 * np.fromfile("a.data", "f4")).tobytes())
    assert statuses("--scale", 2) == ["done"] * 2
    assert trimesh.load_mesh("out/a_00001.obj").volume == pytest.approx(9 / 16)


def test_a_folder_with_no_records_still_resumes(command):
    os.mkdir("out")
    Path("out/model1.obj").write_text("with no record")
    assert [record["status"] for record in records(command("batch", diamond(), diamond(), "out"))] == [
        "skipped",
        "done",
    ]
    assert Path("out/model1.obj").read_text() == "with no record"


def test_two_models_may_not_share_an_output(command):
    assert "would be written" in command("batch", "a/x.onnx", "b/x.onnx", "out", status=2).stderr


class Crash:
    """Ends the worker that receives it."""

    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.slow
def test_a_crashed_worker_costs_only_its_own_task(tmp_path):
    tasks = [
        batch.Task(MODELS / "rings.onnx", tmp_path / f"{index}.ply", {"level": Crash()} if index == 1 else {})
        for index in range(4)
    ]
    found = {record["output"]: record for record in batch.run(tasks, 2, None)}
    assert [found[str(task.output)]["status"] for task in tasks] == ["done", "failed", "done", "done"]
    assert "crashed" in found[str(tasks[1].output)]["error"] and not multiprocessing.active_children()


@pytest.mark.slow
def test_a_dask_cluster_survives_a_killed_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    onnx.save(code_diamond(), tmp_path / "decoder.onnx")
    radii = np.arange(1, 13)[:, None] / 16
    np.save(tmp_path / "codes.npy", radii)
    tasks = batch.plan([tmp_path / "decoder.onnx"], tmp_path, ".ply", ("code", tmp_path / "codes.npy"), {})
    with distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50
    ) as cluster:
        worker = [
            sys.executable,
            "-I",
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--host",
            "127.0.0.1",
            "--nthreads",
            "2",
            "--memory-limit",
            "2GB",
            "--no-nanny",
            "--no-dashboard",
        ]
        workers = [subprocess.Popen(worker, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            cluster.wait_for_workers(2, timeout=120)
            statuses = []
            for record in batch.run(tasks, 1, cluster.scheduler_address):
                statuses.append(record["status"])
                if len(statuses) == 2:
                    workers[0].kill()
            assert len(cluster.scheduler.workers) == 1
            with distributed.Client(cluster, set_as_default=False) as client:
                share = client.submit(on_dask._share_of_worker).result()
            assert share == {"threads": 1, "max_cells": estimate.cell_limit(None, 16 * 10**8) // 2}
        finally:
            for process in workers:
                process.kill()
                process.wait()
    assert statuses == ["done"] * 12
    assert [trimesh.load_mesh(task.output).volume for task in tasks] == pytest.approx(4 / 3 * radii[:, 0] ** 3)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL, signal.SIGHUP])
def test_no_worker_outlives_the_command(tmp_path, number):
    onnx.save(code_diamond(), tmp_path / "a.onnx")
    np.save(tmp_path / "codes.npy", np.full((5000, 1), 0.5))
    words = ["-I", "-m", "onnx2mesh", "batch", "a.onnx", "out", "--workers", "2", "--codes", "code=codes.npy"]
    with subprocess.Popen([sys.executable, *words], cwd=tmp_path, stdout=subprocess.PIPE) as job:
        assert json.loads(job.stdout.readline())["status"] == "done"
        workers = psutil.Process(job.pid).children()
        job.send_signal(number)
        try:
            job.communicate(timeout=60)  # its output ends only once every worker has
        except subprocess.TimeoutExpired:
            for worker in workers:
                worker.kill()
            raise
    assert len(workers) >= 2


@pytest.mark.slow
def test_a_lost_scheduler_leaves_a_record_of_each_item(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"tolerance": 0.02, "colors": "color", "texture": 64}
    tasks = [batch.Task(MODELS / "planet.onnx", tmp_path / f"{index}.obj", options) for index in range(9)]
    local = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, silence_logs=50, **local) as cluster:
        found = [next(running := batch.run(tasks, 1, cluster.scheduler_address))]
        cluster.close()
        with pytest.raises(onnx2mesh.Error, match=r"scheduler .* was lost"):
            while True:
                found.append(next(running))
    assert sorted(record["output"] for record in found) == [str(task.output) for task in tasks]
    assert "lost" in found[-1]["error"] and trimesh.load_mesh(found[0]["output"]).visual.material.image.size == (64, 64)
