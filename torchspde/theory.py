"""Section 4 of the paper: the error bound, and the best way to spend a cost on it.

The error is at most C·(N^−space + K^−noise + M^−time). All exponents are exact fractions, and
hold up to any ε where the regularity parameters are suprema. N and K count per axis.
"""

import math
from fractions import Fraction
from typing import NamedTuple

from ._core import validate
from ._core.errors import InputError
from ._core.isolation import pass_on_interruption
from ._noise.integrals import normals_for
from ._operators.commutativity import TOLERANCE, commutator
from ._operators.spde import SPDE
from ._runs.settings import Resolution, Settings, step_evaluations
from ._schemes.base import Stepper, check_scheme, needs_commuting

__all__ = ["Exponents", "Rates", "effective_order", "optimal_exponents", "rates", "resolution"]


class Rates(NamedTuple):
    """The bound's exponents.

    Attributes:
        space: that of N.
        noise: that of K, or None for finite-dimensional noise.
        time: that of M.
    """

    space: Fraction
    noise: Fraction | None
    time: Fraction


class Exponents(NamedTuple):
    """The sizes as powers of the cost.

    Attributes:
        modes: the power for N.
        noise_modes: the power for K.
        steps: the power for M.
    """

    modes: Fraction
    noise_modes: Fraction
    steps: Fraction


def _commutes(problem: SPDE, scheme: Stepper) -> bool:
    if problem.diffusion.pointwise and problem.fields == 1:
        return True
    run = Settings.check(problem, scheme, 8 if problem.basis_box.dimensions == 1 else 4, None, 1)
    try:
        return commutator(problem, run.modes, run.noise_modes, run.place.setup) <= TOLERANCE
    except (RuntimeError, ValueError, IndexError) as error:
        pass_on_interruption(error)
        # A function of one size or precision cannot be probed here. A solve warns if it must.
        return True


def rates(problem: SPDE, scheme: Stepper) -> Rates:
    """γρ_A, αρ_Q and q = min(2(γ − β), γ, the scheme's order on this noise).

    That order is at least 1 for additive noise. For noise that does not commute it is ½, unless
    the scheme takes iterated integrals, as DFM does.

    Args:
        problem: an equation with a `regularity`.
        scheme: gives the order and the cost of a step.
    """
    check_scheme(scheme, problem)
    if reason := problem.outside_theory():
        raise InputError(
            f"{reason} Give it no regularity, and pass rates=ts.estimate_rates(problem, scheme)."
        )
    may_drop = needs_commuting(scheme) and not problem.diffusion.additive
    dropped = may_drop and not _commutes(problem, scheme)
    return rates_at(problem, 0.5 if dropped else scheme.order_on(problem))


def rates_at(problem: SPDE, order: float) -> Rates:
    if (given := problem.regularity) is None:
        raise InputError(
            "The problem has no regularity. Give it a ts.Regularity, or pass "
            "rates=ts.estimate_rates(problem, scheme)."
        )
    gamma, beta = Fraction(given.gamma), Fraction(given.beta)
    noise = None
    if problem.finite_noise_modes() is None:
        if given.alpha is None or given.rho_q is None:
            raise InputError(
                "The noise has infinitely many modes: give Regularity alpha and rho_q."
            )
        noise = Fraction(given.alpha) * Fraction(given.rho_q)
    time = min(2 * (gamma - beta), gamma, Fraction(order).limit_denominator(100))
    return Rates(gamma * Fraction(given.rho_a), noise, time)


_rates_of = rates


def _growth(problem: SPDE, scheme: Stepper, given: Rates | None) -> tuple[Exponents, Fraction]:
    """N, K, M and the cost as powers of 1/error, with the bound's terms in balance."""
    import sympy

    space, noise, time = given or _rates_of(problem, scheme)
    n, k, m = (1 / Fraction(rate) if rate else Fraction(0) for rate in (space, noise, time))
    # The series of the Lévy areas has about √M terms.
    _, size, series = symbols = sympy.symbols("n k p")
    cost = sum(step_evaluations(problem, scheme, *symbols[:2]))
    terms = sympy.Poly(cost + normals_for(scheme.needs_integrals, size, series), *symbols).monoms()
    axes = problem.basis_box.dimensions
    per_step = max(axes * (a * n + b * k) + c * m / 2 for a, b, c in terms)
    return Exponents(n, k, m), per_step + m


def effective_order(problem: SPDE, scheme: Stepper, rates: Rates | None = None) -> Fraction:
    """The p in error = O(cost^−p), at the best N, K and M. The cost counts the Lévy areas.

    Args:
        problem: an equation with a `regularity`.
        scheme: gives the order and the cost of a step.
        rates: replace the bound's, as those of `ts.estimate_rates` may.
    """
    return 1 / _growth(problem, scheme, rates)[1]


def optimal_exponents(problem: SPDE, scheme: Stepper, rates: Rates | None = None) -> Exponents:
    """The best N, K and M, as powers of the cost.

    Args:
        problem: an equation with a `regularity`.
        scheme: gives the order and the cost of a step.
        rates: replace the bound's, as those of `ts.estimate_rates` may.
    """
    sizes, cost = _growth(problem, scheme, rates)
    return Exponents(*(size / cost for size in sizes))


def _power_rounded_up(base: int, exponent: Fraction) -> int:
    # In floats, 8^(2/3) or 27^(2/3) can land on either side of its integer.
    return math.ceil(base ** float(exponent) * (1 - 1e-12))


def resolution(
    problem: SPDE, scheme: Stepper, modes: int, rates: Rates | None = None
) -> Resolution:
    """The K and M that balance N = `modes`.

    K is rounded up. M is rounded up to a power of two, so that all resolutions share their paths.

    Args:
        problem: an equation with a `regularity`.
        scheme: gives the order and the cost of a step.
        modes: N, for each axis.
        rates: replace the bound's, as those of `ts.estimate_rates` may.
    """
    modes = validate.count("modes", modes)
    space, noise, time = rates or _rates_of(problem, scheme)
    finite = problem.finite_noise_modes()
    if finite is not None:
        noise_modes = finite[0] if len(set(finite)) == 1 else finite
    else:
        noise_modes = _power_rounded_up(modes, space / noise) if noise else modes
    steps = _power_rounded_up(modes, space / time)
    return Resolution(modes, noise_modes, 1 << (steps - 1).bit_length())
