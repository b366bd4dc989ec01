import json
import math

import numpy as np
import pytest
import yaml
from helpers import command, errors, refusal, rows
from networks import draw_nothing
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchspde as ts
from torchspde._app.config import groups
from torchspde._app.tasks import simulate

SMALL = ["modes=[2,4]", "paths=8", "compile=false"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def events(folder):
    return EventAccumulator(str(folder)).Reload()


def test_a_study_leaves_its_results(tmp_path, capsys):
    command(*SMALL, "output_dir=out", polished=True)
    out = tmp_path / "out"
    table = rows(out / "results.csv")
    assert list(table[0])[:9] == [
        "scheme",
        "modes",
        "noise_modes",
        "steps",
        "paths",
        "error",
        "error_std",
        "cost",
        "seconds",
    ]
    schemes = [
        ts.CDFM(),
        ts.Milstein(derivative="tensor"),
        ts.ExponentialEuler(),
        ts.LinearImplicitEuler(),
    ]
    study = ts.convergence_study(ts.problems.linear_operator(), schemes, modes=[2, 4], paths=8)
    assert [row["scheme"] for row in table[::2]] == [type(scheme).__name__ for scheme in schemes]
    assert errors(out) == pytest.approx([row.error for row in study.results], rel=1e-12)
    assert f"{study.results[1].error:.2e}" in capsys.readouterr().out
    assert (
        yaml.safe_load((out / "config.yaml").read_text())["versions"]["torchspde"] == ts.__version__
    )
    assert sorted(events(out / "tensorboard").Tags()["images"]) == [
        "error_vs_cost",
        "error_vs_seconds",
    ]
    board = events(out / "tensorboard" / "CDFM")
    assert [e.value for e in board.Scalars("by_level/error")] == pytest.approx(errors(out)[:2])
    assert board.PluginTagToContent("hparams")
    command("config=out/config.yaml", "output_dir=again")
    assert errors(tmp_path / "again") == errors(out)


@pytest.mark.filterwarnings("ignore:The reference is too coarse")
@pytest.mark.parametrize("name", ["linear_operator", "mixed_bases", "nonlinear_operator"])
def test_a_slice_of_the_papers_tables(tmp_path, name, monkeypatch):
    draw_nothing(monkeypatch)
    cheaper = ["task.reference.steps=2**12", "task.reference.modes=64"]
    command(f"experiment=paper_{name}", "variant=short", *cheaper, "output_dir=out")
    table = rows(tmp_path / "out" / "published.csv")
    assert len(table) == 12
    for row in table:
        tolerance = 0.3 if row["modes"] == "2" else 0.07
        assert float(row["error"]) == pytest.approx(float(row["published"]), rel=tolerance)


def test_the_true_norm_variant(tmp_path):
    command(
        "experiment=paper_linear_operator",
        "variant=[short,h_norm]",
        "scheme=CDFM",
        "task.reference={scheme:cdfm,steps:1024}",
        "output_dir=out",
    )
    assert errors(tmp_path / "out")[1:] == pytest.approx([5.8e-2, 1.4e-2], rel=0.04)


@pytest.mark.filterwarnings("ignore:The reference is too coarse")
@pytest.mark.parametrize("experiment", groups.options("experiment"))
def test_every_experiment_has_a_dry_run(tmp_path, capsys, experiment):
    if experiment.startswith("train"):
        pytest.importorskip("neuralop")
    command(f"experiment={experiment}", "dry_run=true")
    assert "cost per path" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())


def test_multirun_sweeps_a_parameter(tmp_path, monkeypatch):
    draw_nothing(monkeypatch)
    arguments = [
        "problem=equation",
        "task=simulate",
        "problem.initial=sin(pi*x)",
        "problem.linear=nu*lap",
        "modes=4",
        "steps=2",
        "paths=1",
        "task.estimate_errors=false",
    ]
    command("-m", *arguments, "+problem.parameters.nu=0.1,0.2", "output_dir=sweep")
    found = sorted(
        np.load(path)["coefficients"][0, -1, 0] for path in tmp_path.glob("sweep/*/paths.npz")
    )
    assert found == pytest.approx([math.exp(-nu * math.pi**2) / 2**0.5 for nu in (0.2, 0.1)])


