"""The scheme that the command takes when none is named."""

import pytest
import yaml
from helpers import command

import torchspde as ts

SOURCE = ["task=simulate", "problem=equation", "problem.drift=8", "problem.diffusion=0.01*u"]
SOURCE += ["problem.linear=lap", "problem.noise=scalar", "problem.boundary=dirichlet"]
SOURCE += ["modes=8", "steps=8", "task.estimate_errors=false", "compile=false"]


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    monkeypatch.setattr("torchspde._app.tasks.simulate._draw", lambda *arguments: None)


def simulated(folder, *overrides):
    command(*SOURCE, *overrides, f"output_dir={folder}")
    return ts.load(folder).solution


def test_the_default_takes_over_where_the_first_choice_would_lose_a_source(tmp_path):
    for paths in (2, 3):
        solution = simulated(tmp_path, "problem.t_final=3600", f"paths={paths}")
        assert solution.values([0.5])[:, -1].mean().item() == pytest.approx(1, abs=0.02)
    stored = yaml.safe_load((tmp_path / "config.yaml").read_text())
    assert stored["scheme"] == {"name": "exponential_milstein"}


def test_the_first_choice_stays_elsewhere(tmp_path, capsys):
    simulated(tmp_path, "problem.t_final=0.001", "paths=2")
    assert "DFMM()" in capsys.readouterr().out


@pytest.mark.few_steps
def test_a_folder_goes_on_with_the_first_choice(tmp_path, capsys, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("torchspde._app.config.default_scheme.spoils", lambda run: False)
        simulated(tmp_path, "problem.t_final=3600", "paths=2")
    capsys.readouterr()
    simulated(tmp_path, "problem.t_final=3600", "paths=3")
    printed = capsys.readouterr().out
    assert "DFMM()" in printed and "grows" in printed


CONSERVED = ["problem.diffusion='dx(dW)'", "problem.noise=white", "problem.boundary=neumann"]


def test_conserved_white_noise_gets_the_modes_that_it_needs(tmp_path):
    for paths in (2, 3):
        simulated(tmp_path, *CONSERVED, f"paths={paths}")
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["noise_modes"] == 16


@pytest.mark.filterwarnings("ignore:.* the last modes lack")
def test_a_folder_goes_on_with_its_noise_modes(tmp_path, capsys, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("torchspde._app.launch.settled_noise_modes", lambda config, task: None)
        simulated(tmp_path, *CONSERVED, "paths=2")
    simulated(tmp_path, *CONSERVED, "paths=3")
    assert "grows" in capsys.readouterr().out
