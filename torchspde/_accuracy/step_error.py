"""The error from the number of steps, at a run's own modes."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._noise.integrals import ITERATED
from .ladder import Change, ErrorBySize, Tail, parting_error
from .norms import Final, inner, rms, solution_size
from .pooled_modes import PooledModes
from .reruns import Reruns, within
from .shared_loss import shared_loss
from .step_ladder import StepLadder, step_ladder

# The curve's points from the finest rung on, in doublings.
_DOUBLINGS = np.arange(34)


@dataclass(frozen=True)
class StepError:
    """What a ladder in the steps shows.

    Attributes:
        curve: the error against the number of steps.
        finest, final: the most steps that were run, and their solution.
        size: its root-mean-square norm.
        fewest_stable: the fewest steps that stayed finite if fewer did not, and else 0.
        fewest_accurate: the fewest steps that gave roughly the right solution.
        falls: whether the changes shrink at all.
        shares_loss: whether the curve is mostly what all rungs lose alike.
        rounding: what the run's own dtype adds.
        scatter: the curve's relative sampling error.
        parting: the smallest median change at which a few paths went another way.
        model: the linear equation that is fitted to `final`, if there is one.
    """

    curve: ErrorBySize
    finest: int
    final: Final
    size: float
    fewest_stable: int
    fewest_accurate: int
    falls: bool
    shares_loss: bool
    rounding: float
    scatter: float
    parting: float
    model: PooledModes | None


def _hidden_half_order(changes: list[Change], order: float, rounding: float) -> np.ndarray:
    """A term of order ½, which one of this `order` hides on the rungs but not at finer steps.

    Richardson's combination of two changes cancels the faster term, and leaves the slow one.
    """
    fall = 0.5**order
    left = [
        Change((fine.values - fall * coarse.values) / math.sqrt(1 + 2 * fall**2))
        for coarse, fine in itertools.pairwise(changes)
    ]
    tail = Tail.observed(left if len(left) > 1 else [], rounding)
    return Tail(tail.last, min(tail.ratio, math.sqrt(0.5))).errors(_DOUBLINGS)


def _unrelated_distance(ladder: StepLadder) -> float:
    """How far apart two unrelated solutions are. Ratios seen near that distance mean nothing."""
    return math.sqrt(2) * max(rms(ladder.finals[steps]) for steps in ladder.sizes[-2:])


class _NoiseError:
    """The error that the noise has under A alone, whose order changes as the steps resolve A."""

    def __init__(
        self, model: PooledModes, ladder: StepLadder, last: float, rounding: float
    ) -> None:
        """`last` is the size of the ladder's last change."""
        self._model = model
        rung = ladder.plan.rung(ladder.sizes[-1])
        run = ladder.plan.reruns.run
        self._rung_modes = within(rung.modes, rung.noise_modes)
        self._run_modes = within(run.modes, run.noise_modes)
        expected = model.step_error(self._rung_modes, *ladder.sizes[-2:])
        self._seen_share = last**2 / expected if expected > rounding**2 else math.inf

    @property
    def explains_last_change(self) -> bool:
        return 0.4 < self._seen_share < 2.5

    def _squares(self, modes: tuple[int, ...], steps: np.ndarray) -> np.ndarray:
        return np.array([self._model.step_error(modes, int(count)) for count in steps])

    def scaled_to_last_change(self, steps: np.ndarray) -> np.ndarray:
        return np.sqrt(self._seen_share * self._squares(self._rung_modes, steps))

    def at_least(self, steps: np.ndarray) -> np.ndarray:
        """What the noise leaves, though another error may hide it on the rungs."""
        return np.sqrt(min(self._seen_share, 1) * self._squares(self._rung_modes, steps))

    def in_modes_left_out(self, steps: np.ndarray) -> np.ndarray:
        """The error in those of the run's modes that the rungs could not afford."""
        if self._rung_modes == self._run_modes:
            return np.zeros(len(steps))
        more = self._squares(self._run_modes, steps) - self._squares(self._rung_modes, steps)
        return np.sqrt(min(self._seen_share, 1) * np.maximum(more, 0))


def _errors_below_top(ladder: StepLadder, tail: Tail, top_error: float) -> list[float]:
    """The distance of each coarser rung from the limit, which lies `top_error` from the top."""
    last = ladder.changes()[-1]
    along_last = last.values * min(tail.ahead, top_error / max(tail.last, 1e-150))
    gaps = [ladder.top - ladder.finals[steps] for steps in ladder.sizes[:-1]]
    return [
        math.sqrt(max(rms(gap) ** 2 + 2 * inner(gap, along_last), 0) + top_error**2) for gap in gaps
    ]


