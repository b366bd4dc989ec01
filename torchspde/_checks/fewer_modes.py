"""A large trial at the fewest modes that hold its solution, for checks that would cost much."""

import torch

from .._bases import series
from .._core.types import Coeffs, Shape
from .._operators.state import State
from .scales import field_norms
from .tolerance import inconclusive_if_it_fails
from .trial import Trial

_LEAST_MODES = 8
# The share of a norm that half of the chosen modes must hold.
_HELD = 0.995


def _halved(modes: Shape) -> Shape:
    # An odd number keeps the sine of a circle's last cosine.
    return tuple(n if n <= _LEAST_MODES else n // 2 | 1 for n in modes)


def _holds(trial: Trial, modes: Shape, parts: Coeffs) -> bool:
    """Whether these modes hold nearly all of each field in each of the `parts`."""
    space = trial.space
    kept = series.resize(parts.unflatten(-1, (space.fields, *space.modes)), modes).flatten(2)
    return bool((field_norms(kept, space) >= _HELD * field_norms(parts, space)).all())


def _with_fewest_modes(trial: Trial, for_noise: bool) -> Trial:
    run = trial.run
    drift = trial.equation.F(State(trial.t, trial.start))
    (kick,) = trial.kicks(trial.t, trial.start, trial.normals(1, run.noise_size))
    noise = kick if for_noise else trial.start + run.span**0.5 * kick
    parts = trial.space.decode(torch.stack([trial.start, drift, noise]))
    modes = run.modes
    while _halved(modes) != modes and _holds(trial, _halved(_halved(modes)), parts):
        modes = _halved(modes)
    if modes == run.modes:
        return trial
    smaller = trial.resized(modes, tuple(map(min, modes, run.noise_modes)))
    # A function may work at one size only.
    smaller.step(smaller.t, smaller.start)
    return smaller


def reduced(trial: Trial, for_noise: bool = False) -> Trial:
    """The trial, without modes that its start, its drift and its noise all leave empty.

    Only a large one whose A couples modes is reduced, since functions of such an A are costly.
    Noise that is faint beside the start is left out too, unless the check is `for_noise`.
    """
    if not trial.is_large or trial.equation.A.is_diagonal:
        return trial
    with inconclusive_if_it_fails():
        return _with_fewest_modes(trial, for_noise)
    return trial
