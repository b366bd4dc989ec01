"""Smaller versions of a large trial, so that a check's cost does not grow with the resolution.

Each function gives the trial itself if that is small, or if its equation works at one size only.
"""

from collections.abc import Iterable, Iterator

from .._bases import series
from .._core.types import Coeffs, Shape
from .._runs import footprint
from .scales import field_norms
from .tolerance import inconclusive_if_it_fails
from .trial import LARGE, Trial, few_modes

_LEAST_MODES = 8
# The share of a norm that half of the chosen modes must hold.
_HELD = 0.995
# A check of a hundred eager steps should cost little beside so many fused ones.
_STEPS_TO_AFFORD_ALL_MODES = 2**15


def _halved(modes: Shape) -> Shape:
    # An odd number keeps the sine of a circle's last cosine.
    return tuple(n if n <= _LEAST_MODES else n // 2 | 1 for n in modes)


def with_modes(trial: Trial, modes: Shape) -> Trial:
    """The trial at these modes."""
    if modes == trial.run.modes:
        return trial
    with inconclusive_if_it_fails():
        smaller = trial.resized(modes, tuple(map(min, modes, trial.run.noise_modes)))
        smaller.step(smaller.t_first, smaller.cheap_batch())
        return smaller
    return trial


def smallest(trial: Trial) -> Trial:
    """The trial at a few modes, for a fault that shows at any resolution."""
    return with_modes(trial, few_modes(trial.run.modes)) if trial.is_large else trial


def affordable(trial: Trial) -> Trial:
    """The trial at a size at which many steps cost little beside the run.

    It lacks the fast modes, whatever they hold.
    """
    run = trial.run
    width = footprint.width(run)
    most = max(LARGE, width * run.steps * len(run.paths) // _STEPS_TO_AFFORD_ALL_MODES)
    modes = run.modes
    while width > most and _halved(modes) != modes:
        width //= 2 ** sum(n > _LEAST_MODES for n in modes)
        modes = _halved(modes)
    return with_modes(trial, modes)


def _holds(trial: Trial, modes: Shape, part: Coeffs) -> bool:
    """Whether these modes hold nearly all of each field in `part`."""
    space = trial.space
    kept = series.resize(part.unflatten(-1, (space.fields, *space.modes)), modes).flatten(1)
    return bool((field_norms(kept, space) >= _HELD * field_norms(part, space)).all())


def _parts(trial: Trial, for_noise: bool) -> Iterator[Coeffs]:
    """The start, the noise and the drift, of which each costs more than the one before."""
    yield trial.coefficients
    kick = trial.space.decode(trial.kick)
    yield kick if for_noise else trial.coefficients + trial.run.span**0.5 * kick
    yield trial.space.decode(trial.drift)


def _fewest_modes(trial: Trial, parts: Iterable[Coeffs]) -> Shape:
    # Ever fewer modes, of which those go that do not hold a part.
    choices = [trial.run.modes]
    while _halved(choices[-1]) != choices[-1]:
        choices.append(_halved(choices[-1]))
    for part in parts:
        while len(choices) > 1 and not _holds(trial, _halved(choices[-1]), part):
            choices.pop()
        if len(choices) == 1:
            break
    return choices[-1]


def reduced(trial: Trial, for_noise: bool = False) -> Trial:
    """The trial, without modes that its start, its drift and its noise all leave empty.

    Noise that is faint beside the start is left out too, unless the check is `for_noise`.
    """
    return holding(trial, _parts(trial, for_noise))


def holding(trial: Trial, parts: Iterable[Coeffs]) -> Trial:
    """The trial, without modes that all these `parts` leave empty."""
    if trial.is_large:
        with inconclusive_if_it_fails():
            return with_modes(trial, _fewest_modes(trial, parts))
    return trial
