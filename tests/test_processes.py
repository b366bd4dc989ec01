"""Real processes that are killed, sharded and resumed. Ranks talk over loopback only."""

import os
import random
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import command, errors

STUDY = ["problem=reaction_diffusion", "scheme=dfmm", "modes=[2,4]", "paths=101", "compile=false"]
STUDY += [
    "quadrature=collocation",
    "task.reference.steps=2**14",
    "cache_dir=null",
    "checkpoint_seconds=0.01",
]
# Short segments give these small runs many checkpoints.
LAUNCH = """
import runpy, torchspde
torchspde._solver.engines.eager._STRETCH_SECONDS = 0.05
runpy.run_module("torchspde", run_name="__main__")
"""


def start(folder, ranks=1, arguments=STUDY):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"WORLD_SIZE": str(ranks), "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}
    return [
        subprocess.Popen(
            [sys.executable, "-c", LAUNCH, *arguments, f"output_dir={folder}"],
            env=os.environ | shared | {"RANK": str(rank), "OMP_NUM_THREADS": "1"},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(ranks)
    ]


def steps_saved(folder):
    return sum(np.load(path)["steps"].min() for path in folder.glob("checkpoints/[!.]*.npz"))


def wait_for_progress(folder, processes):
    before, deadline = steps_saved(folder), time.monotonic() + 120
    while steps_saved(folder) == before:
        assert processes[0].poll() is None, processes[0].stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_killed_runs_resume_on_any_number_of_ranks(tmp_path):
    command(*STUDY, f"output_dir={tmp_path / 'whole'}")
    folder, moments = tmp_path / "killed", random.Random(0)
    for ranks in (1, 2, 1, 1, 1):
        processes = start(folder, ranks)
        wait_for_progress(folder, processes)
        time.sleep(moments.uniform(0, 0.1))
        processes[-1].kill()
        messages = [process.communicate(timeout=120)[1] for process in processes]
        if ranks == 2:
            assert (
                "lost contact with another rank" in messages[0] and "Traceback" not in messages[0]
            )
    assert 0 < steps_saved(folder) < 2**14
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--standalone"]
    options = ["--local-addr=127.0.0.1", "-m", "torchspde", *STUDY, f"output_dir={folder}"]
    subprocess.run([*launcher, *options], check=True, timeout=300)
    assert errors(folder) == pytest.approx(errors(tmp_path / "whole"), rel=1e-12)


def test_two_ranks_write_the_same_dataset(tmp_path):
    h5py = pytest.importorskip("h5py")
    arguments = [
        "experiment=dataset_phi41",
        "steps=50",
        "paths=701",
        "task.formats=[well]",
        "compile=false",
    ]
    processes = start(tmp_path / "two", 2, arguments)
    command(*arguments, f"output_dir={tmp_path / 'one'}")
    assert [process.wait(timeout=300) for process in processes] == [0, 0]
    one, two = (
        h5py.File(tmp_path / name / "data/train/phi41.hdf5")["t0_fields/u"][:]
        for name in ("one", "two")
    )
    np.testing.assert_allclose(one, two, rtol=0, atol=1e-7)


def test_a_sweep_through_submitit(tmp_path, monkeypatch):
    pytest.importorskip("submitit")
    monkeypatch.chdir(tmp_path)
    arguments = ["modes=[2]", "paths=4", "scheme=cdfm"]
    command("--multirun", "hydra/launcher=submitit_local", *arguments, "output_dir=sweep")
    command(*arguments, "output_dir=single")
    (results,) = tmp_path.glob("sweep/*/results.csv")
    assert errors(results.parent) == pytest.approx(errors(tmp_path / "single"), rel=1e-12)
