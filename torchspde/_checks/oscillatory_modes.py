"""Long steps that average the drift away on modes that A makes oscillate fast.

A scheme that holds F still over a step loses a damping, a growth or a shift of frequency on such
modes. The loss stays the same as the steps are halved, until they resolve the oscillation, so
comparing runs hides it. Nothing is lost of a mode that a source holds still.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.types import LinearMap, PerMode, Vector
from .._operators.blocks import Blocks
from .._operators.state import State
from .._schemes.etdrk4 import ETDRK4
from .._schemes.exponential_euler import ExponentialEuler
from .._schemes.exponential_milstein import ExponentialMilstein
from .._schemes.wagner_platen import WagnerPlaten
from .fewer_modes import reduced
from .role import warn
from .scales import ByField
from .stiff_modes import STIFF
from .tolerance import finite_part
from .trial import Samples, Trial

MOST_SHARE = 0.08
_NEGLIGIBLE = 5e-4
# These pass the drift through the φₖ. The others split it from A.
_AVERAGING = (ExponentialEuler, ExponentialMilstein, ETDRK4, WagnerPlaten)
_LEAST_TIMES = 6
_MOST_TIMES = 64
# A round fraction of the run could be a whole number of periods.
_COVERED = 0.9683
# The drift is weakened by this, so that the scheme's errors of higher order in F drop out.
_WEAK = 1e-2
# A squared error counts from this many times the scatter that so few samples give it.
_SIGNIFICANT = 8


class _Motion(NamedTuple):
    """The paths at evenly spaced times, as a `centre` and a fast `oscillation` about it.

    `from_start` is the part of that oscillation which is not from the noise.
    """

    centre: Samples
    oscillation: Samples
    from_start: Samples


def _has_fast_oscillations(trial: Trial) -> bool:
    """Whether a mode that outlasts a step changes its phase by over a radian in it."""
    A = trial.equation.A
    if A.is_diagonal:
        return False
    z = A.eigenvalues * trial.run.h
    return bool(((z.imag.abs() > 1) & (z.real > -0.5)).any())


def _motion(trial: Trial, fast_inverse: LinearMap, count: int) -> _Motion:
    """What A, the source and the noise make of the start, at `count` times."""
    run = trial.run
    A = trial.equation.A

    def drift_at(y: Vector) -> Vector:
        return finite_part(trial.equation.F(State(trial.t_first, y)))

    # The first drift holds the fast modes at a centre. The slow ones follow the source alone.
    held = -fast_inverse(drift_at(trial.start))
    source = drift_at(torch.zeros_like(trial.start))
    slow_source = source - A.apply(fast_inverse(source))

    stride = _COVERED * run.span / count
    integrate = A.combination(stride, {1: stride})
    increments = trial.normals(count, run.noise_size) * stride**0.5
    from_start = trial.start - held
    from_noise = torch.zeros_like(from_start)
    free = []
    without_noise = []
    for kick in trial.kicks(trial.t_first, trial.start, increments):
        from_start = from_start + integrate(A.apply(from_start) + slow_source)
        from_noise = from_noise + kick + integrate(A.apply(from_noise + kick))
        free.append(from_start + from_noise)
        without_noise.append(from_start)

    states = torch.stack(free)
    oscillation = fast_inverse(A.apply(states))
    centre = held + states - oscillation
    return _Motion(centre, oscillation, fast_inverse(A.apply(torch.stack(without_noise))))


def _step_error(trial: Trial, half_step: LinearMap, y: Vector) -> Vector:
    """What the drift adds in a step, less what it does at the step's middle."""
    h = trial.run.h
    scheme = trial.bound.plain_scheme
    weakened = trial.with_drift(lambda state: _WEAK * scheme._drift(state))
    no_noise = y.new_zeros(len(y), trial.run.noise_size)
    with_drift = trial.step(trial.t, y, no_noise, weakened)
    without = trial.step(trial.t, y, no_noise, trial.without_drift)
    true = h * half_step(trial.equation.F(State(trial.t + h / 2, half_step(y))))
    return (with_drift - without) / _WEAK - true


def _rms(samples: Samples) -> PerMode:
    """The root mean square over the times."""
    return samples.double().square().mean(0).sqrt()


def _significant(values: Tensor, scatter: Tensor) -> Tensor:
    """The values, with 0 for those that could be chance."""
    return torch.where(values > _SIGNIFICANT * scatter, values, 0.0)


