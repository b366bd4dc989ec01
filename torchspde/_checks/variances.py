"""Variances that `exact_variance` gets wrong at long steps.

It gives each mode its variance, but not two modes or two fields their covariance. That shows in
the fields' values where one noise drives several of them, or where A couples them. Additive noise
is judged before the run. Any other is judged at the state in which the run has ended.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch

from .._bases import series
from .._core.phrases import only_if
from .._core.types import Coeffs, Shape, Vector
from .._operators.bound_linear import phi
from .._operators.dense_linear import DenseLinear
from .._operators.state import State
from .._runs.bound_run import BoundRun
from . import scales
from .covariances import Covariances, Matrices
from .fewer_modes import holding
from .held_noise import HeldNoise
from .noise_size import kick_at, noise_vanishes_at_end, of_whole_fields, state_sizes, whole_norms
from .role import is_meant_to_be_coarse, warn
from .scales import ByField
from .stiff_modes import STIFF
from .tolerance import finite_part, inconclusive_if_it_fails
from .trial import ByPath, Trial

_MOST_ERROR = 0.04
# Fluctuations below this share of a field's range hardly show beside it, and may be further off.
_FAINT = 0.01
_MOST_ERROR_IF_FAINT = 0.25
# With a smaller share of the variance, stiff modes cannot cause that error.
_LEAST_STIFF_SHARE = 0.002
# A part of the state that fades or swings within so many steps does not last.
_FEW_STEPS = 4
_MOST_PATHS = 8
# The coefficients that a short run and a long one can afford matrices of, if A is diagonal.
_FEWEST_COEFFICIENTS = 64
_MOST_COEFFICIENTS = 1024


def _may_be_inexact(trial: Trial) -> bool:
    """Whether the scheme has `exact_variance`, in a run in which that is not simply exact."""
    run = trial.run
    scheme = run.scheme
    if not getattr(scheme, "exact_variance", False) or scheme.needs_integrals:
        return False
    if run.problem.diffusion.is_zero or is_meant_to_be_coarse() or not trial.has_numbers:
        return False
    equation = trial.equation
    only_turns = run.problem.fields == 1 and not isinstance(equation.A, DenseLinear)
    if trial.drives_modes_alone and (equation.A.is_diagonal or only_turns):
        return False
    return equation.A.eigenvalues.abs().max().item() * run.h > STIFF


def with_few_paths(trial: Trial, coefficients: Coeffs) -> tuple[Trial, Coeffs]:
    """The trial of the paths that are judged, and their rows of `coefficients`."""
    run = trial.run
    if not run.step_has_rows:
        return Trial(trial.bound), coefficients[:1]
    if run.hidden_rows or trial.paths <= _MOST_PATHS:
        return trial, coefficients
    spread = np.linspace(0, trial.paths - 1, _MOST_PATHS, dtype=int)
    rows = np.union1d(spread, run.extreme_rows())
    return Trial(BoundRun(run.subset(rows))), coefficients[rows]


def with_few_modes(trial: Trial, all_paths: int) -> Trial:
    """The trial with its slowest modes: as many as cost little in matrices, beside the run."""
    run = trial.run
    work = run.steps * all_paths * run.size
    count = np.clip((work / (4 * trial.paths)) ** (1 / 3), _FEWEST_COEFFICIENTS, _MOST_COEFFICIENTS)
    if not trial.equation.A.is_diagonal:
        count /= 2
    if run.step_has_rows:
        # Each mode of the noise then takes steps of its own.
        count = max(count / 2, _FEWEST_COEFFICIENTS / 2)
    # An odd number keeps the sine of a circle's last cosine.
    most = max(3, math.floor((count / run.problem.fields) ** (1 / len(run.modes))) | 1)
    modes = tuple(min(n, most) for n in run.modes)
    pairs = zip(run.noise_modes, run.modes, strict=True)
    noise_modes = tuple(min(k, 2 * most if k > n else most) for k, n in pairs)
    if modes == run.modes and noise_modes == run.noise_modes:
        return trial
    return trial.resized(modes, noise_modes)


def state_in(trial: Trial, coefficients: Coeffs, modes: Shape) -> Vector:
    """The trial's state from the coefficients of another number of `modes`."""
    by_mode = coefficients.unflatten(-1, (-1, *modes))
    return trial.space.encode(series.resize(by_mode, trial.run.modes).flatten(1))


