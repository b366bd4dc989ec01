"""The lengths at which transforms are fast."""

ODD_FACTORS = (1, 3, 5, 9, 15, 25)


def fast_length(least: int) -> int:
    """The smallest m·2^k that is at least `least`, with m among the `ODD_FACTORS`."""
    lengths = []
    for length in ODD_FACTORS:
        while length < least:
            length *= 2
        lengths.append(length)
    return min(lengths)
