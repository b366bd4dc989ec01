"""Gradients through noise like √u, whose slope is infinite at the bound.

Their mean over all paths is right. But once paths come next to the bound, most of that mean is in
paths so rare that a sample has none, and the sample's mean is far too small.
"""

import torch

from .._core.errors import InputError
from .._core.types import History, Scalar, Vector
from .._runs.bound_run import BoundRun
from .._schemes.bounded_splitting import BoundedSplitting

# The share of the paths that may end within one step's noise of a bound. Up to it, gradients
# of Feller's branching process were within 5% of their closed form.
_MOST_AT_BOUND = 0.15


def guard_gradients(bound: BoundRun, step: int, states: History) -> None:
    """Let a backward pass fail if it is unreliable for the `states`, which end at this `step`."""
    run = bound.run
    if run.problem.bounds is not None and states.requires_grad and not states.is_meta:
        t = run.place(run.time_at(step))
        ends = states[:, -1, : run.size].detach()
        states.register_hook(lambda gradient: _refuse_paths_at_bound(bound, t, ends))


def _refuse_paths_at_bound(bound: BoundRun, t: Scalar, ends: Vector) -> None:
    scheme = bound.scheme
    assert isinstance(scheme, BoundedSplitting)
    with torch.no_grad():
        is_near = scheme._add_noise.can_reach_bound(t, bound.space.values(ends, t))
    share = is_near.any(-1).double().mean().item()
    if share > _MOST_AT_BOUND:
        raise InputError(
            f"Gradients cannot be taken here: {share:.0%} of the paths end at or next to a bound, "
            "where the diffusion has an infinite slope. Very rare paths then carry most of a "
            "gradient's mean, so any sample's is too small. Take a finite difference of two solves "
            "with the same seed."
        )
