"""From the changes of a mean between sizes, to the bias that is left."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._ensembles.path_functional import PerPath

# By size: the fastest fall in a doubling that is believed of the changes to come, and of the last.
_FASTEST = {"modes": (1 / 4, 1 / 8), "steps": (1 / 2, 1 / 2)}
# A rate of 0.1 cannot be told from none. Changes that do not fall count 30 times.
_SLOWEST, _STALLED = 0.933, 30 / 31
# Where noise hides the means, they are taken to fall like the paths' changes, or at rate ½.
_UNSEEN = 2**-0.5


class Change(NamedTuple):
    """Of the functional between two runs on the same paths."""

    mean: float
    noise: float
    rms: float

    @classmethod
    def between(cls, fine: PerPath, coarse: PerPath, jump: float, rounding: float) -> "Change":
        """A functional with plateaus may `jump` on a path that the sample lacks."""
        changes = np.where(np.abs(fine - coarse) > rounding, fine - coarse, 0.0)
        unseen = jump**2 / len(changes)
        noise = math.sqrt((changes.var(ddof=1) + unseen) / len(changes))
        return cls(abs(float(changes.mean())), noise, math.sqrt(np.square(changes).mean() + unseen))

    @property
    def shows(self) -> bool:
        return self.mean > 3 * self.noise


@dataclass(frozen=True)
class Bias:
    """What one size leaves, its standard error, and the share that a doubling would keep."""

    size: float = 0.0
    noise: float = 0.0
    ratio: float = 0.5
    # The share of the paths' changes that the last doubling kept.
    path_ratio: float = 0.0

    @classmethod
    def after(cls, name: str, before: Change, last: Change) -> "Bias":
        """The rest of a geometric series. The change before guards against a lucky last one."""
        fastest, fastest_so_far = _FASTEST[name]
        path_ratio = last.rms / before.rms if before.rms else float(last.rms > 0)
        ratio = min(path_ratio, _UNSEEN)
        if last.shows or before.shows:
            ratio = last.mean / max(before.mean, before.noise, 1e-300)
            # A mean seldom falls more slowly than the paths do, so noise is not taken for that.
            surely = (last.mean - 2 * last.noise) / max(before.mean + 2 * before.noise, 1e-300)
            ratio = min(ratio, max(surely, path_ratio))
        ratio = max(ratio, fastest) if ratio < _SLOWEST else _STALLED
        rest = ratio / (1 - ratio)
        size = max(last.mean, fastest_so_far * before.mean)
        noise = max(last.noise, fastest_so_far * before.noise)
        return cls(rest * size, rest * noise, ratio, path_ratio)

    @property
    def bound(self) -> float:
        return self.size + self.noise

    @property
    def falls(self) -> bool:
        return self.ratio < _SLOWEST

    def doublings_to(self, allowed: float) -> int:
        return math.ceil(math.log(max(self.size / allowed, 1)) / -math.log(self.ratio))


def surprise(last: Change, ahead: Change, share: float) -> float:
    """The least bias that a far finer run proves. It has `share` of the error of this one.

    Paths that change far more than in the `last` doubling have met something new, whose effect on
    the mean a few of them cannot tell.
    """
    proved = max(ahead.mean - 2.5 * ahead.noise, 0.0) / (1 - share)
    return max(proved, ahead.rms) if ahead.rms > 6 * last.rms else proved
