"""What every rung of a ladder loses alike, so that no change between rungs can show it.

A scheme may damp a source or a variance away at every step that a ladder can afford. So its finest
rung is held against a scheme that loses neither. That one may be far less accurate on each path,
so only their means and their spreads are compared, which bound the error from below.
"""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._checks import oscillatory_modes
from .._checks.trial import Trial
from .._core.interruptions import suppress_errors
from .._operators.bound_linear import phi
from .._operators.linear_equation import keeps_variance
from .._runs.scheme_choice import needs_own_scheme
from .._runs.settings import Settings
from .._schemes.exponential_euler import ExponentialEuler
from .ladder import Change
from .norms import Final
from .reruns import UNFIT
from .step_ladder import StepLadder

ByMode = Annotated[Tensor, "size"]

# A smaller share casts no doubt on an error estimate.
NOTABLE_SHARE = oscillatory_modes.MOST_SHARE
# From this share on, averaging keeps the scheme without losses from being a witness.
_MOST_AVERAGED = 1e-3


@torch.no_grad()
def averaged_share(run: Settings) -> float:
    """The share of the mean square that is lost where a step averages oscillations away.

    The scheme that a ladder is held against does that too, so it is found from the equation.
    """
    return oscillatory_modes.averaged_share(Trial.of(run))


def may_lose(run: Settings) -> bool:
    """Whether the run's scheme can lose what Euler's with the exact variance keeps."""
    if needs_own_scheme(run.problem):
        return False
    return run.scheme.tamed or not keeps_variance(run.scheme)


def undamped_averages(run: Settings) -> bool:
    """Whether that scheme is itself off at these sizes, so that the run's scheme may be right."""
    return averaged_share(replace(run, scheme=ExponentialEuler())) > _MOST_AVERAGED


def mean_is_lost(gap: Change, own: Change) -> bool:
    """Whether a `gap` to the undamped scheme is more than chance and its `own` last change."""
    chance = gap.mean_error if len(gap.values) > 1 else 0.0
    own_chance = own.mean_error if len(own.values) > 1 else 0.0
    return gap.mean > 3 * chance + 3 * max(own.mean - own_chance, 0.0)


def _lost_spread(top: Final, coarse: Final, fine: Final, is_stiff: ByMode) -> ByMode:
    """The standard deviation that `top` lacks in the stiff modes, if two undamped runs agree."""
    if len(top) < 2:
        return torch.zeros_like(is_stiff, dtype=top.dtype)
    kept, by_coarse, by_fine = (each.flatten(1).std(0) * is_stiff for each in (top, coarse, fine))
    smaller, larger = sorted([by_coarse.norm().item(), by_fine.norm().item()])
    is_lost = larger < 2 * smaller and kept.norm() < 0.7 * smaller
    return by_fine - kept if is_lost else torch.zeros_like(kept)


@dataclass(frozen=True)
class SharedLoss:
    """The error in each mode at the finest rung, whose `steps` give it the `stiffness` |λ|h."""

    errors: ByMode
    stiffness: ByMode
    steps: int

    @property
    def size(self) -> float:
        return self.errors.norm().item()

    def at(self, steps: np.ndarray) -> np.ndarray:
        """The error at finer steps. It falls as that of a source does, once they resolve a mode."""
        # A slow mode has its error from a fast one, or from the drift's own size.
        z = torch.where(self.stiffness > 1, self.stiffness, self.stiffness.max().clamp(min=1))
        shorter = torch.from_numpy(self.steps / steps)[:, None]
        shares = (1 - 1 / phi((z * shorter).clamp(max=50))) / (1 - 1 / phi(z.clamp(max=50)))
        return (shares * self.errors).norm(dim=1).numpy()


def _against_undamped(ladder: StepLadder, coarse_steps: int, fine_steps: int) -> SharedLoss | None:
    """What the top lacks by undamped runs with these steps, or None if one of them blew up."""
    plan = ladder.plan
    undamped = ExponentialEuler(exact_variance=True)
    runs = [replace(plan.rung(steps), scheme=undamped) for steps in (coarse_steps, fine_steps)]
    coarse, fine = (plan.reruns.solve(run, plan.paths) for run in runs)
    if coarse is None or fine is None:
        return None
    rung = plan.rung(ladder.sizes[-1])
    eigenvalues = rung.subset([0]).discretization().A.eigenvalues
    stiffness = eigenvalues.abs().flatten().double().cpu() * rung.h
    errors = _lost_spread(ladder.top, coarse, fine, stiffness > 1)
    gap = Change.between(fine, ladder.top)
    if mean_is_lost(gap, Change.between(fine, coarse)):
        errors = torch.hypot(errors, gap.values.flatten(1).mean(0))
    return SharedLoss(errors, stiffness, rung.steps)


def shared_loss(ladder: StepLadder, known_error: float) -> SharedLoss | None:
    """What all rungs lose, if that is clearly more than the `known_error` of the finest."""
    reruns = ladder.plan.reruns
    if not may_lose(reruns.run):
        return None
    least = max(1.5 * known_error, reruns.rounding(ladder.top, ladder.sizes[-1]))
    loss = None
    with suppress_errors(*UNFIT):
        # Short runs clear most ladders. They may also miss what the top sees, so long ones decide.
        for steps in (ladder.sizes[-4:][:2], ladder.sizes[-2:]):
            loss = _against_undamped(ladder, *steps)
            if loss is not None and loss.size <= least:
                return None
        return None if undamped_averages(ladder.plan.rung(ladder.sizes[-1])) else loss
    return None