class _Averaging:
    """The errors that a scheme makes on a trial's fast oscillations, for each path and field."""

    def __init__(self, trial: Trial, count: int) -> None:
        """`count` is the number of times at which to try them."""
        A = trial.equation.A
        assert isinstance(A, Blocks)
        self._trial = trial
        self._fast_inverse = A.pseudo_inverse(STIFF / trial.run.h)
        self._motion = _motion(trial, self._fast_inverse, count)

    def _sum_by_field(self, values: Tensor) -> ByField:
        """The sum over each field's modes, where a complex field counts as one."""
        space = self._trial.space
        fields = space.fields // 2 if space.is_complex else space.fields
        return values.unflatten(-1, (fields, -1)).sum(-1)

    def _norm(self, states: Samples) -> ByField:
        return self._sum_by_field(_rms(states) ** 2).sqrt()

    @functools.cached_property
    def _size(self) -> ByField:
        """The norm of the solution, with the walls' data."""
        trial = self._trial
        states = self._motion.centre + self._motion.oscillation
        if trial.space.boundary is not None:
            states = states + trial.space.project(trial.space.boundary(trial.t))
        return self._norm(states)

    def _odd_part(self, function: LinearMap) -> Samples:
        """What the oscillation adds to a function of the state."""
        centre, oscillation, _ = self._motion
        forth = self._trial.each(function, centre + oscillation)
        back = self._trial.each(function, centre - oscillation)
        return (forth - back) / 2

    def whole_effect(self) -> float:
        """The share of a field by which the drift on the oscillation could move it at most."""
        trial = self._trial
        drift = self._odd_part(lambda y: trial.equation.F(State(trial.t, y)))
        return finite_part(trial.run.span * self._norm(drift) / self._size).max().item()

    def _in_step(self, errors: Samples, oscillation: Samples) -> Samples:
        """Each mode's errors in the frame that turns with it, where only those that add up stay.

        The real part is an error of the amplitude, and the imaginary part one of the phase.
        """
        amplitude = _rms(oscillation)
        # A⁻¹ takes a mode through a quarter of its period, and divides it by its frequency.
        frequency = finite_part(amplitude / _rms(self._fast_inverse(oscillation)))

        def as_complex(y: Samples) -> Samples:
            return torch.complex(y.double(), frequency * self._fast_inverse(y))

        products = as_complex(errors) * as_complex(oscillation).conj() / (2 * amplitude)
        # The phase that noise gives a mode is random anyway.
        known_phase = _rms(self._motion.from_start) / amplitude
        return torch.complex(finite_part(products.real), finite_part(known_phase * products.imag))

    def share(self) -> float:
        """The largest share of a field that the errors add up to."""
        trial = self._trial
        half_step = trial.equation.A.phi(0, trial.run.h / 2)
        # The even part holds a forcing, which such a scheme is right to average.
        errors = self._odd_part(functools.partial(_step_error, trial, half_step))
        after_step = half_step(half_step(self._motion.oscillation))
        totals = trial.run.steps * self._in_step(errors, after_step)

        by_chance = totals.var(0) / len(totals)
        squared = totals.mean(0).abs() ** 2 - by_chance
        # An error may stand out in a single mode, or only in the sum of many.
        of_single_modes = self._sum_by_field(_significant(squared, by_chance))
        scatter = self._sum_by_field(by_chance**2).sqrt()
        of_all_modes = _significant(self._sum_by_field(squared), scatter)
        error = torch.maximum(of_single_modes, of_all_modes).sqrt()
        # The worst that becomes of an oscillation which does not grow is the opposite phase.
        error = torch.minimum(error, 2 * self._norm(self._motion.oscillation))
        return finite_part(error / self._size).max().item()


@torch.no_grad()
def averaged_share(trial: Trial) -> float:
    """How far averaging moves a field over the run, as a share of its mean square.

    That is twice the share of its size. It is to first order in F, and for the worst path.
    """
    if not isinstance(trial.run.scheme, _AVERAGING) or not trial.has_numbers:
        return 0.0
    if not _has_fast_oscillations(trial):
        return 0.0
    trial = reduced(trial)
    if not _has_fast_oscillations(trial):
        return 0.0
    averaging = _Averaging(trial, max(trial.affordable(_MOST_TIMES), _LEAST_TIMES))
    # This takes no step, and mostly settles it.
    if averaging.whole_effect() < _NEGLIGIBLE:
        return 0.0
    return 2 * averaging.share()


def warn_of_averaged_drift(trial: Trial) -> None:
    """Warn if the scheme loses how the drift damps, feeds or turns fast oscillations."""
    run = trial.run
    if averaged_share(trial) > MOST_SHARE:
        warn(
            f"At steps={run.steps}, the linear part turns some modes by over a radian a step, and "
            f"{run.scheme!r} averages away how the drift damps, feeds or turns them. Their size "
            "or phase may be far off, and halving the step hides it. Move linear terms from drift "
            "to linear, or use Strang or far more steps."
        )
