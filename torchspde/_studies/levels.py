"""The resolutions of a study, and the order that theory expects of them."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import cast

from .. import theory
from .._accuracy import reruns
from .._accuracy.time_order import expected_order as expected_order_in_time
from .._core import validate
from .._core.errors import InputError
from .._core.types import Size
from .._operators.spde import SPDE
from .._runs.settings import Resolution, Settings
from .._schemes.base import Stepper

SIZES = ("modes", "noise_modes", "steps")


def _nominal_rates(problem: SPDE, scheme: Stepper) -> theory.Rates:
    """Levels follow the scheme's own order whatever the noise, as those of stored studies do."""
    return theory.rates_at(problem, scheme.order)


def _balanced(problem: SPDE, scheme: Stepper, modes: Size) -> Resolution:
    """The K and M that follow this N."""
    largest = max(validate.shape("modes", modes, problem.domain.mode_axes))
    if problem.regularity is not None:
        return theory.resolution(problem, scheme, largest, _nominal_rates(problem, scheme))
    steps = theory.power_of_two_from(largest**2)
    return Resolution(modes, problem.finite_noise_modes() or modes, steps)


def resolutions(
    problem: SPDE, scheme: Stepper, modes: object, noise_modes: object, steps: object
) -> list[Resolution]:
    """Each level's sizes. A list has one for each, a number holds for all, and None follows N."""
    columns = [_listed(given) for given in (modes, noise_modes, steps)]
    count = max(map(len, columns))
    for name, column in zip(SIZES, columns, strict=True):
        if len(column) not in (1, count) or not column:
            raise InputError(
                f"{name} lists {len(column)} levels: give one value, or {max(count, 2)} like the "
                "longest of modes, noise_modes and steps."
            )
    columns = [column * count if len(column) == 1 else column for column in columns]
    levels = []
    for n, k, m in zip(*columns, strict=True):
        balanced = _balanced(problem, scheme, n)
        k = balanced.noise_modes if k is None else k
        m = balanced.steps if m is None else m
        levels.append(Resolution(n, k, m))
    return levels


def _listed(given: object) -> list:
    """The entries of a list, or else the value alone. `Settings.check` looks at them later."""
    return list(cast(Iterable[object], given)) if validate.is_list(given) else [given]


def extent(run: Settings, name: str) -> float:
    """One number for a size, or for the "cost": the geometric mean over the axes for modes."""
    if name == "cost":
        return run.evaluations.total
    return run.steps if name == "steps" else reruns.extent(getattr(run, name))


def refined(runs: Sequence[Settings]) -> list[str]:
    """The names of the sizes in which these runs differ."""
    return [name for name in SIZES if len({getattr(run, name) for run in runs}) > 1]


def abscissa(runs: Sequence[Settings]) -> str:
    """What the order is fitted against."""
    varying = refined(runs)
    if not varying or (len(varying) > 1 and "steps" in varying):
        return "cost"
    return varying[0]


def time_order(run: Settings, weak: bool) -> float:
    """The scheme's order. The mean of a functional has order 1 even where the paths have ½."""
    order = run.scheme.order_on(run.problem)
    return max(order, 1.0) if weak else order


def expected_order(runs: Sequence[Settings], balanced: bool) -> float:
    """The order that theory gives these levels, or NaN where it has no single one.

    When N or K is refined, it is the slope of the bound's slowest term, and needs the regularity.
    """
    problem = runs[0].problem
    scheme = runs[0].scheme
    varying = refined(runs)
    if problem.outside_theory():
        return math.nan
    if varying == ["steps"]:
        return expected_order_in_time(runs[0], sorted({run.steps for run in runs}))
    if problem.regularity is None or not varying:
        return math.nan
    if balanced:
        # Steps beyond the balance gain nothing, and too few leave the error in time the slowest.
        nominal = _nominal_rates(problem, scheme)
        share = min(theory.rates(problem, scheme).time / nominal.time, Fraction(1))
        return float(share * theory.effective_order(problem, scheme, nominal))

    def growth(name: str) -> float:
        return math.log(extent(runs[-1], name) / extent(runs[0], name))

    rates = dict(zip(SIZES, theory.rates(problem, scheme), strict=True))
    falls = [float(rate) * growth(name) for name, rate in rates.items() if rate and name in varying]
    along = growth(abscissa(runs))
    return min(falls, key=abs) / along if falls and along else math.nan
