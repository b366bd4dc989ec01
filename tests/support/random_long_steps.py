"""A family of random combinations whose steps may be too long, for `random_combinations`.

One mode of a circle has a linear drift, a proportional noise, or data that switch in time. Its
amplitude then solves a linear equation, whose mean and variance have closed forms.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg

STEPS = 16
POINTS = np.linspace(0, 1, 12)
WAVE = "cos(2*pi*x/L)"


class Circle(NamedTuple):
    """The judged points, in units of L."""

    points: np.ndarray = POINTS


def at_long_steps(case):
    """A drift, a noise or data that change by anything from little to much within a step."""
    decay = case.stiffness * STEPS
    case.parameters["K"] = (
        decay * (case.parameters["L"] / (2 * math.pi)) ** 2 / case.parameters["T"]
    )
    case.axes.append(Circle())
    case.equation.update(length="L", boundary="periodic", linear="K*lap(u)")
    case.sizes.update(modes=5, steps=STEPS)
    kinds = {
        "relaxation": add_relaxation,
        "advection": add_advection,
        "fluctuations": add_fluctuations,
        "driven_field": add_driven_field,
        "proportional": add_proportional_noise,
        "switch": add_switch,
    }
    kinds[case.choose("kind", kinds)](case, decay)


def log_uniform(case, low, high):
    return math.exp(case.rng.uniform(math.log(low), math.log(high)))


def expect_solution(case, values):
    case.truth["u"] = case.parameters["U"] * values
    case.measure = lambda values: {"u": values[:, -1, 0]}


def expect_variance(case, variance, field=0, unit="U"):
    """Drive u by increments whose first two moments over the paths are exact."""
    rng = np.random.default_rng(case.rng.getrandbits(32))
    half = np.linalg.qr(rng.normal(size=(512, STEPS)))[0] * math.sqrt(512)
    increments = np.concatenate([half, -half])[..., None] * math.sqrt(case.parameters["T"] / STEPS)
    if "fields" in case.equation:
        increments = np.stack([increments, np.zeros_like(increments)], axis=2)
    case.equation["noise"] = "scalar"
    case.sizes["increments"] = torch.tensor(increments)
    case.truth["variance"] = variance * (case.parameters[unit] * np.cos(2 * math.pi * POINTS)) ** 2
    case.measure = lambda values: {"variance": values[:, -1, field].var(0)}


def perhaps_add_faint_noise(case):
    """It changes the default scheme, and not the solution."""
    noise = case.choose("noise", ["none", "U", "u"])
    if noise != "none":
        case.equation.update(noise="scalar", diffusion=f"1e-6*{noise}/sqrt(T)")


def add_relaxation(case, decay):
    rate = case.parameters["r"] = STEPS * log_uniform(case, 0.01, 5)
    case.equation.update(drift="r/T*(U - u)", initial=f"U*{WAVE}/2")
    perhaps_add_faint_noise(case)
    wave = math.exp(-decay - rate) * np.cos(2 * math.pi * POINTS) / 2
    expect_solution(case, 1 - math.exp(-rate) + wave)


def add_advection(case, decay):
    angle = case.parameters["r"] = STEPS * log_uniform(case, 0.01, 3)
    case.equation.update(linear="0.01*L^2/T*lap(u)", drift="-r*L/(2*pi*T)*u_x", initial=f"U*{WAVE}")
    perhaps_add_faint_noise(case)
    expect_solution(case, math.exp(-0.04 * math.pi**2) * np.cos(2 * math.pi * POINTS - angle))


def add_fluctuations(case, decay):
    rate = case.parameters["r"] = (STEPS + decay) * log_uniform(case, 0.003, 0.7)
    case.equation.update(drift="-r/T*u", diffusion=f"U/sqrt(T)*{WAVE}")
    total = 2 * (decay + rate)
    expect_variance(case, -math.expm1(-total) / total)


def add_driven_field(case, decay):
    """v gathers u, and forgets it at its own rate."""
    share = case.parameters["r"] = case.rng.choice([0.0, 0.01, 1.0])
    case.equation.update(
        fields=["u", "v"],
        linear={"u": "K*lap(u)", "v": "r*K*lap(v)"},
        drift={"v": "V/(U*T)*u"},
        diffusion={"u": f"U/sqrt(T)*{WAVE}"},
    )
    moments = [  # the rates of change of 1, E u², E uv and E v²
        [0, 0, 0, 0],
        [1, -2 * decay, 0, 0],
        [0, 1, -(1 + share) * decay, 0],
        [0, 0, 2, -2 * share * decay],
    ]
    expect_variance(case, linalg.expm(np.array(moments))[3, 0], field=1, unit="V")


def add_proportional_noise(case, decay):
    growth = case.rng.choice([-1, 1]) * STEPS * log_uniform(case, 0.003, 0.7)
    case.parameters["r"] = growth
    case.equation.update(
        linear="0.01*L^2/T*lap(u) + (r + 0.04*pi^2)/T*u",
        diffusion="0.2*u/sqrt(T)",
        initial=f"U*{WAVE}",
    )
    expect_variance(case, math.exp(2 * growth) * math.expm1(0.04))


def add_switch(case, decay):
    """A source or a noise of the mean is on for a while, which may start and end with steps."""
    start = case.rng.uniform(0, 0.5)
    end = min(start + log_uniform(case, 0.003, 1), 1)
    if case.choose("times", ["any", "whole_steps"]) == "whole_steps":
        start = math.floor(start * STEPS) / STEPS
        end = math.ceil(end * STEPS) / STEPS
    case.parameters.update(a=start, b=end)
    is_on = case.choose("ends", ["(a*T < t < b*T)", "(a*T <= t < b*T)", "(a*T <= t <= b*T)"])
    if case.choose("term", ["drift", "drift", "diffusion"]) == "drift":
        case.equation["drift"] = f"U/T*{is_on}"
        perhaps_add_faint_noise(case)
        expect_solution(case, np.array(end - start))
    else:
        case.equation.update(linear="0*lap(u)", diffusion=f"U/sqrt(T)*{WAVE}*{is_on}")
        expect_variance(case, end - start)
