"""A family of random combinations with `sunset`, for `random_combinations`.

The increments are 0, so a constant solution grows at a rate that the constant gives.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from sunset_sums import default_sunset, sunset_rates

STEPS = 64


class Edge(NamedTuple):
    """The judged points, in units of L."""

    points: np.ndarray = np.array([0.0, 0.5])


def with_sunset(case):
    """A periodic or closed box, perhaps with a mass, and perhaps with a noise for each path."""
    length, time, unit = (case.parameters[name] for name in "LTU")
    walls = case.choose("walls", ["periodic", "neumann"])
    sides = np.array([case.number(1, 2) for _ in range(3)])
    mass = case.choose("mass", [0, 0.3])
    # Steps that are longer than this leave a constant that is only rounding.
    diffusivity = min(case.stiffness, 1) * STEPS / (2 * math.pi) ** 2
    factors = np.array([1.0, 0.0, 0.8] if case.choose("per_path", ["none", "s"]) == "s" else [1.0])

    periods = sides if walls == "periodic" else 2 * sides
    rates = diffusivity * sunset_rates(1 if walls == "periodic" else 2, periods) + mass
    constant = default_sunset(rates, 1 / STEPS, periods.prod())
    case.parameters.update(
        K=diffusivity * length**2 / time,
        r=0.5 / constant,
        s=torch.tensor(factors)[:, None] if len(factors) > 1 else 1.0,
    )
    case.axes += [Edge()] * 3
    case.equation.update(
        boundary=[walls] * 3,
        length=(sides * length).tolist(),
        linear=f"K*lap - {mass}/T",
        drift="r*sunset/(U^4*T^2)*u",
        diffusion="s*U*sqrt(L^3/T)",
        noise="white",
        initial="U",
    )
    increments = torch.zeros(len(factors), STEPS, 3, 3, 3, dtype=torch.float64)
    case.sizes.update(modes=3, steps=STEPS, increments=increments)
    case.truth["u"] = unit * np.exp(0.5 * factors[:, None] ** 4 - mass)
    case.measure = lambda values: {"u": values[:, -1, 0]}
