"""Errors and orders with their uncertainty."""

import math
from typing import Annotated

import numpy as np

Squares = Annotated[np.ndarray, "*levels paths"]
_BATCH = 50
_ENOUGH_BATCHES = 10
_DEALS = 200
# A mean counts as known from this many times the half-width of its interval.
_RESOLVED = 1.5


def _batch_count(paths: int) -> int:
    return paths // _BATCH if paths >= 2 * _BATCH else min(paths, _ENOUGH_BATCHES)


def error_and_std(squares: Squares) -> tuple[float, float]:
    """The root-mean-square error, and its standard deviation from batch to batch.

    A batch has 50 paths as in the paper, or a tenth of the paths when there are fewer than 100.
    """
    paths = len(squares)
    error = math.sqrt(squares.mean())
    if paths < 2:
        return error, math.nan
    batches = _batch_count(paths)
    deals = squares[None]
    if batches < min(paths, _ENOUGH_BATCHES):
        # The spread of a few batches is mostly chance, so the paths are dealt out many times.
        deals = np.random.default_rng(0).permuted(np.tile(squares, (_DEALS, 1)), axis=1)
    errors = np.sqrt([part.mean(1) for part in np.array_split(deals, batches, axis=1)])
    return error, math.sqrt(errors.var(0, ddof=1).mean())


def error_margin(error_std: float, paths: int) -> float:
    """The half-width of a 95% interval for an error with this standard deviation of batches."""
    from scipy.special import stdtrit

    batches = _batch_count(paths)
    # The spread of fewer batches is an average over many deals of the paths.
    freedom = max(batches, min(paths, _ENOUGH_BATCHES)) - 1
    return float(stdtrit(freedom, 0.975)) * error_std / math.sqrt(batches)


def _order_weights(sizes: Annotated[np.ndarray, "levels"]) -> Annotated[np.ndarray, "levels"]:
    """The weights on the errors' logarithms that give the order of the least-squares line."""
    x = np.log(sizes.astype(float))
    return -(x - x.mean()) / np.square(x - x.mean()).sum()


def fit_order(sizes: Annotated[np.ndarray, "levels"], squares: Squares) -> tuple[float, float]:
    """The p in error ∝ size^−p, and the half-width of its 95% confidence interval.

    The interval is for the slope that infinitely many paths would give on these levels, against
    this reference. It says nothing of finer levels, and has no width if nothing is random.
    It is NaN if a single path has all of a level's error.
    """
    from scipy.special import stdtrit

    usable = squares.mean(-1) > 0
    squares = squares[usable]
    if len(set(sizes[usable])) < 2:
        return math.nan, math.nan
    weights = 0.5 * _order_weights(sizes[usable])
    order = float(weights @ np.log(squares.mean(-1)))
    paths = squares.shape[-1]
    shares = squares / squares.sum(-1, keepdims=True)
    if not shares.max() < 1:
        return order, math.nan
    # Levels share their paths, so the jackknife leaves a path out of all levels at once.
    left_out = weights @ np.log1p(-shares)
    # Where a few paths carry most of the error, the spread is known only as well as from those.
    effective_paths = 1 / np.square(shares).sum(-1).max()
    t = stdtrit(min(2 * effective_paths - 1, paths - 1), 0.975)
    # Paths rarer than those at hand add to it, by about this much in simulations.
    unseen = 1 + 0.8 / math.sqrt(paths)
    return order, float(t * unseen * math.sqrt((paths - 1) * left_out.var()))


def mean_margins(samples: Annotated[np.ndarray, "*levels paths"]) -> np.ndarray:
    """Half-widths of 95% intervals for the means, widened as far as skewness shifts one end."""
    from scipy.special import stdtrit

    paths = samples.shape[-1]
    if paths < 2:
        return np.full(samples.shape[:-1], math.nan)
    spread = samples.std(-1, ddof=1)
    t = stdtrit(paths - 1, 0.975)
    centred = samples - samples.mean(-1, keepdims=True)
    skewness = ((centred / np.where(spread > 0, spread, 1.0)[..., None]) ** 3).mean(-1)
    # The first term of the Edgeworth expansion of Student's statistic.
    shift = np.abs(skewness) * (2 * t**2 + 1) / (6 * math.sqrt(paths))
    return (t + shift) * spread / math.sqrt(paths)


def fit_weak_order(
    sizes: Annotated[np.ndarray, "levels"], changes: Annotated[np.ndarray, "levels paths"]
) -> tuple[float, float, Annotated[np.ndarray, "levels"]]:
    """The p in |mean change| ∝ size^−p, its 95% half-width, and which levels were fitted.

    The logarithm of a mean that noise hides says nothing, so such levels are left out. Means of
    both signs follow no power.
    """
    means = changes.mean(-1)
    used = np.abs(means) > _RESOLVED * mean_margins(changes)
    if len(set(sizes[used])) < 2 or len(set(np.sign(means[used]))) > 1:
        return math.nan, math.nan, np.zeros_like(used)
    weights = _order_weights(sizes[used])
    # Levels share their paths, so each path's pull on the slope is taken over all of them.
    pulls = weights @ (changes[used] / means[used, None])
    return float(weights @ np.log(np.abs(means[used]))), float(mean_margins(pulls)), used
