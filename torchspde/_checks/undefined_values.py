"""Why paths turned non-finite, if the equation has no value at states that they can reach."""

import torch

from .._operators.state import State
from .._runs.settings import Settings
from .tolerance import inconclusive_if_it_fails
from .trial import Samples, Trial

_GIVE_BOUNDS = "give the problem bounds, such as bounds=[0, None] or [0, 1], and name no scheme"
_FEWER_MODES = (
    "use fewer modes, whose cells hold more particles, or where few are left clip the value, as in "
    "sqrt(max(u, 0))"
)


def _undefined_term(trial: Trial, states: Samples) -> str | None:
    """The name of a term that is NaN at one of these states."""
    t = trial.t_first
    # The diffusion comes first, since a Stratonovich drift holds it too.
    if trial.kicks(t, states, trial.normals(1, trial.run.noise_size)).isnan().any():
        return "diffusion"
    if trial.each(lambda y: trial.equation.F(State(t, y)), states).isnan().any():
        return "drift"
    return None


def _within_bounds(trial: Trial) -> str:
    """The likely cause for a problem with bounds, whose paths can reach all values inside them."""
    bounds = trial.run.problem.bounds
    assert bounds is not None
    reach = 2 * trial.magnitude(trial.start)
    states = bounds.clipped(torch.stack([trial.start, -reach, reach]))
    if term := _undefined_term(trial, states):
        return (
            f"The {term} is not defined at some values inside the bounds or on them. Narrow the "
            "bounds to where it is, and bound every field that stands under a root."
        )
    return "Use more steps, and check that the equation's functions are finite on the bounds too."


@torch.no_grad()
def diagnosis(run: Settings) -> str | None:
    """The likely cause of a run's failure and its fix, if a term is undefined near the start."""
    with inconclusive_if_it_fails():
        trial = Trial.of(run)
        if run.problem.bounds is not None:
            return _within_bounds(trial)
        # Conserved noise cannot have bounds.
        is_conserved = any(term.outer for term in run.problem.diffusion._terms())
        fix = _FEWER_MODES if is_conserved else _GIVE_BOUNDS
        nearby = torch.stack([-trial.start - trial.offset, trial.start + 2 * trial.offset])
        if term := _undefined_term(trial, trial.start[None]):
            return (
                f"The {term} is not defined at the initial value, once that is cut to these modes. "
                f"If a value under a root can dip below 0, {fix}."
            )
        if term := _undefined_term(trial, nearby):
            return (
                f"The {term} is not defined at some values that a path can reach, such as negative "
                "ones under a root or a logarithm. Shorter steps seldom keep noise from going "
                f"there, so {fix}. If the solution explodes instead, use more steps or "
                "tamed=True. To keep the other paths, set on_failure='mask'."
            )
    return None
