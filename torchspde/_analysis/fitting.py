"""Errors and orders with their uncertainty."""

import math
from typing import Annotated

import numpy as np

Squares = Annotated[np.ndarray, "*levels paths"]
_BATCH, _ENOUGH_BATCHES, _DEALS = 50, 10, 200


def error_and_std(squares: Squares) -> tuple[float, float]:
    """The root-mean-square error, and its standard deviation from batch to batch.

    A batch has 50 paths as in the paper, or a tenth of the paths when there are fewer than 100.
    """
    paths, error = len(squares), math.sqrt(squares.mean())
    if paths < 2:
        return error, math.nan
    batches = paths // _BATCH if paths >= 2 * _BATCH else min(paths, _ENOUGH_BATCHES)
    deals = squares[None]
    if batches < min(paths, _ENOUGH_BATCHES):
        # The spread of a few batches is mostly chance, so the paths are dealt out many times.
        deals = np.random.default_rng(0).permuted(np.tile(squares, (_DEALS, 1)), axis=1)
    errors = np.sqrt([part.mean(1) for part in np.array_split(deals, batches, axis=1)])
    return error, math.sqrt(errors.var(0, ddof=1).mean())


def fit_order(sizes: Annotated[np.ndarray, "levels"], squares: Squares) -> tuple[float, float]:
    """The p in error ∝ size^−p, and the half-width of its 95% confidence interval.

    The interval is for the slope that infinitely many paths would give on these levels, against
    this reference. It says nothing of finer levels, and has no width if nothing is random.
    It is NaN if a single path has all of a level's error.
    """
    from scipy import stats

    usable = squares.mean(-1) > 0
    x, squares = np.log(sizes[usable].astype(float)), squares[usable]
    if len(set(x)) < 2:
        return math.nan, math.nan
    weights = -0.5 * (x - x.mean()) / np.square(x - x.mean()).sum()
    order, paths = float(weights @ np.log(squares.mean(-1))), squares.shape[-1]
    shares = squares / squares.sum(-1, keepdims=True)
    if not shares.max() < 1:
        return order, math.nan
    # Levels share their paths, so the jackknife leaves a path out of all levels at once.
    left_out = weights @ np.log1p(-shares)
    # Where a few paths carry most of the error, the spread is known only as well as from those.
    carriers = 1 / np.square(shares).sum(-1).max()
    t = stats.t.ppf(0.975, min(2 * carriers - 1, paths - 1))
    # Paths rarer than those at hand add to it, by about this much in simulations.
    unseen = 1 + 0.8 / math.sqrt(paths)
    return order, float(t * unseen * math.sqrt((paths - 1) * left_out.var()))
