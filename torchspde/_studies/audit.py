"""Whether a study's reference can stand in for the true solution.

Each test asks what share of the finest level's error the reference still has. Before any work, the
bound's orders give the tail. After it, the levels' own errors clear most references, and an error
estimate decides for the rest.
"""

import math
from collections.abc import Hashable, Sequence

import torch

from .. import theory
from .._accuracy.error_model import NO_LIMIT, ErrorModel
from .._accuracy.estimates import affordable_seconds
from .._accuracy.ladder import Tail
from .._accuracy.norms import Final, rms
from .._accuracy.pooled_modes import PooledModes
from .._accuracy.reruns import within
from .._checks.stiff_modes import lost_source, lost_variance
from .._checks.trial import Trial
from .._core.errors import warn
from .._runs.settings import Settings
from . import levels

# The largest share of the finest level's error that the bound may give the reference.
_MOST_SHARE_BY_BOUND = 0.36
# Levels that put the reference's error above this share of the finest one's call for reruns.
_SUSPECT_SHARE = 0.5
# With an independent error of this share, a level's true error is a quarter above its figure.
_MOST_SHARE = 0.75
# The order in N and in K for a problem with no regularity.
_USUAL_ORDER = 1.5


def _doublings(coarse: Settings, fine: Settings, name: str) -> float:
    return math.log2(levels.extent(fine, name) / levels.extent(coarse, name))


def _bound_term(run: Settings, name: str, weak: bool) -> float:
    """The bound's term in one size, as a share of what it is where that size is 1."""
    if name == "steps":
        order = levels.time_order(run, weak)
    elif run.problem.regularity is None:
        order = _USUAL_ORDER
    else:
        rates = theory.rates(run.problem, run.scheme)
        order = float((rates.space if name == "modes" else rates.noise) or _USUAL_ORDER)
    return Tail.of_order(1.0, order).share_left(math.log2(levels.extent(run, name)))


def _coarse_by_bound(reference: Settings, runs: Sequence[Settings], weak: bool) -> str | None:
    """Why the reference's own error, by the bound's orders, would show in the finest level's."""
    for name in levels.SIZES:
        terms = [_bound_term(run, name, weak) for run in runs]
        finest = runs[terms.index(min(terms))]
        share = _bound_term(reference, name, weak) / min(terms)
        # A size that is held fixed may equal the reference's: its error then cancels.
        if share > (_MOST_SHARE_BY_BOUND if name in levels.refined(runs) else 1.0):
            return (
                f"The reference is too coarse for the finest level of {finest.scheme!r}: at "
                f"{name}={levels.extent(reference, name):.0f}, the bound's term in that size is "
                f"{share:.0%} of the level's. Raise the reference's {name}, or drop that level."
            )
    return None


def warn_if_coarse(pairs: Sequence[tuple[Settings, Sequence[Settings]]], weak: bool) -> bool:
    """Warn if the sizes alone show that a reference is too coarse. Returns whether it warned."""
    for reference, runs in pairs:
        if reason := _coarse_by_bound(reference, runs, weak):
            warn(reason)
            return True
    return False


def _falls_slowly(reference: Settings, runs: Sequence[Settings], errors: Sequence[float]) -> bool:
    """Whether the two finest levels leave room for a large error in the reference."""
    # How far apart the levels are, where the finest is one unit from the reference.
    gaps = []
    for name in levels.refined(runs[-2:]):
        between_levels = _doublings(runs[-2], runs[-1], name)
        to_reference = _doublings(runs[-1], reference, name)
        if between_levels > 0 and to_reference > 0:
            gaps.append(between_levels / to_reference)
    if not gaps:
        return True
    # The distances from the reference under the tail that leaves it just the suspect share.
    borderline = Tail(1.0, _SUSPECT_SHARE)
    fine = math.sqrt(1 - _SUSPECT_SHARE**2)
    coarse = math.sqrt(borderline.share_left(-max(gaps)) ** 2 - _SUSPECT_SHARE**2)
    return errors[-1] * coarse > errors[-2] * fine


