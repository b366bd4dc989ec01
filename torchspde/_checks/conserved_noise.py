"""White noise under a derivative, whose first N modes do not drive all N of the solution's."""

from .._bases.intervals import Neumann, Periodic
from .._core.phrases import only_if
from .._runs.options import modes_for_conserved_noise
from .role import is_meant_to_be_coarse, warn
from .trial import Trial

# At a wall that fixes the value, collocation takes up to 2/(N + 1) of each mode's variance.
_MODES_FOR_COLLOCATION = 50


def _lacks_variance(trial: Trial, axis: int) -> bool:
    """Whether that is so along an axis that has a derivative of the noise, and K = N."""
    basis = trial.run.problem.domain.bases[axis]
    if not trial.space.collocation or isinstance(basis, Periodic):
        return True
    # Between walls, aliasing makes up for the missing modes.
    return not isinstance(basis, Neumann) and trial.run.modes[axis] < _MODES_FOR_COLLOCATION


def warn_of_too_few_noise_modes(trial: Trial) -> None:
    """Warn if K is N, as it is with a named scheme, where conserved white noise needs more."""
    run = trial.run
    if run.noise_modes != run.modes or not run.problem.diffusion.differentiates:
        return
    needed = modes_for_conserved_noise(run.modes, run.problem)
    if needed is None or is_meant_to_be_coarse():
        return
    short_axes = [axis for axis, count in enumerate(run.modes) if needed[axis] > count]
    if any(_lacks_variance(trial, axis) for axis in short_axes):
        warn(
            "A derivative takes the cosines of white noise to sines, so with as many noise modes "
            "as modes, the last modes lack a part of their variance. Set "
            f"noise_modes={needed[0] if len(needed) == 1 else list(needed)}"
            + only_if(trial.space.collocation, " and quadrature='galerkin'")
            + "."
        )
