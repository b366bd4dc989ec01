"""Whether long steps average the drift away on modes that A turns fast.

A scheme that holds F still over a step loses a damping or a growth on such modes. The loss stays
the same as the steps are halved, until they resolve the turning, so comparing runs hides it.
"""

import copy

import numpy as np
import torch

from .._core.errors import warn
from .._core.types import Vector
from .._operators.discretization import Discretization
from .._operators.initial import Initial
from .._operators.state import State
from .._runs.footprint import width
from .._runs.settings import Settings
from .._schemes.base import Stepper, trial_arguments
from .._schemes.etdrk4 import ETDRK4
from .._schemes.exponential_euler import ExponentialEuler
from .._schemes.wagner_platen import WagnerPlaten

# These pass the drift through the φₖ. The others split it from A.
_AVERAGING = (ExponentialEuler, ETDRK4, WagnerPlaten)
_AGES, _MOST_NUMBERS, MOST_SHARE = 16, 2**21, 0.1
# A round fraction of the run could be a whole number of periods.
_STRIDE = 0.9683 / _AGES
# The drift is weakened by this, so that the scheme's errors of higher order in F drop out.
_WEAK = 1e-2


def _free_states(run: Settings, equation: Discretization, start: Vector) -> Vector:
    """One path of A and of B as it is at the start, at evenly spaced times."""
    B, stride, generator = equation.B, _STRIDE * run.span, torch.Generator().manual_seed(0)
    t, propagate, states = run.place(run.t_start), equation.A.phi(0, stride), [start[:1]]
    b = B(t, B.argument(State(t, states[0])))
    for draws in torch.randn(_AGES, 1, 1, run.noise_size, generator=generator, dtype=torch.float64):
        kick = B.project(B.times(b, B.noise(run.place(draws * stride**0.5))[0]))
        states.append(propagate(states[-1] + kick))
    return torch.cat(states[1:])


def _with_drift(scheme: Stepper, factor: float) -> Stepper:
    changed = copy.copy(scheme)
    changed._drift = lambda state: factor * scheme._drift(state)
    return changed


@torch.no_grad()
def _lost_share(run: Settings, equation: Discretization, start: Vector) -> float:
    """How far that moves the mean square over the run, as a share of it and to first order in F."""
    A = equation.A
    if A.is_diagonal or start.is_meta or not isinstance(run.scheme, _AVERAGING):
        return 0.0
    z = A.eigenvalues * run.h
    if not ((z.imag.abs() > 1) & (z.real > -0.5)).any():
        return 0.0
    scheme, halfway = run.scheme.bound_to(equation, run.h), A.phi(0, run.h / 2)
    t, states = run.place(run.time_at(run.steps // 2)), _free_states(run, equation, start)

    def gains(y: Vector) -> Vector:
        """What a step adds to ‖y‖², beyond what the drift at the step's middle does."""
        noise = trial_arguments(scheme, y.new_zeros(len(y), run.noise_size))
        weak, none = (_with_drift(scheme, f).step(State(t, y), *noise) for f in (_WEAK, 0.0))
        true = run.h * halfway(scheme._drift(State(t + run.h / 2, halfway(y))))
        return 2 * (halfway(halfway(y)) * ((weak - none) / _WEAK - true)).sum(-1)

    # Opposite states cancel a forcing, which such a scheme is right to average.
    parts = states.split(max(_MOST_NUMBERS // width(run), 1))
    found = torch.cat([(gains(y) + gains(-y)) / 2 for y in parts])
    shares = run.steps * found / states.square().sum(-1).max()
    share = shares.mean().abs().item()
    return share if share > 3 * shares.std() / _AGES**0.5 else 0.0


def lost_share(run: Settings, initial: Initial | None = None) -> float:
    """The same, from the run's first path."""
    if not run.problem.couples_modes() or not isinstance(run.scheme, _AVERAGING):
        return 0.0
    equation = run.discretization()
    start = (initial or run.problem.initial).bound_to(equation.space, run.seed, run.paths)
    return _lost_share(run, equation, equation.space.encode(run.place(start(np.arange(1)))))


def warn_of_averaged_drift(run: Settings, equation: Discretization, start: Vector) -> None:
    if _lost_share(run, equation, start) > MOST_SHARE:
        warn(
            f"At steps={run.steps}, the linear part turns some modes by over a radian a step, and "
            f"{run.scheme!r} averages away how the drift damps or feeds them. Their size may be "
            "far off, and halving the step hides it. Move linear terms from drift to linear, or "
            "use Strang or far more steps."
        )
