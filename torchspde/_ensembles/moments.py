"""Means and variances with confidence intervals, from batches that are not kept."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from .._core.stored import stored_as

Samples = Annotated[np.ndarray, "paths *shape"]
# A shift near the mean, then the sums of the first four powers of the samples less that shift.
Sums = Annotated[np.ndarray, "5 *shape"]

# Fewer samples of a lognormal law often look Gaussian, and those are the ones whose intervals miss.
_PATHS_TO_SEE_A_TAIL = 64
# A spread below this share of the values' size is rounding.
_ROUNDING = 1e-13
# Among many times and points a few look heavy-tailed by chance, but not this share of them,
_CHANCE_SHARE = 0.1
# and none asks for this many times the paths at hand.
_CHANCE_FACTOR = 10


@stored_as("Summary")
class Summary(NamedTuple):
    """A mean and a variance. Each margin is the half-width of a 95% confidence interval."""

    mean: np.ndarray
    mean_margin: np.ndarray
    variance: np.ndarray
    variance_margin: np.ndarray


class CentralMoments(NamedTuple):
    """A sample's mean, and the means of the powers of its distances from that."""

    mean: np.ndarray
    second: np.ndarray
    third: np.ndarray
    fourth: np.ndarray


class _SampleShape(NamedTuple):
    """What gives the intervals. A constant sample has a Gaussian's skewness and kurtosis."""

    mean: np.ndarray
    variance: np.ndarray
    squared_skewness: np.ndarray
    kurtosis: np.ndarray


def power_sums(samples: Samples, shift: np.ndarray | None, out: Sums) -> None:
    """Write the sums of these samples alone. Without a `shift`, it is their mean."""
    out[0] = samples.mean(0) if shift is None else shift
    centred = samples - out[0]
    squares = centred * centred
    out[1] = centred.sum(0)
    out[2] = squares.sum(0)
    out[3] = np.einsum("p...,p...->...", squares, centred)
    out[4] = np.einsum("p...,p...->...", squares, squares)


def added(sums: Sums | None, more: Sums) -> Sums:
    """Add sums with the same shift, in place, and return the total. None stands for no samples."""
    if sums is None:
        return more
    sums[1:] += more[1:]
    return sums


def sums_of(samples: Samples, earlier: Sums | None) -> Sums:
    """The sums of these samples alone, which can be `added` to the `earlier` ones."""
    sums = np.empty((5, *samples.shape[1:]))
    power_sums(samples, None if earlier is None else earlier[0], sums)
    return sums


def accumulate(sums: Sums | None, samples: Samples) -> Sums:
    """Add the samples to the sums, in place, and return those. None begins new sums."""
    return added(sums, sums_of(samples, sums))


def central_moments(sums: Sums, count: int) -> CentralMoments:
    m1, m2, m3, m4 = (sums[order] / count for order in range(1, 5))
    return CentralMoments(
        mean=sums[0] + m1,
        second=np.maximum(m2 - m1**2, 0),
        third=m3 - 3 * m1 * m2 + 2 * m1**3,
        fourth=m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4,
    )


def _shape_of(sums: Sums, count: int) -> _SampleShape:
    with np.errstate(all="ignore"):
        central = central_moments(sums, count)
        skewness = central.third / central.second**1.5
        kurtosis = central.fourth / central.second**2
    known = np.isfinite(skewness) & np.isfinite(kurtosis)
    return _SampleShape(
        mean=central.mean,
        variance=central.second * count / (count - 1),
        squared_skewness=np.where(known, skewness, 0) ** 2,
        kurtosis=np.where(known, kurtosis, 3),
    )


def _cautious_kurtosis(sample: _SampleShape, count: int) -> np.ndarray:
    """The sample's kurtosis, raised by allowances for a tail that it may have missed.

    Such a sample has too low a variance, and too low a kurtosis to show it. The allowances vanish
    as the count grows. They are fitted to simulations of bounded, bimodal, Gaussian, chi-square,
    Student and lognormal laws.
    """
    # An uneven split between two peaks raises the kurtosis by the squared skewness, with no tail.
    uneven = np.where(sample.kurtosis < 2, np.minimum(sample.squared_skewness, 24 / count), 0)
    seen = np.maximum(sample.kurtosis - uneven, 1)
    return seen + 42 * np.maximum(seen - 1.5, 0) / count + 12 * np.maximum(seen - 3, 0) / count**0.5