@pytest.mark.unaudited
def test_a_file_replaces_a_built_in_problem_and_amends_an_equation(tmp_path, monkeypatch):
    draw_nothing(monkeypatch)
    seen = []
    monkeypatch.setattr(simulate, "run", lambda config, *rest: seen.append(config.problem))
    (tmp_path / "a.yaml").write_text("experiment: burgers\nproblem: {parameters: {nu: 3}}")
    command("config=a.yaml")
    assert (seen[0]["parameters"]["nu"], seen[0]["boundary"]) == (3, "periodic")
    (tmp_path / "b.yaml").write_text("experiment: quickstart\nproblem: {noise: white}")
    command("config=b.yaml", *SMALL, "output_dir=out")
    assert rows(tmp_path / "out" / "results.csv")[1]["noise_modes"] == "4"


def test_a_scheme_of_your_own_runs_from_a_config(tmp_path):
    (tmp_path / "own_scheme.py").write_text("import torchspde as ts\nclass Mine(ts.CDFM): ...\n")
    command(*SMALL, "task.schemes=[{_target_:own_scheme.Mine},cdfm]", "output_dir=out")
    assert rows(tmp_path / "out" / "results.csv")[0]["scheme"] == "Mine"
    assert errors(tmp_path / "out")[:2] == errors(tmp_path / "out")[2:]


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("paths=0", "paths=0 is not valid: give a whole number of at least 1"),
        ("modes=[2,-4]", "modes=[2, -4] is not valid"),
        ("steps=2.5", "steps=2.5 is not valid"),
        ("pathz=3", "Did you mean 'paths'"),
        ("+pathz=3", "Did you mean 'paths'"),
        ("task.nrom=H", "Did you mean 'task.norm'"),
        ("scheme=cdmf", "Did you mean 'cdfm'"),
        ("experiment=quikstart", "Did you mean 'quickstart'"),
        ("scheme=DFMM", "Use CDFM"),
        ("device=cuda:99", "Use device=cpu"),
        ("checkpoint_seconds=0,5", "decimal comma write 0.5"),
        ("modes=10**9", "Lower modes (now 1000000000)"),
        ("config=absent.yaml", "cannot be read"),
    ],
)
def test_bad_input_gets_a_short_message_and_writes_nothing(tmp_path, argument, message):
    assert message in refusal(argument)
    assert not list(tmp_path.iterdir())


CLEAN = """\
task: simulate
scheme: dfmm
steps: 1024
paths: 1000
problem:
  linear: 0.01*lap
  drift: u - u^3
  diffusion: 0.5
  noise: white
  t_final: 0.5
"""


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        ("# Rößler's équation\n" + CLEAN).encode(),
        ("# Rößler's équation\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("1024", "2**10").replace("1000", "1e3").encode(),
        CLEAN.replace("dfmm", "DFMM")
        .replace("simulate", "Simulate")
        .replace("1000", "01000")
        .encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, monkeypatch, content):
    seen = []

    def record(config, options, job):
        problem = simulate.objects.make_problem(config.problem)
        scheme = simulate.objects.make_scheme(config.scheme)
        seen.append(
            (
                config.steps,
                config.paths,
                ts.solve(problem, scheme, modes=4, steps=4).coefficients.tolist(),
            )
        )

    monkeypatch.setattr(simulate, "run", record)
    for name, data in (("clean.yaml", CLEAN.encode()), ("my file.yml", content)):
        (tmp_path / name).write_bytes(data)
        command(f"config={tmp_path / name}")
    assert seen[0] == seen[1] and seen[0][:2] == (1024, 1000)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("t_final: 0.5", "t_final: 0,5", "decimal comma"),
        ("1000", "1,000", "for thousands 1000"),
        ("dfmm", "dfmmm", "Did you mean 'dfmm'"),
        ("white", "whte", "Did you mean 'white'"),
        ("steps", "stepps", "Did you mean 'steps'"),
        ("paths", "steps", "line 4: steps is given twice"),
        ("  drift", "\tdrift", "line 7"),
    ],
)
def test_mistakes_in_a_file(tmp_path, old, new, message):
    (tmp_path / "a.yaml").write_text(CLEAN.replace(old, new))
    assert message in refusal("config=a.yaml")


