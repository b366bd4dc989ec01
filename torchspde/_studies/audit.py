"""Whether a study's reference can stand in for the true solution."""

import math
from collections.abc import Sequence

import torch

from .._accuracy.estimates import NO_LIMIT, Survey, affordable_seconds
from .._accuracy.linear_model import LinearModel
from .._accuracy.norms import Final, rms
from .._accuracy.reruns import Reruns
from .._core.errors import warn
from .._runs.settings import Settings
from . import levels

# With an independent error of this share, a level's true error is a quarter above its figure.
_MOST_SHARE = 0.75
# Levels that put the reference's error above this share of the finest one's call for reruns.
_SUSPECT_SHARE = 0.5


def _falls_slowly(reference: Settings, runs: Sequence[Settings], errors: Sequence[float]) -> bool:
    """Whether the two finest levels leave room for a large error in the reference."""
    spans = []
    for name in levels.refined(runs[-2:]):
        coarse, fine, finest = (levels.extent(run, name) for run in (*runs[-2:], reference))
        if coarse < fine < finest:
            spans.append(math.log(fine / coarse) / math.log(finest / fine))
    if not spans:
        return True
    # The squared errors' ratio under a power law that leaves the reference just that share.
    share = _SUSPECT_SHARE**2
    return errors[-1] ** 2 > errors[-2] ** 2 * (1 - share) / (share ** -max(spans) - share)


@torch.no_grad()
def _noise_left_out(reference: Settings, truth: Final) -> float:
    model = LinearModel.fitted(Reruns(reference, (1,)), truth[:1])
    if model is None:
        return 0.0
    energies, kept = model.energies(), tuple(map(min, reference.modes, reference.noise_modes))
    return math.sqrt(model.outside(energies, kept) + model.past_the_table(energies))


def _own_errors(survey: Survey, finer: list[str]) -> dict[str, float]:
    """The reference's errors in the sizes where it is `finer`. In the others they cancel."""
    errors, space = {}, survey.space
    if "steps" in finer:
        errors["steps"] = survey.estimate().steps
    if space is not None and (names := [name for name in finer if name != "steps"]):
        held = 0.0 if len(names) == 2 else space.noise_modes if "modes" in names else space.modes
        errors[" and ".join(names)] = math.sqrt(max(space.both**2 - held**2, 0))
    return {name: error for name, error in errors.items() if not math.isnan(error)}


class Audit:
    """The study's own errors clear most references. The estimator reruns the rest."""

    def __init__(self, runs: Sequence[Settings], warned: bool) -> None:
        self._seconds = max(sum(affordable_seconds(run, least=0.0) for run in runs), 1.0)
        self._surveys: dict[tuple[object, ...], Survey] = {}
        self._warned = warned
        self._doubt: str | None = None

    def check(
        self, reference: Settings, truth: Final, runs: Sequence[Settings], errors: Sequence[float]
    ) -> None:
        """`errors` are the levels' H-norm distances from `truth`, the reference's solution."""
        pairs = sorted(zip(runs, errors, strict=True), key=lambda pair: pair[0].evaluations.total)
        runs, errors = zip(*pairs, strict=True)
        finest, error = pairs[-1]
        finer = [n for n in levels.SIZES if levels.extent(reference, n) > levels.extent(finest, n)]
        if self._doubt or not finer:
            return
        unheard = _noise_left_out(reference, truth) if {*levels.SIZES[:2]} <= {*finer} else 0.0
        rounding = 1e3 * torch.finfo(reference.place.dtype).eps * rms(truth)
        # At fixed steps a scheme may damp that noise away in the levels and the reference alike.
        suspect = "steps" in finer and unheard > max(_MOST_SHARE * error, rounding)
        suspect |= error > rounding and _falls_slowly(reference, runs, errors)
        if not math.isinf(unheard) and (self._warned or not suspect):
            return
        key = (repr(reference.scheme), reference.modes, reference.noise_modes, reference.steps)
        if key not in self._surveys:
            self._surveys[key] = Survey.of(reference, self._seconds)
        own = _own_errors(self._surveys[key], finer)
        if math.isinf(own.get("modes and noise_modes", 0.0)):
            self._doubt = (
                f"The errors are distances to a reference, with no limit behind it. {NO_LIMIT}"
            )
        elif not self._warned and (total := math.hypot(*own.values())) > _MOST_SHARE * error:
            self._doubt = (
                f"The reference is too coarse for the finest level of {finest.scheme!r}: its own "
                f"error is about {total:.2g}, beside the {error:.2g} measured for that level. "
                f"Raise the reference's {max(own, key=lambda name: own[name])}, or drop that level."
            )

    def warn(self) -> None:
        if self._doubt:
            warn(self._doubt)
