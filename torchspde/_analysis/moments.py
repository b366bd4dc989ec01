"""Means and variances with confidence intervals, from batches that are not kept."""

from typing import Annotated, NamedTuple

import numpy as np

Samples = Annotated[np.ndarray, "paths *shape"]
# A shift near the mean, then the sums of the first four powers of the samples less that shift.
Sums = Annotated[np.ndarray, "5 *shape"]


class Summary(NamedTuple):
    """Each margin is the half-width of a 95% confidence interval."""

    mean: np.ndarray
    mean_margin: np.ndarray
    variance: np.ndarray
    variance_margin: np.ndarray


def accumulate(sums: Sums | None, samples: Samples) -> Sums:
    if sums is None:
        sums = np.zeros((5, *samples.shape[1:]))
        sums[0] = samples.mean(0)
    centred = samples - sums[0]
    power = centred.copy()
    for order in range(1, 5):
        sums[order] += power.sum(0)
        power *= centred
    return sums


def summarise(sums: Sums, count: int) -> Summary:
    from scipy import stats

    m1, m2, m3, m4 = (sums[order] / count for order in range(1, 5))
    if count < 2:
        return Summary(sums[0] + m1, *(np.full_like(m1, np.nan) for _ in range(3)))
    variance = np.maximum(m2 - m1**2, 0) * count / (count - 1)
    fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    spread = np.maximum(fourth - variance**2 * (count - 3) / (count - 1), 0)
    t = stats.t.ppf(0.975, count - 1)
    return Summary(
        sums[0] + m1, t * np.sqrt(variance / count), variance, t * np.sqrt(spread / count)
    )
