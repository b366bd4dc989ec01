"""Losses of a source or a variance that do not spoil a run, but are worth a better scheme.

They count the slow modes too. There, e^{Ah} is the right factor for a term that decays with the
solution, as u dW may. So a slow mode counts only if it decays much faster than the term does.
"""

import functools
from collections.abc import Callable

import torch

from .._core.types import Coeffs, PerMode, Scalar, Vector
from .._operators.linear_equation import keeps_variance
from .._operators.state import State
from .._runs.settings import Settings
from .fewer_modes import reduced
from .noise_size import kick_at, whole_norms
from .scales import ByField
from .stiff_modes import Responses
from .tolerance import finite_part, inconclusive_if_it_fails
from .trial import Samples, Trial

# The share of a field, or of its variance, that may be lost.
MOST_LOSS = 0.1


class _ResponsesOfAllModes(Responses):
    """The responses, in each mode in which holding a term still is nearer the truth than e^{Ah}."""

    def _faster_than(self, term: Callable[[Vector], Coeffs], y: Vector) -> PerMode:
        """Whether a mode is damped, or decays over twice as fast as the `term` does with `y`."""
        trial = self.trial
        A = trial.equation.A
        h = self.run.h
        slope = A.apply(y) + finite_part(trial.equation.F(State(trial.t, y)))
        later = y + A.combination(h, {1: h})(slope)

        def share_left(of: Callable[[Vector], Coeffs]) -> float:
            shares = whole_norms(trial, of(later)) / whole_norms(trial, of(y))
            return shares.nan_to_num(0.0).max().item()

        left = min(max(share_left(term), share_left(self.space.decode)), 1.0)
        return self.is_damped | (self.z.real.exp() < left**2)

    @functools.cached_property
    def _loses_noise(self) -> PerMode:
        t = self.trial.t
        return self._faster_than(functools.partial(kick_at, self.trial, t), self.state_at(t))

    def _turned(self, kicks: Samples) -> Samples:
        # A wave passes its variance between its fields, which is no loss.
        if not self.z.is_complex() or self.run.problem.fields == 1:
            return kicks
        turn = (1j * self.run.scheme.noise_age * self.z.imag).exp()
        return self.trial.each(lambda kick: self.space.encode(self._times(turn, kick)), kicks)

    def of_lasting_state(self, t: Scalar, least: float) -> ByField:
        y = self.space.encode(self.lasting_state)
        counted = self._faster_than(lambda y: self.space.decode(self.drift_at(t, y)), y)
        return self._source_share(t, y, self.drift_at(t, y), counted, least)


@torch.no_grad()
def loses_slightly(run: Settings) -> bool:
    """Whether the run's scheme loses a tenth of a source or a variance, or more."""
    if keeps_variance(run.scheme):
        return False
    with inconclusive_if_it_fails():
        trial = Trial.of(run)
        if not trial.has_numbers:
            return False
        responses = _ResponsesOfAllModes(reduced(trial, for_noise=True))
        measures = (responses.of_variance, responses.of_lasting_state, responses.of_sustained_start)
        for share_lost in measures:
            for t in (trial.t, trial.t_last):
                if finite_part(share_lost(t, MOST_LOSS)).max() > MOST_LOSS:
                    return True
    return False
