"""The one rule that chooses a scheme where none is named.

It reads the problem alone, and no size of a run, so that all the runs of a study or an estimate
get the same scheme. Each scheme that it gives takes the increments alone.
"""

import math

from .._operators.energy_balance import EnergyBalance
from .._operators.path_values import row_count
from .._operators.point_drift import PointDrift
from .._operators.spde import SPDE
from .._schemes.base import Stepper, check_scheme
from .._schemes.bounded_splitting import BoundedSplitting
from .._schemes.etdrk4 import ETDRK4
from .._schemes.exponential_euler import ExponentialEuler
from .._schemes.exponential_milstein import ExponentialMilstein
from .._schemes.strang import Strang
from .._schemes.wong_zakai import WongZakai
from .locality import reduces_along_x

# Splitting loses sources and variances once A damps a mode much within one step. These are the most
# that a rate times t_final may be. Waves take many steps for each time of decay.
_MOST_DECAY = 1.0
_MOST_DECAY_OF_WAVES = 20.0


def default_scheme(problem: SPDE) -> Stepper:
    """The scheme that solves `problem` when none is named."""
    scheme = _best_scheme(problem)
    scheme._is_default = True
    return scheme


def scheme_or_default(scheme: object, problem: object) -> Stepper:
    """`scheme` if it is one and can solve `problem`, and the problem's default for None."""
    if scheme is None and isinstance(problem, SPDE):
        scheme = default_scheme(problem)
    return check_scheme(scheme, problem)


def needs_own_scheme(problem: SPDE) -> bool:
    """Whether the usual schemes are wrong for it, so that none may stand in for the run's own."""
    return problem._has_pathwise_products or problem.bounds is not None


def _best_scheme(problem: SPDE) -> Stepper:
    diffusion = problem.diffusion
    if problem.bounds is not None:
        return BoundedSplitting()
    if _needs_splitting(problem):
        return Strang()
    if problem._has_pathwise_products:
        return WongZakai()
    if not diffusion.additive and not _correction_is_wasted(problem):
        return ExponentialMilstein()
    if diffusion.is_zero or problem.couples_modes():
        # Neither noise nor damping hides the drift's error.
        return ETDRK4(exact_variance=True)
    return ExponentialEuler(exact_variance=True)


def _needs_splitting(problem: SPDE) -> bool:
    """Whether Strang has little to lose, and the other schemes would upset a balance of energy.

    They average the drift over a mode's oscillation, and keep what Stratonovich noise conserves
    only to first order.
    """
    diffusion = problem.diffusion
    is_stratonovich = problem.calculus == "stratonovich" and not diffusion.additive
    if problem._memory is not None:
        if diffusion.additive:
            # Such noise is a source, which splitting would lose in the fast modes.
            return False
        is_stratonovich = True
    drifts = problem.listed_parts("drift")
    if not is_stratonovich and not (drifts and problem.couples_modes()):
        return False

    balance = EnergyBalance(problem)
    decay = balance.largest_rate * problem.t_final
    has_waves = decay <= _MOST_DECAY_OF_WAVES and balance.has_lasting_oscillations
    has_delta = any(isinstance(drift, PointDrift) for drift in drifts)
    if has_delta and not (is_stratonovich and has_waves):
        # A delta drives the stiffest modes too, and splitting would lose what it gives them.
        return False
    if has_waves and balance.has_source():
        # A source holds fast modes still, and splitting would spin them out of that balance.
        return False
    if is_stratonovich:
        if has_waves or decay <= _MOST_DECAY:
            return True
        return balance.noise_keeps_norm() and not balance.has_source()
    if not has_waves:
        return False
    if diffusion.additive:
        return balance.drift_damps()
    # To leave Itô's form, Strang needs B′, and for some noises it needs that for each mode.
    if diffusion.python_functions or _correction_is_wasted(problem):
        return False
    # Euler's step for a drift with derivatives is unstable without damping.
    return balance.drift_damps() or not all(drift.is_local() for drift in drifts)


def _correction_is_wasted(problem: SPDE) -> bool:
    """Whether Milstein's correction would cost an evaluation per noise mode, and gain no order.

    That is so where the noise has several modes, and B has derivatives or a mean over x. A
    Stratonovich equation pays that cost anyway, and needs the correction to keep its invariants.
    """
    modes = problem.finite_noise_modes()
    if problem.calculus == "stratonovich" or (modes is not None and math.prod(modes) == 1):
        return False
    return problem.diffusion.differentiates or reduces_along_x(problem, row_count(problem))
