"""What the tasks refuse to resume, what they catch early, and what they tell."""

import contextlib
import json
import math
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import stored_runs
from helpers import command, refusal, rows
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchspde as ts
from torchspde._app import console
from torchspde._app.tasks import simulate
from torchspde._jobs.job import Job
from torchspde._storage.files import load_arrays, save_arrays
from torchspde.ml import _export

STORED = Path(__file__).parents[1] / "stored" / "format-1"
SMALL = ["modes=4", "steps=4", "paths=3", "compile=false", "output_dir=out"]
HEAT = ["problem=equation", "problem.noise=white", *SMALL]
SIMULATE = ["task=simulate", *HEAT, "task.estimate_errors=false"]
DATA = ["task=dataset", "task.saves=2", "task.formats=[mat]", "task.estimate_errors=false"]
TRAIN = ["task=train", *HEAT, "task.saves=2", "task.splits={valid:2,test:2}", "task.epochs=1"]
prints_warnings = pytest.mark.filterwarnings("always::torchspde.SPDEWarning")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield
    sys.modules.pop("own", None)


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(simulate, "_draw", lambda *arguments: None)


def own(source):
    Path("own.py").write_text(f"import torch, torchspde as ts\n{source}\n")
    sys.modules.pop("own", None)


def content(folder):
    files = [path for path in Path(folder).rglob("*.*") if path.name != ".lock"]
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def test_a_parameter_that_only_a_functional_uses_counts(no_pictures):
    arguments = [*SIMULATE, "+task.functionals.e=c*u^2"]
    command(*arguments, "+problem.parameters.c=1")
    assert re.search("e.formula was .*, now 2", refusal(*arguments, "+problem.parameters.c=2"))


def test_an_edited_functional_is_refused(no_pictures):
    arguments = [*SIMULATE, "+task.functionals.f._target_=own.f"]
    own("MODE = 0\ndef f(s): return s.coefficients[..., MODE]")
    command(*arguments)
    own("MODE = 1\ndef f(s): return s.coefficients[..., MODE]")
    assert "MODE was 0, now 1" in refusal(*arguments)


def test_how_a_varied_parameter_enters_counts():
    varied = [*DATA, "+task.vary.sigma=[0.5,1.5]"]
    formulas = [*varied, *HEAT, "+problem.parameters.sigma=1"]
    command(*formulas, "problem.diffusion=sigma")
    assert "['diffusion'] has changed" in refusal(*formulas, "problem.diffusion=sigma^2")
    factory = "def f(sigma=1.0): return ts.SPDE(ts.Dirichlet(), ts.Laplacian(%s), initial=1.0)"
    arguments = [*varied, *SMALL[:-1], "output_dir=other", "problem._target_=own.f"]
    own(factory % "sigma")
    command(*arguments)
    own(factory % "sigma**2")
    assert "the code of" in refusal(*arguments)


NETWORK = """
def Network(in_channels, out_channels):
    return torch.nn.Sequential(torch.nn.Conv2d(in_channels, out_channels, 1), %s)
"""


def test_an_edited_network_is_refused():
    arguments = [*TRAIN, "~task.model", "+task.model._target_=own.Network"]
    own(NETWORK % "torch.nn.Dropout(0.1)")
    command(*arguments)
    own(NETWORK % "torch.nn.Dropout(0.1), torch.nn.Tanh()")
    assert "the network: its functions" in refusal(*arguments)


def stored(name, old=None, new=None):
    """A folder of format 1, whose config and identity say `new` in place of `old`."""
    folder = Path(shutil.copytree(STORED / name, "out")).resolve()
    for path in (folder / "run.json", folder / "config.yaml") if old else ():
        path.write_text(path.read_text().replace(old, new))
    return folder


def test_format_1_checks_a_functionals_parameter_by_the_config():
    folder = stored("simulation-unfinished")
    before = content(folder)
    with pytest.raises(SystemExit, match="problem.parameters.c was 2, now 3"):
        stored_runs.run("simulation", folder, "problem.parameters.c=3")
    assert content(folder) == before


def test_format_1_checks_varied_parameters_by_the_config():
    with pytest.raises(SystemExit, match=r"problem.diffusion was sigma, now sigma\^2"):
        stored_runs.run("varied", stored("varied-unfinished"), "problem.diffusion=sigma^2")


