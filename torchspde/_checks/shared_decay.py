"""A drift that takes back a part of the linear part's decay, or adds to it, in the stiff modes.

`exact_variance` gives a mode the noise that A alone would leave of a step. If the drift is r·A in
a stiff mode, as when a mobility is split, that mode settles at 1/(1 − r) of its true variance.
Fast modes hold too little of a field's variance to show that, but its spectrum and its slopes do.
"""

import math

import torch

from .._core.types import Coeffs, PerMode
from .._operators.bound_linear import phi
from .._operators.state import State
from .._schemes.exponential_euler import ExponentialEuler
from .._schemes.exponential_milstein import ExponentialMilstein
from . import scales
from .fast_drift import most_variance_error
from .noise_size import kick_at, noise_vanishes_at_end, state_sizes
from .stiff_modes import STIFF
from .tolerance import finite_part
from .trial import Trial

# With fewer modes, the check of the whole variance sees the same.
_LEAST_MODES = 4
# The steps of a path that afford one more evaluation of the drift.
_STEPS_PER_EVALUATION = 10


def _sum_in_field(trial: Trial, values: Coeffs) -> Coeffs:
    """The sum over each field's modes, in the place of each of them."""
    by_field = values.unflatten(-1, (trial.space.fields, -1))
    return by_field.sum(-1, keepdim=True).expand_as(by_field).flatten(-2)


def _drift_over_decay(trial: Trial, ends: Coeffs, z: PerMode) -> Coeffs:
    """r for each field: how the drift answers a change of the stiff modes, beside how A does."""
    space = trial.space
    signs = torch.where(z < -STIFF, trial.normals(1, trial.run.size)[0].sign(), 0.0)
    pattern = signs / _sum_in_field(trial, signs**2).clamp(min=1).sqrt()
    small = torch.finfo(ends.dtype).eps ** (1 / 3)
    sizes = small * state_sizes(trial, trial.t_last, ends)
    change = space.decode(scales.with_sizes(pattern, sizes, space))

    def drift(coefficients: Coeffs) -> Coeffs:
        return space.decode(trial.equation.F(State(trial.t_last, space.encode(coefficients))))

    unchanged = drift(ends)
    by_drift = torch.zeros_like(ends)
    for in_field in torch.eye(space.fields).to(ends).repeat_interleave(math.prod(space.modes), 1):
        by_drift += in_field * (drift(ends + in_field * change) - unchanged)
    by_decay = _sum_in_field(trial, signs * z * change)
    return finite_part(trial.run.h * _sum_in_field(trial, signs * by_drift) / by_decay)


def _kept_shares(z: PerMode, r: Coeffs, steps: int) -> Coeffs:
    """The scheme's variance over the true one, in modes with λh = z and the drift r·λ."""
    left = 1 + (1 + r) * z.expm1()
    log_left = left.abs().clamp(min=1e-30).log()
    by_scheme = phi(2 * z) * phi(2 * steps * log_left) / phi(2 * log_left)
    return by_scheme / phi(2 * steps * (1 + r) * z)


def spectrum_error(trial: Trial, ends: Coeffs) -> float | None:
    """The largest share by which a mode's variance is off, if the modes with noise mostly are."""
    run = trial.run
    scheme = run.scheme
    A = trial.equation.A
    is_eulers = isinstance(scheme, ExponentialEuler | ExponentialMilstein) and scheme.exact_variance
    if not is_eulers or scheme.tamed or scheme.needs_integrals or not A.is_diagonal:
        return None
    has_white_noise = not run.problem.diffusion.is_zero and run.problem._memory is None
    if not has_white_noise or not trial.drift_reads_solution:
        return None
    z = trial.place(A.rates.detach().clamp(max=0)) * run.h
    is_affordable = run.steps * len(run.paths) >= _STEPS_PER_EVALUATION * (trial.space.fields + 1)
    if not is_affordable or (z < -STIFF).sum(-1).max() < _LEAST_MODES:
        return None

    r = _drift_over_decay(trial, ends, z)
    # Past these limits the equation or the scheme is unstable, which other checks tell.
    errors = torch.where(r.abs() < 1, finite_part(_kept_shares(z, r, run.steps) - 1).abs(), 0.0)
    most = most_variance_error(run)
    if errors.max() <= most:
        return None
    weights = kick_at(trial, trial.t_last, trial.space.encode(ends)) ** 2
    means = finite_part(_sum_in_field(trial, weights * errors) / _sum_in_field(trial, weights))
    if means.max() <= most or noise_vanishes_at_end(trial, ends).all():
        return None
    return errors[means > most].max().item()