def _stiff_share(trial: Trial, coefficients: Coeffs) -> ByField:
    """About the share of each field's variance that is in stiff modes, or 1 if A couples them."""
    run = trial.run
    A = trial.equation.A
    if not A.is_diagonal:
        return torch.ones(1)
    rates = A.rates.clamp(max=0)
    kick = kick_at(trial, trial.t_last, trial.space.encode(coefficients))
    built_up = kick * phi(2 * rates * run.span).sqrt()
    in_stiff_modes = scales.field_norms(built_up * (rates * run.h < -STIFF), trial.space)
    return finite_part(in_stiff_modes / scales.field_norms(built_up, trial.space)) ** 2


def _rounding(trial: Trial, sizes: ByField) -> ByField:
    """A variance that rounding may give the values of fields of these sizes, in trial steps."""
    each_step = (30 * torch.finfo(sizes.dtype).eps * sizes.double()) ** 2
    return trial.run.steps * each_step / trial.space.domain.volume


def _lasting_part(trial: Trial, y: Vector) -> Vector:
    """The mean of the state over the next few steps, with no noise and a constant drift."""
    A = trial.equation.A
    duration = _FEW_STEPS * trial.run.h
    slope = A.apply(y) + finite_part(trial.equation.F(State(trial.t_last, y)))
    return y + A.combination(duration, {2: duration})(slope)


def _share_of_noise(trial: Trial, part: Vector, y: Vector) -> ByPath:
    """The share of the noise's variance at `y` that there is at `part` too."""
    of_part, of_all = (whole_norms(trial, kick_at(trial, trial.t_last, each)) for each in (part, y))
    return finite_part(of_part / of_all).amax(-1).clamp(max=1) ** 2


def _second_moments(covariance: Matrices, is_complex: bool) -> Matrices:
    """E XX* and E XXᵀ of the fields X, on a new first axis. Real fields have only the one."""
    if not is_complex:
        return covariance[None]
    fields = covariance.shape[-1] // 2
    parts = torch.tensor([[1, 1j]], dtype=torch.complex128, device=covariance.device)
    joined = torch.block_diag(*[parts] * fields)
    one_side = joined @ covariance.to(joined)
    return torch.stack([one_side @ joined.mH, one_side @ joined.mT])


def _error(trial: Trial, of_fields: Covariances, sizes: ByField) -> ByPath:
    """The largest error in the variance of a field or of a sum of fields, beside the largest.

    Each field is measured in its largest standard deviation, so that its unit does not matter.
    """
    true, by_scheme = (_second_moments(each, trial.space.is_complex) for each in of_fields)
    variances = true[0].diagonal(dim1=-2, dim2=-1).real.amax(-2, keepdim=True)
    rounding = _rounding(trial, sizes[..., ::2] if trial.space.is_complex else sizes)
    units = torch.where(variances > rounding[:, None], variances.rsqrt(), 0.0)
    both = torch.stack([by_scheme - true, true]) * units[..., :, None] * units[..., None, :]
    # This norm is the variance of the sum that varies most, if the fields are alike.
    error, largest = both.abs().sum(-1).amax((1, -2, -1))
    return finite_part(error / largest)


def _is_faint(trial: Trial, y: Vector, of_fields: Covariances) -> ByPath:
    """Whether the fluctuations are faint beside how much each field varies over the domain."""
    values = trial.space.values(y, trial.t_last).unflatten(-1, (trial.space.fields, -1))
    ranges = of_whole_fields(trial, values.amax(-1) - values.amin(-1))
    deviations = of_fields.true.diagonal(dim1=-2, dim2=-1).amax(-2).sqrt()
    return (deviations <= _FAINT * ranges).all(-1)


