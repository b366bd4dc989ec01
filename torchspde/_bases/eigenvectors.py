"""One choice among equally good eigenvectors, so that a mode is the same in every run."""

from typing import Annotated

import numpy as np

Samples = Annotated[np.ndarray, "points modes"]
# Eigenvalues this close, relative to their distance from the shift, count as equal.
_EQUAL = 1e-6


def tier(modes: int) -> int:
    """How many to compute. The spare ones complete a group of equal eigenvalues."""
    return round(32 * 2 ** (max(np.ceil(2 * np.log2((modes + 8) / 32)), 0) / 2))


def groups(values: Annotated[np.ndarray, "modes"]) -> list[np.ndarray]:
    """The numbers of those that are equal, among positive `values` in order."""
    apart = np.abs(np.diff(values)) > _EQUAL * values[1:]
    return [g for g in np.split(np.arange(len(values)), np.flatnonzero(apart) + 1) if len(g) > 1]


def canonical(values: np.ndarray, samples: Samples) -> Annotated[np.ndarray, "modes modes"]:
    """The orthogonal matrix that settles them, from their values at fixed points.

    In a group, mode m is orthogonal to the first m − 1 of the weights cos(j·p²) over the points p.
    Then each mode is positive at the first point where it has a thousandth of its height.
    """
    turn, squares = np.eye(len(values)), np.arange(1, len(samples) + 1) ** 2
    for group in groups(values):
        weights = np.cos(np.outer(squares, np.arange(1, len(group) + 1)))
        turn[np.ix_(group, group)] = np.linalg.qr(samples[:, group].T @ weights)[0]
    turned = samples @ turn
    first = (np.abs(turned) > 1e-3 * np.abs(turned).max(0)).argmax(0)
    return turn * np.sign(turned[first, np.arange(len(values))])
