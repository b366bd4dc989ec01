"""Between the numbers of paths and their positions in a run."""

import numpy as np

from .._operators.initial import Rows


def as_range(numbers: Rows) -> range | None:
    """The range that has just these numbers, if they rise evenly."""
    first = int(numbers[0])
    step = int(numbers[1]) - first if len(numbers) > 1 else 1
    if step < 1 or (np.diff(numbers) != step).any():
        return None
    return range(first, int(numbers[-1]) + 1, step)


def cycled_rows(paths: range, own: range) -> Rows:
    """The position of each of `paths` among `own`, which repeats beyond its ends."""
    numbers = np.arange(paths.start, paths.stop, paths.step)
    return (numbers - own.start) // own.step % len(own)