def _driven_parts(trial: Trial, y: Vector) -> Iterator[Coeffs]:
    """The noise at the state `y`, and what a step of A makes of that in the other fields."""
    kick = kick_at(trial, trial.t_last, y)
    yield kick
    yield trial.space.decode(trial.bound.plain_scheme.propagate(trial.space.encode(kick)))


def _over_domain(trial: Trial, held: Coeffs, modes: Shape) -> Covariances:
    """The mean covariances of all modes that the noise drives, at a state with fewer `modes`."""
    driven = holding(trial, _driven_parts(trial, state_in(trial, held, modes)))
    return HeldNoise(driven, state_in(driven, held, modes)).over_domain()


def _largest_error(trial: Trial, coefficients: Coeffs) -> float:
    """That error in the worst path, with B held at the state that has these coefficients."""
    run = trial.run
    trial, coefficients = with_few_paths(trial, coefficients)
    if _stiff_share(trial, coefficients).max() < _LEAST_STIFF_SHARE:
        return 0.0
    small = with_few_modes(trial, len(run.paths))
    error = _error_judged_on(small, trial, coefficients)
    is_dense = isinstance(trial.equation.A, DenseLinear)
    is_affordable = run.size**3 * trial.paths <= _MOST_COEFFICIENTS**3
    if error > _MOST_ERROR and small is not trial and is_dense and is_affordable:
        # With fewer modes a dense A has another gain, so the run's own has the last word.
        return _error_judged_on(trial, trial, coefficients)
    return error


def _error_judged_on(small: Trial, trial: Trial, coefficients: Coeffs) -> float:
    """That error at the points of a `small` form of the trial, and in the trial's own means."""
    run = trial.run
    y = state_in(small, coefficients, run.modes)
    # Noise from a part that swings freely swings with it, as the scheme takes it to.
    held = y if run.problem.diffusion.additive else _lasting_part(small, y)

    sizes = state_sizes(trial, trial.t_last, coefficients)
    at_points = HeldNoise(small, held).at_points()
    errors = _error(trial, at_points, sizes)
    has_small_blocks = not isinstance(trial.equation.A, DenseLinear)
    if small is not trial and run.problem.fields > 1 and has_small_blocks:
        means = _over_domain(trial, small.space.decode(held), small.run.modes)
        errors = torch.maximum(errors, _error(trial, means, sizes))
    if not run.problem.diffusion.additive and errors.max() > _MOST_ERROR:
        errors *= _share_of_noise(small, held, y) * ~noise_vanishes_at_end(trial, coefficients)
        errors[_is_faint(small, y, at_points) & (errors < _MOST_ERROR_IF_FAINT)] = 0.0
    return errors.max().item()


def _judge(trial: Trial, coefficients: Coeffs) -> None:
    run = trial.run
    error = 0.0
    with inconclusive_if_it_fails():
        error = _largest_error(trial, coefficients)
    if error > _MOST_ERROR:
        of_sums = only_if(run.problem.fields > 1, ", of a field or a sum of fields,")
        warn(
            f"At long steps, {run.scheme!r} misses the covariances of modes and fields that share "
            f"a noise or are coupled. With steps={run.steps}, the variance at a point{of_sums} is "
            f"off by up to {error:.0%} of the largest. Use more steps."
        )


def warn_of_inexact_variance(trial: Trial) -> None:
    """Warn if the variances that an additive noise builds up will be off."""
    if trial.run.problem.diffusion.additive and _may_be_inexact(trial):
        _judge(trial, trial.place(torch.zeros(trial.paths, trial.run.size)))


def warn_of_inexact_variance_at_end(trial: Trial, coefficients: Coeffs) -> None:
    """Warn if those of any other noise are off, in the paths that end with these coefficients."""
    if _may_be_inexact(trial):
        _judge(trial, coefficients)
