"""Real processes that are killed, sharded and resumed. Ranks talk over loopback only."""

import json
import os
import random
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
from helpers import audit_nothing, command, equation, errors, rows
from networks import draw_nothing, exit_in_batch
from processes import START_METHOD, free_port, started, succeed, torchspde

import torchspde as ts

STUDY = ["problem=reaction_diffusion", "scheme=dfmm", "modes=[2,4]", "paths=101", "compile=false"]
STUDY += [
    "quadrature=collocation",
    "task.reference.steps=2**13",
    "cache_dir=null",
    "checkpoint_seconds=0.01",
]
needs_posix = pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")


def torchrun(*arguments):
    import torch.distributed.run

    launcher = ["--nproc-per-node=2", "--standalone", "--local-addr=127.0.0.1"]
    script = Path(arguments[-1].partition("=")[2]).with_name("script.py")
    script.write_text("import runpy\nrunpy.run_module('torchspde', run_name='__main__')\n")
    forked = [f"--start-method={START_METHOD}", "--run-path", str(script)]
    torch.distributed.run.main([*launcher, *forked, *arguments])


def steps_saved(folder):
    return sum(np.load(path)["steps"].min() for path in folder.glob("checkpoints/[!.]*.npz"))


def wait_for_progress(folder, processes):
    before, deadline = steps_saved(folder), time.monotonic() + 120
    while steps_saved(folder) == before:
        assert processes[0].is_alive(), processes[0].stderr
        assert time.monotonic() < deadline
        time.sleep(0.02)


def assert_lost_contact(process):
    assert process.wait() == 1
    assert "lost contact with another rank" in process.stderr and "Traceback" not in process.stderr


@pytest.fixture(autouse=True)
def without_pictures(monkeypatch):
    draw_nothing(monkeypatch)


def test_killed_runs_resume_on_any_number_of_ranks(tmp_path):
    command(*STUDY, "compile=true", f"output_dir={tmp_path / 'whole'}")
    folder, moments = tmp_path / "killed", random.Random(0)
    for ranks in (1, 2, 1, 1, 1):
        with started(ranks, torchspde, *STUDY, f"output_dir={folder}") as processes:
            wait_for_progress(folder, processes)
            time.sleep(moments.uniform(0, 0.05))
            processes[-1].kill()
            if ranks == 2:
                assert_lost_contact(processes[0])
    assert 0 < steps_saved(folder) < 2**13
    with started(1, torchrun, *STUDY, f"output_dir={folder}") as processes:
        succeed(processes)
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
    with started(2, torchspde, *arguments, f"output_dir={tmp_path / 'two'}") as processes:
        command(*arguments, "task.estimate_errors=false", f"output_dir={tmp_path / 'one'}")
        succeed(processes)
    one, two = (
        h5py.File(tmp_path / name / "data/train/phi41.hdf5")["t0_fields/u"][:]
        for name in ("one", "two")
    )
    np.testing.assert_allclose(one, two, rtol=0, atol=1e-7)


def simulated(**options):
    options |= {"modes": 4, "steps": 4, "paths": 5, "compile": False}
    return ts.simulate(equation(), ts.CDFM(), **options).mean


def simulate_in_a_group_for_gpus(expected):
    """As with NCCL, the user's group takes no CPU tensors. This one carries nothing at all."""
    import torch.testing._internal.distributed.fake_pg  # noqa: F401

    store = next(dist.rendezvous("env://"))[0]
    dist.init_process_group("cuda:fake", store=store, rank=int(os.environ["RANK"]), world_size=2)
    for _ in range(2):
        np.testing.assert_allclose(simulated(distributed=True), expected, rtol=1e-12)
    assert dist.get_pg_count() == 2
    dist.destroy_process_group()


@pytest.mark.few_steps
def test_host_data_travel_over_gloo_whatever_the_users_group():
    with started(2, simulate_in_a_group_for_gpus, np.asarray(simulated())) as processes:
        succeed(processes)


