"""Wick powers that subtract more variance than a long step leaves."""

from .._operators.linear_equation import IndependentModes, keeps_variance
from .role import warn
from .trial import ByPath, Trial

_LEAST_SHARE = 0.9


def _shares_kept(trial: Trial) -> ByPath:
    """The share of the linear solution's variance at the end that the scheme keeps."""
    run = trial.run
    t_final = run.problem.t_final
    amplitudes = trial.equation.B.mode_amplitudes
    assert amplitudes is not None
    # Growing modes are few, and the drift decides what becomes of them.
    modes = IndependentModes(trial.equation.A.rates.clamp(max=0), amplitudes.double().square())
    kept = modes.scheme_variance(run.scheme, t_final, round(t_final / run.h))
    return kept.sum(-1) / modes.variance(t_final).sum(-1)


def warn_of_damped_variance(trial: Trial) -> None:
    """Warn if the scheme damps the variance that `wick` takes to be there."""
    run = trial.run
    if not trial.space.free_field.is_used or keeps_variance(run.scheme):
        return
    # A path without noise gives 0/0.
    kept = _shares_kept(trial).nan_to_num(1.0).min().item()
    if kept < _LEAST_SHARE:
        warn(
            f"At steps={run.steps}, {run.scheme!r} damps the fast modes, so the solution may have "
            f"as little as {kept:.0%} of the variance that wick subtracts. Leave the scheme "
            "out, or use ExponentialEuler(exact_variance=True) or more steps."
        )