@prints_warnings
def test_format_1_checks_a_network_by_its_weights_and_says_what_it_cannot(capsys):
    folder = stored("training-unfinished", "torch.nn.Conv2d", "own.Network")
    path, key = (
        folder / "checkpoints" / "training.npz",
        json.loads(Path("out/run.json").read_text()),
    )
    key = json.dumps(key["identity"])
    header, arrays = load_arrays(path, key.replace("own.Network", "torch.nn.Conv2d"))
    save_arrays(path, header | {"key": key}, arrays)
    target = "task.model._target_=own.Network"
    own("def Network(**sizes): return torch.nn.Conv2d(**sizes, bias=False)")
    with pytest.raises(SystemExit, match="the network's bias is gone"):
        stored_runs.run("training", folder, target)
    own("def Network(**sizes): return torch.nn.Conv2d(**sizes)")
    stored_runs.run("training", folder, target)
    assert re.search("check the network beyond the shapes", capsys.readouterr().err)


@prints_warnings
def test_results_from_before_a_correction_are_moved_aside(no_pictures, monkeypatch, capsys):
    folder, drift = stored("simulation-finished"), ts.Stepper.F
    before = content(folder)
    monkeypatch.setattr(ts.Stepper, "F", lambda self, state: 2 * drift(self, state))
    stored_runs.run("simulation", folder)
    assert re.search("Those files are now in out.superseded", capsys.readouterr().err)
    assert content(folder / "superseded") == before
    stored_runs.run("simulation", folder.with_name("fresh"))
    assert rows("out/functionals.csv") == rows("fresh/functionals.csv")
    assert rows("out/functionals.csv") != rows("out/superseded/functionals.csv")


@prints_warnings
def test_samples_whose_derived_parameter_stood_still_are_moved_aside(capsys):
    """At the middle of the range the parameter had its right value, so the old key matches."""
    folder = stored(
        "varied-finished",
        "    nu: 0.1\n    sigma: 0.5",
        "    sigma: 0.5\n    nu: 0.1\n    s: sigma",
    )
    stored_runs.run("varied", folder, "+problem.parameters.s=sigma")
    assert re.search("starts again", capsys.readouterr().err)
    assert (folder / "superseded" / "data" / "train" / "spde.mat").exists()


def test_blocks_keep_the_size_that_they_began_with(monkeypatch):
    monkeypatch.setattr(_export, "block_size", lambda dataset: 1)
    asked, batch = [], ts.ml.SPDEDataset.batch
    monkeypatch.setattr(
        ts.ml.SPDEDataset, "batch", lambda d, i: asked.append(d.split) or batch(d, i)
    )
    stored_runs.run("dataset", stored("dataset-unfinished"))
    assert asked == ["valid", "valid"]


@pytest.mark.parametrize(
    ("result", "message"),
    [
        ("s.coefficients[..., 0] - s.coefficients[..., 0].mean(0)", "mixes paths"),
        ("s.coefficients.square().mean((0, 2))", "mixes paths"),
        ("s.coefficients[0, :, 0]", "mixes paths"),
        ("s.coefficients[..., 0] / s.coefficients.abs().max()", "mixes paths"),
        ("s.coefficients[:, -1, 0]", "returned shape (3,)"),
        ("s.coefficients[..., 9]", "failed with IndexError"),
        ("None", "returned NoneType"),
    ],
)
def test_a_wrong_functional_fails_before_the_run(result, message):
    own(f"def f(s): return {result}")
    assert message in refusal(*SIMULATE, "+task.functionals.f._target_=own.f")
    assert not Path("out").exists()


def test_any_name_serves_a_functional():
    names = ["=1+1", "a/b", "field", r"$\norm{u}^2$"]
    Path("a.yaml").write_text(json.dumps({"task": {"functionals": dict.fromkeys(names, "2")}}))
    for polished in (True, False):
        command("config=a.yaml", *SIMULATE, polished=polished)
    board = EventAccumulator("out/tensorboard").Reload()
    for tag in ["=1+1", "a/b", "field (functional)", names[-1]]:
        assert [
            event.value for event in board.Scalars(f"{tag}/mean (step = t × 1e6)")
        ] == pytest.approx([2] * 5)