class _Curve(NamedTuple):
    """The fields of `StepError` with these names."""

    curve: ErrorBySize
    falls: bool
    shares_loss: bool


def _curve(ladder: StepLadder, model: PooledModes | None) -> _Curve:
    """The error against the steps."""
    reruns = ladder.plan.reruns
    problem = reruns.run.problem
    scheme = reruns.run.scheme
    changes = ladder.changes()
    rounding = reruns.rounding(ladder.top, ladder.sizes[-1])
    finer_steps = ladder.sizes[-1] * 2.0**_DOUBLINGS
    all_steps = np.array([*ladder.sizes[:-1], *finer_steps])

    tail = Tail.observed(changes, rounding)
    slow = _hidden_half_order(changes, max(scheme.order_on(problem), 1.0), rounding)
    unrelated = _unrelated_distance(ladder)
    errors = np.minimum(np.maximum(tail.errors(_DOUBLINGS), slow), unrelated)
    falls = tail.falls and tail.last <= 0.5 * unrelated

    left_out = np.zeros(len(all_steps))
    # The model knows the increments alone, and other integrals resolve the noise better.
    if model is not None and set(scheme.needs_integrals) <= {ITERATED}:
        noise_error = _NoiseError(model, ladder, tail.last, rounding)
        if noise_error.explains_last_change:
            errors = noise_error.scaled_to_last_change(finer_steps)
            errors = errors if problem.diffusion.additive else np.maximum(errors, slow)
            falls = True
        else:
            errors = np.maximum(errors, noise_error.at_least(finer_steps))
        left_out = noise_error.in_modes_left_out(all_steps)

    loss = shared_loss(ladder, math.hypot(errors[0], left_out[len(ladder) - 1]))
    if loss is not None:
        # Changes that grow as the steps begin to resolve the loss tell nothing of finer steps.
        errors = np.maximum(errors if falls else 0.0, loss.at(finer_steps))
        falls = True

    coarser = _errors_below_top(ladder, tail, errors[0])
    curve = ErrorBySize(all_steps, np.hypot([*coarser, *errors], left_out))
    return _Curve(curve, falls, shares_loss=loss is not None)


def _rounding(ladder: StepLadder) -> float:
    """What the run's own dtype adds, from the nearest rung in that dtype."""
    reruns = ladder.plan.reruns
    original = reruns.original
    if original.place.dtype == reruns.run.place.dtype:
        return 0.0
    steps = max((m for m in ladder.sizes if m <= original.steps), default=ladder.sizes[0])
    rung = replace(ladder.plan.rung(steps, ladder.noise_steps), place=original.place)
    final = reruns.solve(rung, ladder.plan.paths)
    if final is None:
        return math.inf
    # Each step may round the same way.
    return rms(final - ladder.finals[steps]) * max(original.steps / steps, 1)


def _fewest_accurate(ladder: StepLadder) -> int:
    """The steps from which every rung is within a quarter of the top."""
    allowed = 0.25 * rms(ladder.top)
    astray = [m for m, final in ladder.finals.items() if rms(final - ladder.top) > allowed]
    return min(m for m in ladder.sizes if m > max(astray, default=0))


def step_error(reruns: Reruns, seconds: float) -> StepError | None:
    """From reruns for about `seconds`. None if no two that can be paid for stay finite."""
    ladder = step_ladder(reruns, seconds)
    if ladder is None:
        return None
    model = PooledModes.fitted(reruns.run, ladder.top, reruns.equations)
    curve, falls, shares_loss = _curve(ladder, model)
    changes = ladder.changes()
    some_blew_up = ladder.sizes[0] > ladder.plan.step_counts[0]
    return StepError(
        curve=curve,
        finest=ladder.sizes[-1],
        final=ladder.top,
        size=solution_size(reruns.run, ladder.top),
        fewest_stable=ladder.sizes[0] if some_blew_up else 0,
        fewest_accurate=_fewest_accurate(ladder),
        falls=falls,
        shares_loss=shares_loss,
        rounding=_rounding(ladder),
        scatter=changes[-1].scatter,
        parting=parting_error(changes, ladder.top, reruns.equations),
        model=model,
    )
