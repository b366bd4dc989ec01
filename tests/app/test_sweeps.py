"""A sweep's table and figure, and what TensorBoard gets."""

import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import command, refusal, rows
from networks import draw_nothing
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import torchspde as ts
from torchspde._app.tasks import check
from torchspde._display.board import add_time_series, board
from torchspde._studies.fitting import error_and_std, error_margin
from torchspde._studies.sweep import Headline

# u = 1 decays at the rate a, with a noise that is the same at all points.
DECAY = ["problem=equation", "problem.boundary=periodic", "problem.linear=-a*u", "compile=false"]
DECAY += ["problem.initial=1", "problem.noise=scalar", "problem.diffusion=0.1", "modes=1"]
SIMULATE = [*DECAY, "task=simulate", "steps=4", "task.saves=4", "task.estimate_errors=false"]
SIMULATE += ["+task.functionals.mass=u", "paths=64"]
RATE = "problem.parameters.a"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_figures(monkeypatch):
    draw_nothing(monkeypatch)
    monkeypatch.setattr("torchspde._app.outputs.save_figure", lambda *arguments: None)
    monkeypatch.setattr("torchspde._studies.results.Study.figure", lambda *arguments: None)
    monkeypatch.setattr(ts.Sweep, "figure", lambda *arguments: None)


def sweep(*arguments):
    command("--multirun", *arguments, "output_dir=out")
    return ts.load("out")


def trial(run):
    """The hyperparameters and the final metrics of a TensorBoard run."""
    events = EventAccumulator(str(run)).Reload()
    content = events.PluginTagToContent("hparams")
    # With a list of columns in any run, TensorBoard would drop those of the others.
    assert list(content) == [metadata.SESSION_START_INFO_TAG]
    start = metadata.parse_session_start_info_plugin_data(*content.values())
    settings = {key: getattr(v, v.WhichOneof("kind")) for key, v in start.hparams.items()}
    return settings, {tag: events.Scalars(tag)[-1].value for tag in events.Tags()["scalars"]}


def assert_tensorboard_agrees(found, key, run="final"):
    for row in found.rows:
        settings, metrics = trial(Path("out", row.folder, "tensorboard", run))
        assert settings[key] == row.settings[key] and "output_dir" not in settings
        for name, result in row.results.items():
            assert metrics[f"final/{name}"] == pytest.approx(result.value, rel=1e-6)


def test_a_sweep_of_simulations_fails_in_part_and_is_extended(monkeypatch, capsys):
    monkeypatch.setattr("torchspde._app.tasks.simulate._draw", lambda *arguments: None)
    assert "typo" in refusal("-m", *SIMULATE, f"+{RATE}=2,typo,0.5", "output_dir=out")
    failed = ts.load("out").rows[-1]
    assert failed.status.startswith("failed: ") and not failed.results
    said = capsys.readouterr().out
    assert "Sweep of 3 jobs, 1 of them without results" in said and "a=typo: failed" in said

    found = sweep(*SIMULATE, f"+{RATE}=1,2")
    assert found.keys == [RATE]
    assert [row.settings[RATE] for row in found.rows] == [0.5, 1, 2]
    for row in found.rows:
        a = row.settings[RATE]
        variance = 0.01 * (1 - math.exp(-2 * a)) / (2 * a)
        mass = row.results["mean of mass"]
        assert mass.low < math.exp(-a) < mass.high
        assert mass.high - mass.value == pytest.approx(2 * math.sqrt(variance / 64), rel=0.3)
        spread = row.results["grid variance of u"]
        assert spread.low < variance < spread.high
    assert str(mass) in capsys.readouterr().out
    assert_tensorboard_agrees(found, RATE)

    table = rows("out/sweep.csv")
    assert [row["format"] for row in table] == ["1"] * 3
    assert float(table[2]["mean of mass (95% to)"]) == mass.high
    assert Path("out/sweep.png").read_bytes().startswith(b"\x89PNG")
    axes = found.figure().axes[0]
    assert (axes.get_xlabel(), axes.get_xscale()) == (RATE, "log")
    assert axes.lines[0].get_xydata()[-1].tolist() == [2, mass.value]


