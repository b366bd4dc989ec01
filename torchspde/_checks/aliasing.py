"""Noise modes that look like lower ones on the collocation grid, and add to those."""

import math

from .._bases import series
from .role import warn
from .trial import Trial

_MOST_RATIO = 1.25


def warn_of_aliased_noise(trial: Trial) -> None:
    """Warn if the noise modes past N raise the variance of the first N."""
    run = trial.run
    if not trial.space.collocation or not trial.equation.B.noise_on_grid:
        return
    variances = trial.equation.noise.amplitudes.double().square()
    resolved = series.resize(variances.unflatten(-1, (-1, *run.noise_modes)), run.modes)
    by_path = variances.sum(-1) / resolved.flatten(-1 - len(run.modes)).sum(-1)
    # A path without noise gives 0/0.
    ratio = by_path.nan_to_num(0.0, math.inf).max().item()
    if ratio > _MOST_RATIO:
        warn(
            f"Under collocation, the noise modes past the first {math.prod(run.modes)} fold onto "
            f"those, which get {ratio:.2g} times their variance. Set noise_modes to at most "
            "modes, or use quadrature='galerkin'."
        )