TRAIN = ["task=train", "problem=equation", "problem.noise=white", "modes=4", "steps=4"]
TRAIN += ["task.saves=2", "task.splits={valid:1,test:2}", "task.epochs=3", "compile=false"]
TRAIN += ["task.precision=float64", "~task.model"]
# Two ranks split the batches of 5, 5 and 1 samples unevenly, and leave one rank with nothing.
AWKWARD = [*TRAIN, "paths=11", "task.batch_size=5", "+task.model._target_=networks.Awkward"]


def train(die_at, *arguments):
    patch = pytest.MonkeyPatch()
    draw_nothing(patch)
    if os.environ["RANK"] == "1":
        exit_in_batch(patch, die_at)
    torchspde(*arguments)


def trained(folder):
    stored = dict(np.load(folder / "checkpoints" / "training.npz"))
    return stored | {"header": np.array(json.loads(str(stored["header"]))["losses"])}


def test_two_ranks_train_as_one_does_and_resume(tmp_path):
    one, two = tmp_path / "one", tmp_path / "two"
    with started(1, train, None, *AWKWARD, f"output_dir={one}") as processes:
        succeed(processes)
    with started(2, train, 5, *AWKWARD, f"output_dir={two}") as processes:
        assert_lost_contact(processes[0])
    assert len(trained(two)["header"]) == 1
    # From the start, this would die in its seventh batch.
    with started(2, train, 7, *AWKWARD, f"output_dir={two}") as processes:
        succeed(processes)
        assert [process.stderr for process in processes] == ["", ""]
    expected, found = trained(one), trained(two)
    assert found.keys() == expected.keys() and len(found["header"]) == 3
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol=1e-9, atol=1e-13, err_msg=name)
    assert found["network.phase"].dtype == np.complex128
    first, second = (float(rows(folder / "comparison.csv")[0]["error"]) for folder in (one, two))
    assert first == pytest.approx(second, rel=1e-9)


def train_until_signal(*arguments):
    """Rank 1 alone gets a signal, in the first batch of the second epoch."""
    step = torch.optim.Adam.step
    steps = []

    def stepping(optimizer):
        steps.append(step(optimizer))
        if len(steps) == 4 and os.environ["RANK"] == "1":
            signal.raise_signal(signal.SIGTERM)

    torch.optim.Adam.step = stepping
    draw_nothing(pytest.MonkeyPatch())
    torchspde(*arguments)


@needs_posix
def test_a_signal_to_one_rank_stops_all_of_a_training(tmp_path):
    with started(2, train_until_signal, *AWKWARD, f"output_dir={tmp_path}") as processes:
        assert [process.wait() for process in processes] == [128 + signal.SIGTERM] * 2
        assert "Progress is saved" in processes[0].stderr
    assert len(trained(tmp_path)["header"]) == 1


def test_batch_normalisation_on_two_ranks_is_warned_of(tmp_path):
    arguments = [*TRAIN, "paths=4", "+task.model._target_=networks.normalised"]
    with started(2, train, None, *arguments, f"output_dir={tmp_path}") as processes:
        succeed(processes)
        assert "depends on the number of ranks" in processes[0].stderr


SWEEP = ["--multirun", "hydra/launcher=submitit_local"]
JOB = ["modes=[2]", "steps=[4]", "task.reference.modes=4", "task.reference.steps=512", "paths=4"]
JOB += ["scheme=cdfm", "cache_dir=null", "compile=false"]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    with pytest.MonkeyPatch.context() as patch:
        draw_nothing(patch)
        audit_nothing(patch)
        command("problem=reaction_diffusion", *JOB, f"output_dir={folder}")
    return pytest.approx(errors(folder), rel=1e-12)


