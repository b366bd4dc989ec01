"""N, K and M for a cost budget or a target error."""

import bisect
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from .. import theory
from .._core import validate
from .._core.errors import InputError
from .._core.isolation import isolated
from .._core.stored import stored_as
from .._core.types import Size
from .._operators.spde import SPDE
from .._runs.settings import Settings
from .._schemes.base import Stepper, check_scheme
from .estimates import Survey
from .reruns import extent
from .search import cheapest_run, step_cost, survey_for_planning

_FIRST_MODES = {1: 16, 2: 16, 3: 8}
_FIRST_STEPS = 128


@stored_as("Plan")
@dataclass(frozen=True)
class Plan:
    """`cost` is per path. `error` is the estimated H-norm error, for a target error only."""

    modes: int
    noise_modes: Size
    steps: int
    cost: int
    error: float | None
    rates: theory.Rates = field(repr=False)

    @property
    def sizes(self) -> dict[str, Any]:
        """For `ts.solve(problem, scheme, **plan.sizes)`."""
        return {"modes": self.modes, "noise_modes": self.noise_modes, "steps": self.steps}


def _first_survey(
    problem: SPDE, scheme: Stepper, paths: int, seed: int, options: dict[str, Any]
) -> Survey:
    box = problem.basis_box
    modes = int(min(_FIRST_MODES[box.dimensions], box.most_modes))
    run = Settings.check(problem, scheme, modes, None, _FIRST_STEPS, paths, seed, **options)
    return survey_for_planning(run)


def _observed_rates(survey: Survey) -> theory.Rates:
    """The slopes over the two doublings that end at the survey's sizes."""
    run, time, space = survey.run, survey.time, survey.space
    assert time is not None and space is not None
    n, k, m = (
        max(extent(run.modes), 4),
        max(extent(run.noise_modes), 4),
        max(run.steps, 4 * time.stable, 4),
    )
    in_space = (
        space.by_modes.joined(space.by_noise) if run.problem.diffusion.pointwise else space.by_modes
    )
    slopes = in_space.rate(n / 4, n), space.by_noise.rate(k / 4, k), time.curve.rate(m / 4, m)
    rates = theory.Rates(*(Fraction(max(slope, 0.1)).limit_denominator(100) for slope in slopes))
    return rates._replace(noise=None) if run.problem.finite_noise_modes() else rates


@isolated
def estimate_rates(
    problem: SPDE, scheme: Stepper, *, paths: int = 64, seed: int = 0, **options: Any
) -> theory.Rates:
    """The error's rates in N, K and M, as short runs show them.

    Args:
        problem: the equation.
        scheme: how to step it.
        paths: how many the runs take.
        seed: names the noise of those runs.
        **options: `quadrature`, `dtype`, `device` and `compile` for those runs.
    """
    check_scheme(scheme, problem)
    return _observed_rates(_first_survey(problem, scheme, paths, seed, options))


def _for_budget(problem: SPDE, scheme: Stepper, budget: float, rates: theory.Rates) -> Plan:
    limit = problem.basis_box.most_modes

    def noise_for(modes: int) -> Size:
        balanced = theory.resolution(problem, scheme, modes, rates).noise_modes
        return balanced if not isinstance(balanced, int) else int(min(balanced, limit))

    def spent(modes: int, steps: Any) -> Any:
        return steps * step_cost(problem, scheme, modes, noise_for(modes), steps)

    def cost(modes: int) -> float:
        return spent(modes, modes ** float(rates.space / rates.time))

    most = 1
    while most < limit and cost(most) <= budget:
        most = int(min(2 * most, limit))
    if not (modes := bisect.bisect_right(range(1, most + 1), budget, key=cost)):
        raise InputError(f"budget={budget:g} is below one step's cost: give at least {cost(1):g}.")
    # With Lévy areas, a shorter step costs more.
    steps, too_many = 1, int(budget // spent(modes, 1)) + 1
    while (middle := (steps + too_many) // 2) > steps:
        steps, too_many = (middle, too_many) if spent(modes, middle) <= budget else (steps, middle)
    return Plan(modes, noise_for(modes), steps, spent(modes, steps), None, rates)


def _for_error(first: Survey, target: float, known: theory.Rates | None) -> Plan:
    survey = cheapest_run(first, target)
    run = survey.run
    noise_modes = run.noise_modes[0] if len(set(run.noise_modes)) == 1 else run.noise_modes
    error, rates = survey.estimate().total, known or _observed_rates(survey)
    return Plan(run.modes[0], noise_modes, run.steps, run.evaluations.total, error, rates)


@isolated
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
    """The sizes for a budget, or for a target error.

    A target is checked as by `estimate_errors` at the sizes returned, or else refused. The result
    has `sizes`, to pass to `solve`, with their `cost` and estimated `error`.

    Args:
        problem: the equation.
        scheme: how to step it.
        budget: the evaluations to spend on each path.
        error: the root-mean-square H-norm error to reach, in place of a budget.
        paths: how many to take in the short runs that a target needs, or a problem with no
            regularity. More are taken if their errors have heavy tails.
        seed: names the noise of those runs.
        **options: `quadrature`, `dtype`, `device` and `compile` for those runs.
    """
    check_scheme(scheme, problem)
    if (budget is None) == (error is None):
        raise InputError("Give either budget or error, such as budget=1e7 or error=1e-3.")
    covered = problem.regularity is not None and not problem.outside_theory()
    known = theory.rates(problem, scheme) if covered else None
    if budget is not None:
        budget = validate.positive("budget", budget)
        rates = known or estimate_rates(problem, scheme, paths=paths, seed=seed, **options)
        return _for_budget(problem, scheme, budget, rates)
    target = validate.positive("error", error)
    return _for_error(_first_survey(problem, scheme, paths, seed, options), target, known)
