"""The gallery's runs reproduce the values that it states."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import command
from scipy.special import jn_zeros

import torchspde as ts
from torchspde._app.config.objects import chosen_scheme

ROOT = Path(__file__).parents[2]


def free_variance(rates, t):
    return np.where(rates > 0, -np.expm1(-2 * rates * t) / (2 * np.maximum(rates, 1e-300)), t)


def model_b():
    k2 = (2 * np.pi * np.arange(1, 33) / 32) ** 2
    return 2 * (0.2 * k2 * free_variance(k2 * (0.5 + k2), 128)).sum()


def wick_constant():
    n = np.arange(-16, 17)
    return 4 * free_variance(4 * np.pi**2 * (n[:, None] ** 2 + n**2), 0.05).sum()


def sunset_counterterm():
    """9g²·2Σⱼ∫Gⱼ²Rⱼ step by step, on a grid that integrates the product exactly."""
    h = 2e-4
    n = np.fft.fftfreq(25, 1 / 25)
    n = np.stack(np.meshgrid(n, n, n[:13], indexing="ij"))
    rates = 4 * np.pi**2 * (n**2).sum(0)
    variances = np.where(rates > 0, 0.5 * (abs(n).max(0) <= 8) / np.maximum(rates, 1), 0)
    total = 0
    for j in range(1, 300):
        G = variances * np.exp(-j * h * rates)
        R = -2 * variances * np.expm1(-h * rates) * np.exp(-(j - 1) * h * rates)
        G, R = np.fft.irfftn([G, R], (25,) * 3, (1, 2, 3), "forward")
        total += 2 * (G**2 * R).mean()
    return 9 * 10**2 * total


def disc():
    squares = np.array([z**2 for n in range(-40, 41) for z in jn_zeros(abs(n), 15)])
    return (np.exp(-squares / 100) * free_variance(squares, 0.5)).sum()


def bump_height_squared():
    """The bump's two coefficients descend a potential V, so their density is exp(−2V/σ²)."""
    r = np.linspace(1, 4, 3001)
    potential = r**2 / 2 - 2 * np.sqrt(r**2 - 0.25) + np.arccos(0.5 / r)
    return np.average(r**2, weights=r * np.exp(-2 * potential / 0.3**2))


def surface_qg():
    squares = np.add.outer(*[np.arange(-3, 4) ** 2] * 2)
    return (0.15**2 / np.sqrt(squares[(squares >= 4) & (squares <= 10)])).sum() / (2 * 0.04)


# Name: the functional, its value, and the error of the run's sizes that is allowed for.
KNOWN = {
    "wave": ("energy", (math.pi / 2) ** 0.5 / 0.12 + 1, 0),
    "schroedinger": ("mass", 2, 1e-4),
    "kdv": ("square", 2 / 3 + 40 * 0.04**2 * 10, 0),
    "kpz": ("height", 0.5 * 16 * 0.25, 0),
    "phi42": ("constant", wick_constant(), 1e-9),
    "phi43": ("counterterm", sunset_counterterm(), 1e-3),
    "dean_kawasaki": ("fluctuation", 33**2 - 1, 0),
    "forced_turbulence": ("loss_ratio", 50, 0),
    # From binomial sampling on 240 islands, in 300 populations over the last quarter of the run.
    "fisher_front": ("speed", 1.592, 0.03),
    "model_b": ("square", model_b(), 0),
    "two_layer_rod": ("heat", (1 + 2 / 1.1) / 4, 0),
    "neural_field": ("square_of_height", bump_height_squared(), 0),
    "surface_qg": ("square", surface_qg(), 0),
    "disc": ("square", disc(), 0),
    "sphere": ("energy", 6 * sum((2 * n + 1) / (2 * n * (n + 1)) for n in (4, 5, 6)), 0),
    "noisy_wall": ("square", (1 / math.tanh(1) - math.exp(-8)) / 2, 0),
}
# These have the same law with fewer steps, or need no more paths.
QUICKER = {"disc": {"steps": 2}, "model_b": {"steps": 2}, "phi42": {"paths": 2}}
QUICKER["phi43"] = {"paths": 2}
QUICKER["dean_kawasaki"] = {"steps": 16}
QUICKER["forced_turbulence"] = {"modes": 21, "steps": 512, "paths": 16}
QUICKER["fisher_front"] = {"modes": 120, "steps": 512, "paths": 64}
QUICKER["sphere"] = {"modes": 10, "steps": 64, "paths": 128}
QUICKER["neural_field"] = {"modes": 3, "steps": 256}
QUICKER["surface_qg"] = {"modes": 9, "steps": 256, "paths": 64}
QUICKER |= {"schroedinger": {"paths": 2}, "kdv": {"steps": 256}}
QUICKER |= {"noisy_wall": {"modes": 8, "steps": 2048}}


@pytest.mark.filterwarnings("error::torchspde.SPDEWarning")
@pytest.mark.parametrize("name", KNOWN)
def test_the_known_value(name):
    keys, run = (
        yaml.safe_load((ROOT / "conf" / kind / f"{name}.yaml").read_text())
        for kind in ("problem", "experiment")
    )
    problem = ts.equation(**{key: value for key, value in keys.items() if key != "defaults"})
    named = [entry.get("override /scheme") for entry in run["defaults"]]
    scheme = next((chosen_scheme(each, problem) for each in named if each), None)
    sizes = {key: run[key] for key in ("modes", "steps", "paths")} | QUICKER.get(name, {})
    functional, value, slack = KNOWN[name]
    formulas = {functional: run["task"]["functionals"][functional]}
    found = ts.simulate(problem, scheme, functionals=formulas, **sizes).functionals[functional]
    assert abs(found.mean[-1] - value) < 1.5 * found.mean_margin[-1] + slack < 0.15 * value
    section = (ROOT / "docs" / "gallery.md").read_text("utf-8").split(f"## `{name}`")[1]
    assert float(re.search(r"\*\*([\d.]+)\*\*", section)[1]) == pytest.approx(value, rel=2e-3)


@pytest.mark.parametrize("name", ["schroedinger", "disc"])
def test_complex_fields_and_meshes_have_their_pictures_and_open_again(name, tmp_path):
    sizes = ["modes=5", "steps=2", "paths=2", "problem.t_final=0.01", "task.estimate_errors=false"]
    command(f"experiment={name}", *sizes, f"output_dir={tmp_path}/out")
    assert (tmp_path / "out" / "figures" / "statistics.png").stat().st_size > 5000
    result = ts.load(tmp_path / "out")
    values = result.solution.values()
    parts = np.stack([values.real, values.imag], 2) if values.is_complex() else values
    assert np.allclose(np.mean(np.asarray(parts), 0), result.mean)
    assert result.to_xarray()["mean"].shape == result.mean.shape
    assert len(result.plot().axes) == len(result.solution.plot().axes)
