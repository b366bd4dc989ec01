"""The command warns where its first choice of a scheme loses a tenth of a variance."""

import math
import re

import pytest
from helpers import command

import torchspde as ts
from torchspde._app.config.objects import chosen_scheme
from torchspde._checks.slight_losses import loses_slightly
from torchspde._runs.settings import Settings

NOISE = "0.1*sqrt(1 + u^2)"
RING = {"boundary": "periodic", "length": 10, "noise": "white", "t_final": 5}
WAVE = {"fields": ["u", "v"], "linear": {"u": "v", "v": "lap(u) - v"}, "noise": "white"}


@pytest.mark.filterwarnings("always:The command's usual scheme")
def test_the_command_names_the_scheme_that_keeps_the_variance(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("torchspde._app.tasks.simulate._draw", lambda *arguments: None)
    keys = RING | {"linear": "lap - 1", "diffusion": NOISE}
    problem = [f"problem.{key}='{value}'" for key, value in keys.items()]
    sizes = ["modes=33", "dt=0.1", "paths=500", "task.saves=1", "compile=false"]
    task = ["task=simulate", "task.estimate_errors=false", "problem=equation"]
    command(*task, *problem, *sizes, "paths=2", f"output_dir={tmp_path / 'usual'}")
    advice = "DFMM.* loses over 10% .* scheme=exponential_milstein"
    assert re.search(advice, capsys.readouterr().err)
    command(
        *task, *problem, *sizes, "scheme=exponential_milstein", f"output_dir={tmp_path / 'named'}"
    )
    ends = ts.load(tmp_path / "named").solution.coefficients[:, -1]
    exact = sum(0.005 / (1 + (0.2 * math.pi * n) ** 2) for n in range(-16, 17))
    assert ends.square().sum(-1).mean().item() == pytest.approx(exact, rel=0.08)


def loses(keys, steps, modes=9):
    problem = ts.equation(**keys)
    scheme = chosen_scheme(None, problem)
    return loses_slightly(Settings.check(problem, scheme, modes=modes, steps=steps))


@pytest.mark.parametrize(
    ("keys", "too_few", "enough"),
    [
        # The variance is short by |λ|h, and the steady state by half of that.
        ({"boundary": "neumann", "linear": "-5*u", "diffusion": NOISE, "noise": "scalar"}, 25, 100),
        ({"drift": 8, "diffusion": "0.01*u", "noise": "scalar"}, 32, 256),
        (RING | {"linear": "lap(u) - u - u_x", "diffusion": NOISE}, 10, 100),
        (RING | {"diffusion": "0.01*dx(sqrt(u)*dW)", "initial": 1}, 100, 2000),
    ],
)
def test_a_loss_in_slow_modes_counts(keys, too_few, enough):
    assert loses(keys, too_few)
    assert not loses(keys, enough)


def test_noise_that_decays_with_the_solution_is_not_lost():
    assert not loses({"diffusion": "0.3*u", "noise": "scalar", "initial": "x*(1 - x)"}, 8)


def test_a_wave_loses_nothing_by_turning():
    assert not loses(WAVE | {"diffusion": {"v": NOISE}}, 16)
