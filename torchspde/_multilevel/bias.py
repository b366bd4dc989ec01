"""From the changes of a mean between rungs, to the bias that is left."""

from dataclasses import dataclass

from .._accuracy.ladder import SLOWEST_RATIO, Change, Tail

# By size, the smallest ratio that is believed of the changes to come, and of the last one.
_LEAST_RATIO = {"modes": 1 / 4, "steps": 1 / 2}
_LEAST_LAST_RATIO = {"modes": 1 / 8, "steps": 1 / 2}
# Where noise hides the means, they are taken to fall like the paths' changes, or at order ½.
_HIDDEN_RATIO = 2**-0.5
# Changes that do not fall are taken to go on for this many doublings.
_STALLED_DOUBLINGS = 30


def shows_in_mean(change: Change) -> bool:
    """Whether the mean of a change stands out from its sampling error."""
    return change.mean > 3 * change.mean_error


def _mean_ratio(before: Change, last: Change, path_ratio: float) -> float:
    """The share of the mean change that a doubling keeps."""
    if not shows_in_mean(last) and not shows_in_mean(before):
        return min(path_ratio, _HIDDEN_RATIO)
    seen = last.mean / max(before.mean, before.mean_error, 1e-300)
    # A mean seldom falls more slowly than the paths do, so noise is not taken for that.
    at_least = (last.mean - 2 * last.mean_error) / max(before.mean + 2 * before.mean_error, 1e-300)
    return min(seen, max(at_least, path_ratio))


@dataclass(frozen=True)
class Bias:
    """What one size leaves of a mean.

    Attributes:
        size, noise: the bias, and its standard error.
        ratio: the share of it that a doubling would keep.
        path_ratio: the share of the paths' changes that the last doubling kept.
    """

    size: float = 0.0
    noise: float = 0.0
    ratio: float = 0.5
    path_ratio: float = 0.0

    @classmethod
    def after(cls, name: str, before: Change, last: Change, slowest: float = 0.0) -> "Bias":
        """The sum of the tail that follows two changes in the size `name`.

        Theory may say that the mean falls as slowly as the paths' changes, up to `slowest`.
        """
        path_ratio = last.rms / before.rms if before.rms else float(last.rms > 0)
        ratio = max(_mean_ratio(before, last, path_ratio), _LEAST_RATIO[name])
        ratio = max(ratio, min(path_ratio, slowest))
        tail = Tail(1.0, ratio, alignment=1.0)
        factor = tail.error()
        if not tail.falls:
            factor = _STALLED_DOUBLINGS
            ratio = factor / (1 + factor)
        # The change before guards against a lucky last one.
        size = max(last.mean, _LEAST_LAST_RATIO[name] * before.mean)
        noise = max(last.mean_error, _LEAST_LAST_RATIO[name] * before.mean_error)
        return cls(factor * size, factor * noise, ratio, path_ratio)

    @property
    def bound(self) -> float:
        return self.size + self.noise

    @property
    def falls(self) -> bool:
        return self.ratio < SLOWEST_RATIO

    def doublings_to(self, allowed: float) -> int:
        """How many doublings bring the bias within `allowed`."""
        return Tail(self.size, self.ratio).doublings_to(allowed / max(self.size, allowed))


def proven_bias(last: Change, ahead: Change, share: float) -> float:
    """The least bias that the change `ahead` to a far finer rung shows, which keeps `share` of it.

    Paths that change far more than in the `last` doubling have met something new, whose effect on
    the mean a few of them cannot tell.
    """
    proven = max(ahead.mean - 2.5 * ahead.mean_error, 0.0) / (1 - share)
    return max(proven, ahead.rms) if ahead.rms > 6 * last.rms else proven