# Each start of a job imports this, which notes the steps taken and sends pre-emption's signals.
PREEMPTED = """
import os, signal
import torchspde as ts
from torchspde._app.tasks import convergence
from torchspde._jobs.solving import ResumableSolve
from torchspde._studies.audit import Audit

record, save, calls = ResumableSolve.record, ResumableSolve.save, []

def note(text):
    with open("events", "a") as file:
        print(text, file=file)

def recording(worker, rows, step, y):
    calls.append(step)
    note(step - worker.state.steps[rows[0]])
    record(worker, rows, step, y)
    if len(calls) in (3, 6) and "SIGUSR2" not in open("events").read():
        number = signal.SIGTERM if len(calls) == 3 else signal.SIGUSR2
        note(number.name)
        signal.raise_signal(number)

if "SUBMITIT_EXECUTOR" in os.environ:
    note("start")
    ts._engines.eager.STRETCH_SECONDS = 1e-4
    ResumableSolve.record = recording
    Audit.check = convergence._publish_figures = lambda *arguments: None
    ResumableSolve.save = lambda *arguments: [note("save"), save(*arguments)]

def make():
    return ts.problems.reaction_diffusion()
"""


@needs_posix
def test_a_preempted_sweep_saves_is_requeued_and_finishes(tmp_path, monkeypatch, undisturbed):
    pytest.importorskip("submitit")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("preempted.py").write_text(PREEMPTED)
    Path("own.yaml").write_text("problem: {_target_: preempted.make}")
    # The default folder is named by the clock, which must not give a requeued job a new one.
    command(*SWEEP, "config=own.yaml", *JOB)
    (manifest,) = tmp_path.glob("outputs/*/*/run.json")
    assert errors(manifest.parent) == undisturbed
    (row,) = ts.load(manifest.parents[1]).rows
    assert [row.results["error at last level"].value] == undisturbed
    events = Path("events").read_text().split()
    assert sum(int(event) for event in events if event.isdigit()) == 512 + 4
    told = [event for event in events if not event.isdigit()]
    assert told[:6] == ["start", "SIGTERM", "save", "SIGUSR2", "save", "start"]


def submitit_task(folder, port):
    """One of a job's two tasks, as the launcher's controller starts it, but sooner."""
    from submitit.core.submission import process_job

    rank = os.environ.pop("RANK")
    del os.environ["WORLD_SIZE"]
    os.environ |= {"SUBMITIT_EXECUTOR": "local", "SUBMITIT_LOCAL_JOB_ID": "1"}
    os.environ |= {"SUBMITIT_LOCAL_NTASKS": "2", "MASTER_PORT": str(port)}
    os.environ |= {"SUBMITIT_LOCAL_GLOBALID": rank, "SUBMITIT_LOCAL_LOCALID": rank}
    record = ts._jobs.solving.ResumableSolve.record

    def recording(worker, *update):
        record(worker, *update)
        assert len(worker.rows) == 2
        if update[1] and rank == "1" and not Path("signalled").exists():
            Path("signalled").touch()
            signal.raise_signal(signal.SIGUSR2)

    ts._jobs.solving.ResumableSolve.record = recording
    draw_nothing(pytest.MonkeyPatch())
    process_job(folder)


@needs_posix
def test_the_tasks_of_a_submitit_job_are_its_ranks(tmp_path, monkeypatch, undisturbed):
    local = pytest.importorskip("submitit.local.local")
    monkeypatch.chdir(tmp_path)
    exits = []

    def run_tasks(executor, submissions):
        job = local.LocalJob(executor.folder, "1", tasks=(0, 1))
        job.paths.folder.mkdir(parents=True)
        submissions[0].set_timeout(60, 0)
        submissions[0].dump(job.paths.submitted_pickle)
        for _ in range(2):
            with started(2, submitit_task, executor.folder, free_port()) as processes:
                exits.append([process.wait() for process in processes])
        return [job]

    monkeypatch.setattr(local.LocalExecutor, "_internal_process_submissions", run_tasks)
    monkeypatch.setattr(local.LocalJob, "done", lambda job, force_check=False: True)
    command(*SWEEP, "problem=reaction_diffusion", *JOB, "output_dir=sweep")
    assert exits == [[local.LOCAL_REQUEUE_RETURN_CODE, 128 + signal.SIGUSR2], [0, 0]]
    (results,) = tmp_path.glob("sweep/*/results.csv")
    assert errors(results.parent) == undisturbed
    assert [
        row.results["error at last level"].value for row in ts.load("sweep").rows
    ] == undisturbed