def test_a_sweep_of_stopped_paths(no_figures):
    stopping = ["task.stop=integral(u) < 0.3", "problem.diffusion=0.001", "steps=64"]
    never, always = (row.results for row in sweep(*SIMULATE, *stopping, f"+{RATE}=0,2").rows)
    # No event in n trials leaves a probability of up to 1 - 0.025^(1/n).
    assert never["share stopped"] == pytest.approx((0, 0, 1 - 0.025 ** (1 / 64)))
    assert always["share stopped"] == pytest.approx((1, 0.025 ** (1 / 64), 1))
    assert "mean stop time" not in never
    assert always["mean stop time"].value == pytest.approx(-math.log(0.3) / 2, abs=1 / 64)


def test_a_sweep_of_studies_has_a_row_for_each_scheme(no_figures):
    study = ["problem=heat_exact", "modes=2", "steps=[2,4]", "paths=8", "compile=false"]
    found = sweep(*study, "task.schemes=[dfmm,exponential_euler]", "seed=0,1")
    assert found.keys == ["seed", "scheme"] and len(found.rows) == 4
    row = found.rows[2]
    own = ts.load(Path("out", row.folder))
    order = own.orders[0]
    assert row.settings["scheme"] == "DFMM()"
    assert row.results["order"] == (order.fitted, order.low, order.high)
    assert row.results["error at last level"].value == own.results[1].error
    assert_tensorboard_agrees(ts.Sweep([row]), "scheme", run="DFMM")


def test_a_sweep_of_expectations(no_figures):
    task = ["task=expectation", "task.functional=u", "task.tolerance=0.02", "steps=2"]
    found = sweep(*DECAY, *task, f"+{RATE}=1,2")
    for row in found.rows:
        result = row.results["expectation"]
        assert result.low < math.exp(-row.settings[RATE]) < result.high < result.low + 0.1
    assert_tensorboard_agrees(found, RATE)


def test_a_sweep_of_plans_whose_folder_reads_a_swept_key(no_figures):
    keys = ["task=plan", "problem=reaction_diffusion", "scheme=dfmm", "task.budget=1e4"]
    command("-m", *keys, "seed=0,1", "output_dir=out${seed}")
    found = ts.load("out0")
    assert [row.settings["seed"] for row in found.rows] == [0, 1]
    plan = ts.plan(ts.problems.reaction_diffusion(), ts.DFMM(), budget=1e4)
    assert found.rows[1].results["planned steps"].value == plan.steps


DATA = [*DECAY, "modes=3", "steps=4", "task.saves=2", "paths=2", f"+{RATE}=1"]


def test_a_sweep_of_datasets(no_figures):
    data = ["task=dataset", "task.formats=[mat]", "task.estimate_errors=false"]
    found = sweep(*DATA, *data, "task.splits.test=0,1")
    assert [row.results["samples"].value for row in found.rows] == [2, 3]
    assert_tensorboard_agrees(found, "task.splits.test")


def test_a_sweep_of_trainings(no_figures):
    Path("own.yaml").write_text("task: {name: train, model: {_target_: networks.normalised}}")
    keys = ["config=own.yaml", "~task.model.n_modes", "~task.model.hidden_channels"]
    keys += ["~task.model.n_layers", "task.splits.valid=2", "task.splits.test=2", "task.epochs=1"]
    found = sweep(*DATA, *keys, "task.learning_rate=0.1,0.01")
    for row in found.rows:
        assert row.results["test error"].value == ts.load(Path("out", row.folder))[0].error
    assert_tensorboard_agrees(found, "task.learning_rate")


