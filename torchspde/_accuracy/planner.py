"""N, K and M for a cost budget or a target error."""

import bisect
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, cast

from .. import theory
from .._core import validate
from .._core.errors import InputError
from .._core.isolation import isolated
from .._core.stored import stored_as
from .._core.types import Size
from .._operators.path_values import row_count
from .._operators.spde import SPDE
from .._runs.given_grid import refuse_grid
from .._runs.scheme_choice import scheme_or_default
from .._runs.settings import Settings
from .._schemes.base import Stepper
from .ladder import ErrorBySize
from .reruns import extent
from .search import Measured, cheapest_run, step_cost

_FIRST_MODES_BY_AXES = {1: 16, 2: 16, 3: 8}
_FIRST_STEPS = 128


@stored_as("Plan")
@dataclass(frozen=True)
class Plan:
    """N, K and M, with their `cost` for each path, and for a target their estimated `error`.

    `scheme` names the scheme that they are for.
    """

    modes: int
    noise_modes: Size
    steps: int
    cost: int
    error: float | None
    rates: theory.Rates = field(repr=False)
    scheme: str | None = field(default=None, repr=False, compare=False)

    @property
    def sizes(self) -> dict[str, Size]:
        """For `ts.solve(problem, scheme, **plan.sizes)`."""
        return {"modes": self.modes, "noise_modes": self.noise_modes, "steps": self.steps}


def _first_run(
    problem: SPDE, scheme: Stepper, paths: int, seed: int, options: dict[str, object]
) -> Settings:
    refuse_grid(options.get("grid"))
    domain = problem.domain
    modes = int(min(_FIRST_MODES_BY_AXES[domain.mode_axes], domain.most_modes))
    rows = row_count(problem)
    return Settings.check(
        problem,
        scheme,
        modes=modes,
        steps=_FIRST_STEPS,
        paths=rows if rows > 1 else paths,
        seed=seed,
        **cast(dict[str, Any], options),
    )


def _observed_rates(measured: Measured) -> theory.Rates:
    """The orders over the two doublings that end at the measured sizes."""
    run = measured.run
    time = measured.time
    space = measured.space

    def order(error: ErrorBySize, size: float) -> Fraction:
        size = max(size, 4)
        return Fraction(max(error.order(size / 4, size), 0.1)).limit_denominator(100)

    # N cuts off the noise of a pointwise B too.
    pointwise = run.problem.diffusion.pointwise
    by_modes = space.by_modes.joined(space.by_noise) if pointwise else space.by_modes
    is_finite = run.problem.finite_noise_modes() is not None
    return theory.Rates(
        space=order(by_modes, extent(run.modes)),
        noise=None if is_finite else order(space.by_noise, extent(run.noise_modes)),
        time=order(time.curve, max(run.steps, 4 * time.fewest_stable)),
    )


@isolated
def estimate_rates(
    problem: SPDE,
    scheme: Stepper | None = None,
    *,
    paths: int = 64,
    seed: int = 0,
    **options: object,
) -> theory.Rates:
    """The error's rates in N, K and M, as short runs show them.

    Args:
        problem: the equation.
        scheme: how to step it, by default as in `solve`.
        paths: how many the runs take.
        seed: names the noise of those runs.
        **options: `quadrature`, `dtype`, `device` and `compile` for those runs.
    """
    scheme = scheme_or_default(scheme, problem)
    run = _first_run(problem, scheme, paths, seed, options)
    return _observed_rates(Measured.at(run, len(validate.path_range(paths))))


def _for_budget(problem: SPDE, scheme: Stepper, budget: float, rates: theory.Rates) -> Plan:
    """The most modes that the budget pays for in balance, with all the steps that it has left."""
    most_modes = problem.domain.most_modes

    def noise_for(modes: int) -> Size:
        balanced = theory.resolution(problem, scheme, modes, rates).noise_modes
        return int(min(balanced, most_modes)) if isinstance(balanced, int) else balanced

    def cost_of_step(modes: int, steps: float) -> int:
        # With Lévy areas, a shorter step costs more.
        return step_cost(problem, scheme, modes, noise_for(modes), steps)

    def balanced_cost(modes: int) -> float:
        steps = modes ** float(rates.space / rates.time)
        return steps * cost_of_step(modes, steps)

    modes = _most_within(budget, balanced_cost, most_modes)
    if not modes:
        raise InputError(
            f"budget={budget:g} is below one step's cost: give at least {balanced_cost(1):g}."
        )
    steps = _most_within(budget, lambda steps: steps * cost_of_step(modes, steps))
    cost = steps * cost_of_step(modes, steps)
    return Plan(modes, noise_for(modes), steps, cost, None, rates, repr(scheme))


def _most_within(budget: float, cost: Callable[[int], float], most: float = math.inf) -> int:
    """The largest count up to `most` whose growing `cost` is within the budget, or else 0."""
    most = min(most, sys.maxsize)
    bound = 1
    while bound < most and cost(bound) <= budget:
        bound = int(min(2 * bound, most))
    return bisect.bisect_right(range(1, bound + 1), budget, key=cost)


def _for_error(first: Settings, paths: int, target: float, known: theory.Rates | None) -> Plan:
    measured = cheapest_run(first, paths, target)
    run = measured.run
    return Plan(
        modes=run.modes[0],
        noise_modes=run.noise_modes[0] if len(set(run.noise_modes)) == 1 else run.noise_modes,
        steps=run.steps,
        cost=run.evaluations.total,
        error=measured.estimate.total,
        rates=known or _observed_rates(measured),
        scheme=repr(run.scheme),
    )


@isolated
def plan(
    problem: SPDE,
    scheme: Stepper | None = None,
    *,
    budget: float | None = None,
    error: float | None = None,
    paths: int = 64,
    seed: int = 0,
    **options: object,
) -> Plan:
    """The sizes for a budget, or for a target error.

    A target is checked as by `estimate_errors` at the sizes returned, or else refused. The result
    has `sizes`, to pass to `solve`, with their `cost` and estimated `error`.

    Args:
        problem: the equation.
        scheme: how to step it, by default as in `solve`.
        budget: the evaluations to spend on each path.
        error: the root-mean-square H-norm error to reach, in place of a budget.
        paths: how many to take in the short runs that a target needs, or a problem with no
            regularity. More are taken if their errors have heavy tails.
        seed: names the noise of those runs.
        **options: `quadrature`, `dtype`, `device` and `compile` for those runs.
    """
    scheme = scheme_or_default(scheme, problem)
    if (budget is None) == (error is None):
        raise InputError("Give either budget or error, such as budget=1e7 or error=1e-3.")
    covered = problem.regularity is not None and not problem.outside_theory()
    known = theory.rates(problem, scheme) if covered else None
    if budget is not None:
        budget = validate.positive("budget", budget)
        rates = known or estimate_rates(problem, scheme, paths=paths, seed=seed, **options)
        return _for_budget(problem, scheme, budget, rates)
    target = validate.positive("error", error)
    first = _first_run(problem, scheme, paths, seed, options)
    return _for_error(first, len(validate.path_range(paths)), target, known)