def test_simulate_streams_the_statistics_of_all_paths(tmp_path, monkeypatch):
    draw_nothing(monkeypatch)
    monkeypatch.setattr(simulate, "_GROUP_PATHS", 40)
    sizes = {"modes": 6, "steps": 16, "paths": 101}
    arguments = [f"{name}={size}" for name, size in sizes.items()]
    arguments += [
        "task=simulate",
        "problem=reaction_diffusion",
        "task.saves=4",
        "task.estimate_errors=false",
        "+task.functionals.energy=u^2",
    ]
    solution = ts.solve(ts.problems.reaction_diffusion(), ts.DFMM(), save_every=4, **sizes)
    values, energy = solution.values().numpy(), solution.coefficients.square().sum(-1).numpy()
    for _ in range(2):
        command(*arguments, "output_dir=out")
        statistics = np.load(tmp_path / "out" / "statistics.npz")
        np.testing.assert_allclose(statistics["mean"], values.mean(0), atol=1e-13)
        np.testing.assert_allclose(statistics["variance"], values.var(0, ddof=1), atol=1e-13)
    assert json.loads(str(statistics["header"]))["format"] == 1
    np.testing.assert_allclose(
        np.load(tmp_path / "out" / "paths.npz")["values"], values[:4], atol=1e-13
    )
    last = rows(tmp_path / "out" / "functionals.csv")[-1]
    assert float(last["mean"]) == pytest.approx(energy[:, -1].mean())
    assert float(last["mean_margin"]) == pytest.approx(
        1.984 * energy[:, -1].std(ddof=1) / 101**0.5, rel=1e-3
    )


@pytest.mark.parametrize(
    "name",
    ["allen_cahn_2d", "burgers", "cahn_hilliard", "fitzhugh_nagumo", "navier_stokes_2d", "heat_3d"],
)
def test_the_gallery_runs(tmp_path, name):
    command(
        f"experiment={name}",
        "modes=6",
        "steps=4",
        "paths=1",
        "problem.t_final=0.1",
        "noise_modes=4",
        "task.estimate_errors=false",
        "output_dir=out",
        # One for each number of dimensions.
        polished=name in ("fitzhugh_nagumo", "navier_stokes_2d", "heat_3d"),
    )
    assert np.load(tmp_path / "out" / "paths.npz")["values"][0, -1].std() > 0
    images = events(tmp_path / "out" / "tensorboard").Tags()["images"]
    assert "snapshots" in images
    assert any(tag.startswith("animation") for tag in images) == (
        name not in ("burgers", "fitzhugh_nagumo")
    )


@pytest.mark.few_steps
def test_a_functional_of_your_own(tmp_path, monkeypatch):
    draw_nothing(monkeypatch)
    (tmp_path / "own_functional.py").write_text("def first(s): return s.coefficients[..., 0]\n")
    functional = "+task.functionals.first._target_=own_functional.first"
    sizes = ["modes=4", "steps=4", "paths=3", "task.estimate_errors=false"]
    command("task=simulate", functional, *sizes, "output_dir=out")
    first = np.load(tmp_path / "out" / "paths.npz")["coefficients"][:, -1, 0]
    assert float(rows(tmp_path / "out" / "functionals.csv")[-1]["mean"]) == pytest.approx(
        first.mean()
    )


def test_check_and_plan(capsys):
    command("task=plan", "task.budget=6912")
    assert "modes=8 noise_modes=4 steps=64" in capsys.readouterr().out
    assert "fails these checks: trace" in refusal("task=check", "problem=phi41")
