"""Errors and orders with their uncertainty."""

import math
from typing import Annotated

import numpy as np

Squares = Annotated[np.ndarray, "*levels paths"]
_BATCH = 50


def _batch_means(squares: Squares) -> Annotated[np.ndarray, "*levels batches"]:
    """Batches of 50 as in the paper, or ten smaller ones when there are few paths."""
    paths = squares.shape[-1]
    batches = paths // _BATCH if paths >= 2 * _BATCH else min(paths, 10)
    return np.stack([part.mean(-1) for part in np.array_split(squares, batches, axis=-1)], -1)


def error_and_std(squares: Squares) -> tuple[float, float]:
    """The root-mean-square error, and its standard deviation from batch to batch."""
    batches = np.sqrt(_batch_means(squares))
    return math.sqrt(squares.mean()), float(batches.std(ddof=1)) if len(batches) > 1 else math.nan


def fit_order(sizes: Annotated[np.ndarray, "levels"], squares: Squares) -> tuple[float, float]:
    """The p in error ∝ size^−p, and the half-width of its 95% confidence interval.

    Levels share their paths, so the scatter about the line understates the sampling error. A
    jackknife over batches adds it.
    """
    from scipy import stats

    usable = squares.mean(-1) > 0
    x, squares = np.log(sizes[usable].astype(float)), squares[usable]
    if len(set(x)) < 2:
        return math.nan, math.nan
    line = stats.linregress(x, 0.5 * np.log(squares.mean(-1)))
    scatter = stats.t.ppf(0.975, len(x) - 2) * line.stderr if len(x) > 2 else 0.0
    batches = _batch_means(squares)
    if (count := batches.shape[1]) < 2:
        return -float(line.slope), scatter or math.nan
    others = (batches.sum(1, keepdims=True) - batches) / (count - 1)
    slopes = np.polyfit(x, 0.5 * np.log(np.maximum(others, 1e-300)), 1)[0]
    sampling = stats.t.ppf(0.975, count - 1) * math.sqrt((count - 1) * slopes.var())
    return -float(line.slope), math.hypot(scatter, sampling)
