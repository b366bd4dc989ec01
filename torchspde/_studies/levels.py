"""The resolutions of a study, and the order that theory expects of them."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from .. import theory
from .._accuracy import time_error
from .._core import validate
from .._core.errors import InputError
from .._operators.spde import SPDE
from .._runs.settings import Resolution, Settings
from .._schemes.base import Stepper

SIZES = ("modes", "noise_modes", "steps")


def _nominal_rates(problem: SPDE, scheme: Stepper) -> theory.Rates:
    """Levels follow the scheme's own order whatever the noise, as those of stored studies do."""
    return theory.rates_at(problem, scheme.order)


def resolutions(
    problem: SPDE, scheme: Stepper, modes: Any, noise_modes: Any, steps: Any
) -> list[Resolution]:
    """A list gives a value per level, a number holds for all, and None follows `modes`."""
    columns = [list(v) if validate.is_list(v) else [v] for v in (modes, noise_modes, steps)]
    count = max(map(len, columns))
    for name, column in zip(SIZES, columns, strict=True):
        if len(column) not in (1, count) or not column:
            raise InputError(
                f"{name} lists {len(column)} levels: give one value, or {max(count, 2)} like the "
                "longest of modes, noise_modes and steps."
            )
    levels = []
    for n, k, m in zip(*(column * (count // len(column)) for column in columns), strict=True):
        largest = max(validate.shape("modes", n, problem.basis_box.dimensions))
        if problem.regularity is not None:
            rates = _nominal_rates(problem, scheme)
            _, balanced_k, balanced_m = theory.resolution(problem, scheme, largest, rates)
        else:
            balanced_k = problem.finite_noise_modes() or n
            balanced_m = 1 << (largest**2 - 1).bit_length()
        levels.append(Resolution(n, balanced_k if k is None else k, balanced_m if m is None else m))
    return levels


def extent(run: Settings, name: str) -> float:
    """One number for a size: the geometric mean over the axes for modes."""
    if name == "cost":
        return run.evaluations.total
    size = getattr(run, name)
    return size if name == "steps" else math.prod(size) ** (1 / len(size))


def refined(runs: Sequence[Settings]) -> list[str]:
    return [name for name in SIZES if len({getattr(run, name) for run in runs}) > 1]


def abscissa(runs: Sequence[Settings]) -> str:
    """What the order is fitted against."""
    varying = refined(runs)
    return varying[0] if len(varying) == 1 or (varying and "steps" not in varying) else "cost"


def expected_order(runs: Sequence[Settings], balanced: bool) -> float:
    """The order that theory gives these levels, or NaN where it has no single one.

    When N or K is refined, it is the slope of the bound's slowest term, and needs the regularity.
    """
    problem, scheme, varying = runs[0].problem, runs[0].scheme, refined(runs)
    if problem.outside_theory():
        return math.nan
    if varying == ["steps"]:
        return time_error.expected_order(runs[0], sorted({run.steps for run in runs}))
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
    falls = [float(rate) * growth(name) for name in varying if (rate := rates[name])]
    along = growth(abscissa(runs))
    return min(falls, key=abs) / along if falls and along else math.nan