@torch.no_grad()
def _noise_left_out(reference: Settings, truth: Final) -> float:
    """The size of what the noise past the reference's modes would add, by the linear equation."""
    rows = len(truth) if reference.step_has_rows else 1
    model = PooledModes.fitted(reference, truth[:rows], rows)
    if model is None:
        return 0.0
    return math.sqrt(model.beyond([within(reference.modes, reference.noise_modes)])[0])


@torch.no_grad()
def _may_have_lost(reference: Settings, truth: Final, error: float) -> bool:
    """Whether the reference's steps may damp away more than `error`, and the levels' with them."""
    trial = Trial.of(reference)
    of_size = error / max(rms(truth), error, 1e-150)
    of_variance = (error / max(rms(truth - truth.mean(0)), error, 1e-150)) ** 2
    return lost_source(trial, of_size) > of_size or lost_variance(trial, of_variance) > of_variance


def _own_errors(model: ErrorModel, finer: list[str]) -> dict[str, float]:
    """The reference's errors in the sizes where it is `finer`. In the others they cancel."""
    errors = {}
    if "steps" in finer:
        errors["steps"] = model.estimate().steps
    in_space = [name for name in finer if name != "steps"]
    if model.space is not None and in_space:
        cancelled = 0.0
        if len(in_space) == 1:
            cancelled = model.space.noise_modes if "modes" in in_space else model.space.modes
        errors[" and ".join(in_space)] = math.sqrt(max(model.space.both**2 - cancelled**2, 0))
    return {name: error for name, error in errors.items() if not math.isnan(error)}


class Audit:
    """The first doubt about any of a study's references, once their levels have been solved."""

    def __init__(self, runs: Sequence[Settings], warned: bool) -> None:
        """`runs` set the time to spend. If the bound has `warned`, only a missing limit is told."""
        self._seconds = max(sum(affordable_seconds(run, least=0.0) for run in runs), 1.0)
        self._models: dict[Hashable, ErrorModel] = {}
        self._warned = warned
        self._doubt: str | None = None

    def _model_of(self, reference: Settings) -> ErrorModel:
        key = (repr(reference.scheme), reference.modes, reference.noise_modes, reference.steps)
        if key not in self._models:
            self._models[key] = ErrorModel.measured(reference, self._seconds)
        return self._models[key]

    def check(
        self, reference: Settings, truth: Final, runs: Sequence[Settings], errors: Sequence[float]
    ) -> None:
        """`errors` are the levels' H-norm distances from `truth`, the reference's solution."""
        by_cost = sorted(range(len(runs)), key=lambda index: runs[index].evaluations.total)
        runs = [runs[index] for index in by_cost]
        errors = [errors[index] for index in by_cost]
        finer = [name for name in levels.SIZES if _doublings(runs[-1], reference, name) > 0]
        if self._doubt or not finer:
            return
        left_out = 0.0
        if "modes" in finer and "noise_modes" in finer:
            left_out = _noise_left_out(reference, truth)
        rounding = 1e3 * torch.finfo(reference.place.dtype).eps * rms(truth)
        matters = max(_MOST_SHARE * errors[-1], rounding)
        # At fixed steps a scheme may damp that noise away in the levels and the reference alike.
        misses_noise = "steps" in finer and left_out > matters
        is_slow = errors[-1] > rounding and _falls_slowly(reference, runs, errors)
        shares_loss = "steps" in finer and _may_have_lost(reference, truth, matters)
        if math.isinf(left_out) or ((misses_noise or is_slow or shares_loss) and not self._warned):
            own = _own_errors(self._model_of(reference), finer)
            self._doubt = self._doubt_from(own, runs[-1], errors[-1])

    def _doubt_from(self, own: dict[str, float], finest: Settings, error: float) -> str | None:
        if math.isinf(own.get("modes and noise_modes", 0.0)):
            return f"The errors are distances to a reference, with no limit behind it. {NO_LIMIT}"
        total = math.hypot(*own.values())
        if self._warned or total <= _MOST_SHARE * error:
            return None
        return (
            f"The reference is too coarse for the finest level of {finest.scheme!r}: its own "
            f"error is about {total:.2g}, beside the {error:.2g} measured for that level. "
            f"Raise the reference's {max(own, key=lambda name: own[name])}, or drop that level."
        )

    def warn(self) -> None:
        if self._doubt:
            warn(self._doubt)
