"""N, K and M for a cost budget or a target error."""

import bisect
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _validate, theory
from .._errors import InputError
from .._operators.spde import SPDE
from .._schemes.base import Stepper, check_scheme
from .._solver.settings import step_evaluations
from .._types import Size
from .pilot import Pilot

# Midway, in ratio, between the target and half of it.
_AIM = 0.72
_SIZES = np.unique(np.geomspace(1, 2**16, 129).round().astype(int))
_STEPS = np.unique(np.geomspace(1, 2**32, 513).round().astype(np.int64))


@dataclass(frozen=True)
class Plan:
    """`cost` is per path. `error` is the predicted H-norm error, for a target error only."""

    modes: int
    noise_modes: Size
    steps: int
    cost: int
    error: float | None
    rates: theory.Rates

    @property
    def sizes(self) -> dict[str, Any]:
        """For `ts.solve(problem, scheme, **plan.sizes)`."""
        return {"modes": self.modes, "noise_modes": self.noise_modes, "steps": self.steps}


def estimate_rates(
    problem: SPDE, scheme: Stepper, *, paths: int = 64, seed: int = 0, **options: Any
) -> theory.Rates:
    """The error's rates in N, K and M, from a pilot run. `options` go to the solver."""
    check_scheme(scheme, problem)
    return Pilot(problem, scheme, paths, seed, **options).rates


def _step_cost(problem: SPDE, scheme: Stepper, modes: int, noise_modes: Size) -> int:
    shapes = (_validate.shape("size", n, problem._box.dimensions) for n in (modes, noise_modes))
    return step_evaluations(problem, scheme, *(problem.fields * math.prod(s) for s in shapes)).total


def _for_budget(problem: SPDE, scheme: Stepper, budget: float, rates: theory.Rates) -> Plan:
    def per_step(modes: int) -> tuple[Size, int]:
        noise_modes = theory.resolution(problem, scheme, modes, rates).noise_modes
        return noise_modes, _step_cost(problem, scheme, modes, noise_modes)

    def cost(modes: int) -> float:
        return per_step(modes)[1] * modes ** float(rates.space / rates.time)

    most = 1
    while cost(most) <= budget:
        most *= 2
    if not (modes := bisect.bisect_right(range(1, most + 1), budget, key=cost)):
        raise InputError(f"budget={budget:g} is below one step's cost: give at least {cost(1):g}.")
    noise_modes, each = per_step(modes)
    steps = int(budget // each)
    return Plan(modes, noise_modes, steps, each * steps, None, rates)


def _for_error(pilot: Pilot, target: float, rates: theory.Rates) -> Plan:
    problem, scheme, overlap = pilot.fine.problem, pilot.fine.scheme, pilot.overlap()
    space = zip(_SIZES.tolist(), pilot.space.predict(_SIZES, rates.space), strict=True)
    noise: Any = [(theory.resolution(problem, scheme, 1, rates).noise_modes, 0.0)]
    if pilot.noise is not None and rates.noise is not None:
        noise = list(zip(_SIZES.tolist(), pilot.noise.predict(_SIZES, rates.noise), strict=True))
    # The worst error from each size on, so that a lucky coarse level is not trusted.
    time = np.maximum.accumulate(pilot.time.predict(_STEPS, rates.time)[::-1])[::-1]
    plans = []
    for (modes, in_space), (noise_modes, in_noise) in itertools.product(space, noise):
        left = (_AIM * target / overlap) ** 2 - in_space**2 - in_noise**2
        if left > time[-1] ** 2:
            index = int(np.argmax(time**2 <= left))
            steps, error = int(_STEPS[index]), overlap * math.hypot(in_space, in_noise, time[index])
            cost = steps * _step_cost(problem, scheme, modes, noise_modes)
            plans.append(Plan(modes, noise_modes, steps, cost, error, rates))
    if not plans:
        raise InputError(
            f"error={target:g} is out of reach of {scheme!r} here: ask for a larger one."
        )
    return min(plans, key=lambda found: found.cost)


def plan(
    problem: SPDE,
    scheme: Stepper,
    *,
    budget: float | None = None,
    error: float | None = None,
    paths: int = 64,
    seed: int = 0,
    **options: Any,
) -> Plan:
    """The resolution for a `budget` in evaluations per path, or for a target H-norm `error`.

    A target error, or a problem with no regularity, takes a pilot run of `paths` paths.
    `options` (quadrature, dtype, device, compile) go to that run.
    """
    check_scheme(scheme, problem)
    if (budget is None) == (error is None):
        raise InputError("Give either budget or error, such as budget=1e7 or error=1e-3.")
    known = None if problem.regularity is None else theory.rates(problem, scheme)
    if budget is not None:
        budget = _validate.positive("budget", budget)
        rates = known or estimate_rates(problem, scheme, paths=paths, seed=seed, **options)
        return _for_budget(problem, scheme, budget, rates)
    target = _validate.positive("error", error)
    pilot = Pilot(problem, scheme, paths, seed, **options)
    return _for_error(pilot, target, known or pilot.rates)