def test_the_manuals_sweep_ends_on_its_known_value(no_figures):
    """Its Python reads what its command wrote at full size, so test_docs cannot run it."""
    page = (Path(__file__).parents[2] / "docs" / "how-to" / "sweeps.md").read_text("utf-8")
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", page, re.S))
    Path("noisy_heat.yaml").write_text(blocks["yaml"])
    command(*blocks["sh"].split()[1:], "task.estimate_errors=false", "task.saves=1")
    exec(blocks["py"])


@pytest.mark.parametrize(
    ("typed", "values"),
    [
        ("0,-u^3, min(u,1),'max(u,0)'", ["0", "-u^3", "min(u,1)", "max(u,0)"]),
        ("min(u,1)", ["min(u,1)"]),
        ("sort(2,1)", ["1", "2"]),
    ],
)
def test_formulas_are_swept_as_they_are_typed(monkeypatch, typed, values):
    seen = []
    monkeypatch.setattr(check, "run", lambda config, *_: seen.append(str(config.problem["drift"])))
    found = sweep("task=check", "problem=equation", f"problem.drift={typed}")
    assert seen == values
    assert {str(row.settings["problem.drift"]) for row in found.rows} == set(values)


def test_a_dry_sweep_has_no_table():
    command("-m", *SIMULATE, f"+{RATE}=1,2", "dry_run=true", "output_dir=out")
    assert [path.name for path in Path("out").iterdir()] == ["multirun.yaml"]


def test_a_stored_sweep_over_names_and_numbers(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "stored" / "sweep-1", tmp_path / "old")
    found = ts.load("old")
    assert found.keys == ["problem.parameters.nu", "problem.diffusion"]
    assert "failed" in repr(found) and "0.70 ± 0.16" in found._repr_html_()
    figure = found.figure("diffusion")
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["1", "0.5*u", "foo"]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["nu=0.1", "nu=0.2"]
    with pytest.raises(ts.InputError, match="against"):
        found.figure("seed")


@pytest.mark.parametrize(
    ("result", "text"),
    [
        (Headline.around(0.699, 0.163), "0.70 ± 0.16"),
        (Headline.around(-123.456, 20), "-123 ± 20"),
        (Headline.around(0.02, 83, least=0), "0.02 (0 to 83)"),
        (Headline.around(1.5, math.inf), "1.5 ± inf"),
        (Headline(65536.0), "65536"),
    ],
)
def test_how_a_result_is_printed(result, text):
    assert str(result) == text


@pytest.mark.parametrize("paths", [40, 200])
def test_the_interval_of_a_studys_error_covers_the_true_one(paths):
    samples = np.random.default_rng(0).chisquare(4, (200, paths)) / 4
    found = [error_and_std(squares) for squares in samples]
    covered = [abs(error - 1) < error_margin(std, paths) for error, std in found]
    assert 0.9 <= np.mean(covered) < 1


def test_tensorboard_gets_t(monkeypatch):
    monkeypatch.setattr("torchspde._app.outputs.publish", lambda *arguments: None)
    command(*SIMULATE, f"+{RATE}=1", "task.save_at=[0.25,1]", "output_dir=out")
    curve = EventAccumulator("out/tensorboard").Reload().Scalars("mass/mean (step = t × 1e6)")
    assert [event.step for event in curve][-2:] == [250_000, 1_000_000]
    expected = [math.exp(-event.step / 1e6) for event in curve]
    assert [event.value for event in curve] == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize(("unit", "exponent"), [(1e-12, 15), (1, 6), (1e15, 0)])
def test_the_unit_of_t_suits_any_times(tmp_path, unit, exponent):
    times = unit * np.array([0, 0.25, 3])
    with board(tmp_path) as writer:
        add_time_series(writer, times, {"u": np.ones(3)})
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    steps = [event.step for event in events.Scalars(f"u (step = t × 1e{exponent})")]
    assert steps == pytest.approx(times * 10.0**exponent)
