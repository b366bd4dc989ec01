"""Section 4 of the paper: the error bound, and the best way to spend a cost on it.

The error is at most C·(N^−space + K^−noise + M^−time). All exponents are exact fractions, and
hold up to any ε where the regularity parameters are suprema. N and K count per axis.
"""

import math
from fractions import Fraction
from typing import NamedTuple

from ._checks.commutativity import commutes
from ._checks.trial import Trial
from ._core import validate
from ._core.errors import InputError
from ._core.interruptions import suppress_errors
from ._noise.integrals import normals_for
from ._operators.path_values import row_count
from ._operators.spde import SPDE
from ._runs.scheme_choice import default_scheme, scheme_or_default
from ._runs.settings import Resolution, Settings
from ._runs.step_cost import step_evaluations
from ._schemes.base import Stepper, needs_commuting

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
    """False if the noise is seen not to commute. A solve warns where that cannot be tried here."""
    if problem.diffusion.pointwise and problem.fields == 1:
        return True
    axes = problem.domain.mode_axes
    modes = problem.domain.limit_modes((8,) if axes == 1 else (4,) * axes)
    run = Settings.check(problem, scheme, modes=modes, steps=1, paths=row_count(problem))
    # A function may work at one size only.
    with suppress_errors(RuntimeError, ValueError, IndexError):
        return commutes(Trial.of(run))
    return True


def rates(problem: SPDE, scheme: Stepper | None = None) -> Rates:
    """γρ_A, αρ_Q and q = min(2(γ − β), γ, the scheme's order on this noise).

    That order is at least 1 for additive noise. For noise that does not commute it is ½, unless
    the scheme takes iterated integrals, as DFM does.

    Args:
        problem: an equation with a `regularity`.
        scheme: gives the order and the cost of a step. The default is that of `ts.solve`.
    """
    scheme = scheme_or_default(scheme, problem)
    reason = problem.outside_theory()
    if reason:
        raise InputError(
            f"{reason} Give it no regularity, and pass rates=ts.estimate_rates(problem, scheme)."
        )
    may_drop = needs_commuting(scheme) and not problem.diffusion.additive
    dropped = may_drop and not _commutes(problem, scheme)
    return rates_at(problem, 0.5 if dropped else scheme.order_on(problem))


def rates_at(problem: SPDE, order: float) -> Rates:
    """The bound's exponents for a scheme of this order."""
    given = problem.regularity
    if given is None:
        raise InputError(
            "The problem has no regularity. Give it a ts.Regularity, or pass "
            "rates=ts.estimate_rates(problem, scheme)."
        )
    gamma = Fraction(given.gamma)
    beta = Fraction(given.beta)
    noise = None
    if problem.finite_noise_modes() is None:
        if given.alpha is None or given.rho_q is None:
            raise InputError(
                "The noise has infinitely many modes: give Regularity alpha and rho_q."
            )
        noise = Fraction(given.alpha) * Fraction(given.rho_q)
    time = min(2 * (gamma - beta), gamma, Fraction(order).limit_denominator(100))
    return Rates(gamma * Fraction(given.rho_a), noise, time)


# The functions below have an argument of this name.
_rates_of = rates


class _BalancedPowers(NamedTuple):
    """The sizes and the cost as powers of 1/error."""

    sizes: Exponents
    cost: Fraction


def _growth(problem: SPDE, scheme: Stepper | None, given: Rates | None) -> _BalancedPowers:
    """How the sizes and the cost grow, with the bound's terms in balance."""
    import sympy

    scheme = scheme or default_scheme(problem)
    bound = given or _rates_of(problem, scheme)
    sizes = Exponents(*(1 / Fraction(rate) if rate else Fraction(0) for rate in bound))
    n, k, series_terms = sympy.symbols("n k p")
    step_cost = sum(step_evaluations(problem, scheme, n, k))
    step_cost += normals_for(scheme.needs_integrals, k, series_terms)
    axes = problem.domain.mode_axes
    # The series of the Lévy areas has about √M terms.
    powers = [
        axes * (of_n * sizes.modes + of_k * sizes.noise_modes) + of_terms * sizes.steps / 2
        for of_n, of_k, of_terms in sympy.Poly(step_cost, n, k, series_terms).monoms()
    ]
    return _BalancedPowers(sizes, max(powers) + sizes.steps)


def effective_order(
    problem: SPDE, scheme: Stepper | None = None, rates: Rates | None = None
) -> Fraction:
    """The p in error = O(cost^−p), at the best N, K and M. The cost counts the Lévy areas.

    Args:
        problem: an equation with a `regularity`.
        scheme: gives the order and the cost of a step. The default is that of `ts.solve`.
        rates: replace the bound's, as those of `ts.estimate_rates` may.
    """
    return 1 / _growth(problem, scheme, rates).cost


def optimal_exponents(
    problem: SPDE, scheme: Stepper | None = None, rates: Rates | None = None
) -> Exponents:
    """The best N, K and M, as powers of the cost.

    Args:
        problem: an equation with a `regularity`.
        scheme: gives the order and the cost of a step. The default is that of `ts.solve`.
        rates: replace the bound's, as those of `ts.estimate_rates` may.
    """
    sizes, cost = _growth(problem, scheme, rates)
    return Exponents(*(size / cost for size in sizes))


def _power_rounded_up(base: int, exponent: Fraction) -> int:
    # In floats, 8^(2/3) or 27^(2/3) can land on either side of its integer.
    return math.ceil(base ** float(exponent) * (1 - 1e-12))


def power_of_two_from(count: int) -> int:
    """The least power of two that is at least `count`."""
    return 1 << (count - 1).bit_length()


def resolution(
    problem: SPDE,
    scheme: Stepper | None = None,
    modes: int | None = None,
    rates: Rates | None = None,
) -> Resolution:
    """The K and M that balance N = `modes`.

    K is rounded up. M is rounded up to a power of two, so that all resolutions share their paths.

    Args:
        problem: an equation with a `regularity`.
        scheme: gives the order and the cost of a step. The default is that of `ts.solve`.
        modes: N, for each axis. It must be given.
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
    return Resolution(modes, noise_modes, power_of_two_from(steps))