def _relative_variance_margin(sample: _SampleShape, count: int, t: float) -> np.ndarray:
    """The variance's margin over the variance, which is taken for a scaled chi-square variable."""
    from scipy import special

    spread = (_cautious_kurtosis(sample, count) - (count - 3) / (count - 1)) / count
    # A quantile for every point of a field would take seconds.
    spreads = np.geomspace(0.1 / count**2, 10, 1024)
    # A wide margin reaches past zero, so all of its misses lie above it.
    freedoms = 2 / spreads
    above = freedoms / special.chdtri(freedoms, 0.95) - 1
    return np.maximum(np.interp(spread, spreads, above), t * np.sqrt(spread))


def summarise(sums: Sums, count: int) -> Summary:
    """The mean and the variance of `count` samples, with their margins."""
    from scipy import special

    if count < 2:
        return Summary(sums[0] + sums[1], *(np.full_like(sums[0], np.nan) for _ in range(3)))
    sample = _shape_of(sums, count)
    t = special.stdtrit(count - 1, 0.975)
    return Summary(
        sample.mean,
        t * np.sqrt(sample.variance / count),
        sample.variance,
        sample.variance * _relative_variance_margin(sample, count, t),
    )


def _paths_to_advise(needed: np.ndarray, random: np.ndarray, count: int) -> int | None:
    """A round number of paths to use, if `count` is too few.

    It is too few if it falls short of what is `needed` over much of the run or of its end, or far
    short anywhere. Only the times and points that are `random` count.
    """
    parts = [part for part in (needed[random], needed[-1:][random[-1:]]) if part.size]
    usual = max(np.quantile(part, 1 - _CHANCE_SHARE) for part in parts)
    most = max(usual, parts[0].max() / _CHANCE_FACTOR)
    if most <= count:
        return None
    # More paths will show more of the tail, and so ask for more.
    return 10 ** math.ceil(math.log10(2 * most))


def caveats(sums: Sums, count: int) -> list[str]:
    """Which of `summarise`'s intervals cannot be trusted. Samples are shaped (times, *points)."""
    if count < 2:
        return ["One path gives no variance and no intervals. Use at least 100 paths."]
    if not np.isfinite(sums).all():
        return ["Some values are infinite, NaN or too large to sum, so their intervals are void."]
    sample = _SampleShape(*np.atleast_1d(*_shape_of(sums, count)))
    size = np.abs(sample.mean) + np.sqrt(sample.variance)
    size = size.max(tuple(range(1, size.ndim)), keepdims=True)
    random = np.sqrt(sample.variance) > _ROUNDING * size
    if not random.any():
        return []
    tail = np.maximum(sample.kurtosis - 3 + sample.squared_skewness, 0)
    enough = max(count, _PATHS_TO_SEE_A_TAIL)
    for_variance = _paths_to_advise(7 * tail**1.6, random, enough)
    # Cochran's rule for Student's interval.
    for_mean = _paths_to_advise(25 * sample.squared_skewness, random, enough)
    sentences = []
    if for_mean:
        sentences.append(
            f"The mean's 95% interval cannot be trusted: the values are too skewed for {count} "
            f"paths. Use at least {for_mean} paths."
        )
    if for_variance:
        sentences.append(
            f"The variance's 95% interval cannot be trusted: a few of the {count} paths carry "
            f"much of the variance, so the true one may be far larger. Use at least {for_variance} "
            "paths."
        )
    if count < _PATHS_TO_SEE_A_TAIL and not (for_mean and for_variance):
        sentences.append(
            f"{count} paths are too few to show rare large values. If there are any, the 95% "
            "intervals of the mean and the variance cannot be trusted. Use at least 100 paths."
        )
    return sentences