@prints_warnings
def test_saves_that_do_not_divide_the_steps(no_pictures, capsys):
    arguments = [*SIMULATE, "task.saves=100"]
    command(*arguments, "steps=256")
    assert re.search("87 frames .* steps=300 gives 101 frames", capsys.readouterr().err)
    assert len(np.load("out/paths.npz")["t"]) == 87
    command(*arguments, "steps=300", "output_dir=even")
    assert np.load("even/paths.npz")["t"] == pytest.approx(np.linspace(0, 1, 101))
    command(*SIMULATE, "steps=100", "dry_run=true")
    assert "warning" not in capsys.readouterr().err


def test_a_study_of_a_simulations_file_names_the_fix(capsys):
    Path("a.yaml").write_text("task: {saves: 4}\nmodes: 4\nsteps: 8\nproblem: {initial: x}")
    command("config=a.yaml", "task=convergence", "paths=2", "compile=false", "output_dir=out")
    said = capsys.readouterr().out
    assert "does not use task.saves" in said and "steps=[2,4,8] or modes=[1,2,4]" in said
    assert "Orders" not in said and float(rows("out/results.csv")[0]["error"]) > 0


@pytest.mark.parametrize(
    "arguments", [[*SIMULATE, "paths=1e9"], [*SIMULATE, "steps=2**30"], [*DATA, *HEAT, "paths=5e8"]]
)
def test_a_huge_run_reports_progress_from_the_start(monkeypatch, arguments):
    def stop_at_progress(done, label):
        if done > 0:
            raise KeyboardInterrupt

    monkeypatch.setattr("torchspde._engines.eager.STRETCH_SECONDS", 0.01)
    monkeypatch.setattr(_export, "_BLOCK_NUMBERS", 2**15)
    monkeypatch.setattr(console, "progress", lambda: contextlib.nullcontext(stop_at_progress))
    with pytest.raises(SystemExit, match="130"):
        command(*arguments, *["task.formats=[well]"] * ("task=dataset" in arguments))


@pytest.mark.parametrize("task", ["simulate", "dataset", "convergence", "check"])
def test_a_task_shows_the_equation_first(capsys, task):
    sizes = ["modes=[2,4]"] if task == "convergence" else []
    command(f"task={task}", "problem=reaction_diffusion", *sizes, "dry_run=true")
    assert capsys.readouterr().out.startswith(str(ts.problems.reaction_diffusion()))


# Of dX = ΔX dt + dW at N = K = 4, the lost modes have variance (1 − exp(−2λ))/(2λ) at t = 1.
LOST = math.sqrt(sum(1 / (2 * (math.pi * i) ** 2) for i in range(5, 10**5)))


def test_a_simulation_estimates_its_errors_once(no_pictures, capsys, monkeypatch):
    command(*SIMULATE, "steps=256")
    assert not Path("out/errors.json").exists()
    command(*SIMULATE[:-1], "steps=256")
    assert LOST / 2 < json.loads(Path("out/errors.json").read_text())["total"] < 2 * LOST
    capsys.readouterr()
    monkeypatch.setattr(simulate, "estimate_for_run", None)
    monkeypatch.setattr(Job, "solve", None)
    command(*SIMULATE[:-1], "steps=256")
    said = capsys.readouterr().out
    assert "raise" in said and "3 paths" in said and "cannot be trusted" in said
    assert json.loads(str(np.load("out/statistics.npz")["header"]))["caveats"]["field"]


def test_a_dataset_stores_the_estimate():
    command(*DATA[:-1], *HEAT, "steps=256")
    error = scipy.io.loadmat("out/data/train/spde.mat")["discretization_error"].item()
    assert error == json.loads(Path("out/errors.json").read_text())["relative"]
    assert 0.5 < error / (LOST * math.sqrt(12)) < 2


def test_a_failed_estimate_loses_nothing(monkeypatch, capsys):
    monkeypatch.setattr(ts.ml.SPDEDataset, "estimate_errors", lambda dataset: 1 / 0)
    command(*DATA[:-1], *HEAT)
    assert "could not be estimated (ZeroDivisionError" in capsys.readouterr().out
    file = scipy.io.loadmat("out/data/train/spde.mat")
    assert len(file["sol"]) == 3 and math.isnan(file["discretization_error"].item())
