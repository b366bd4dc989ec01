"""Which row of a problem's per-path values a path takes, where its position does not say."""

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


def drawn_rows(paths: range, seed: int, count: int) -> Rows:
    """One of `count` rows for each path, drawn uniformly from the seed and its number alone."""
    numbers = np.arange(paths.start, paths.stop, paths.step).astype(np.uint64)
    # SplitMix64, which gives any term of its sequence without those before it.
    state = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    bits = state + numbers * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits = bits ^ (bits >> np.uint64(31))
    return (bits % np.uint64(count)).astype(np.int64)
