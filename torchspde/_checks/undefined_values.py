"""Why paths turned non-finite, if the equation has no value at states that they can reach."""

import torch

from .._operators.state import State
from .._runs.settings import Settings
from .tolerance import inconclusive_if_it_fails
from .trial import Samples, Trial


def _undefined_term(trial: Trial, states: Samples) -> str | None:
    """The name of a term that is NaN at one of these states."""
    t = trial.t_first
    # The diffusion comes first, since a Stratonovich drift holds it too.
    if trial.kicks(t, states, trial.normals(1, trial.run.noise_size)).isnan().any():
        return "diffusion"
    if trial.each(lambda y: trial.equation.F(State(t, y)), states).isnan().any():
        return "drift"
    return None


@torch.no_grad()
def diagnosis(run: Settings) -> str | None:
    """The likely cause of a run's failure and its fix, if a term is undefined near the start."""
    with inconclusive_if_it_fails():
        trial = Trial.of(run)
        nearby = torch.stack([-trial.start - trial.offset, trial.start + 2 * trial.offset])
        if term := _undefined_term(trial, trial.start[None]):
            return (
                f"The {term} is not defined at the initial value, once that is cut to these modes. "
                "Under a root, clip a value that can dip below 0, as in sqrt(max(u, 0))."
            )
        if term := _undefined_term(trial, nearby):
            return (
                f"The {term} is not defined at some values that a path can reach, such as negative "
                "ones under a root or a logarithm. Shorter steps seldom keep noise from going "
                "there, so clip the value, as in sqrt(max(u, 0)). If the solution explodes "
                "instead, use more steps or tamed=True. To keep the other paths, set "
                "on_failure='mask'."
            )
    return None
