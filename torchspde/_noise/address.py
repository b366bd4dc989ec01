"""Which random words each Brownian increment is made of. This is noise format 1.

With steps = m·2^L and m odd, level 0 holds m independent increments and each further level
halves every interval by a Brownian bridge. docs/reference/formats.md has each address.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from .._core.types import Shape

NOISE_FORMAT = 1
# What the numbers are drawn for. Each purpose has keys of its own.
WIENER = 0
INITIAL_FIELD = 1
PARAMETERS = 2
CONTINUED = 3
MEDIUM = 4
COLOUR = 5
EVENT_COUNT = 8
EVENT_TIME = 9
EVENT_MARKS = 10
EVENT_POINT = 11
EVENT_BRIDGE = 12
ROTATION = 16
# On each axis, what the counter's bits can number.
MOST_MODES = (2**24, 2**16, 2**16)
MOST_STEPS = 2**32


def odd_part(steps: int) -> int:
    """`steps` without its factors of 2."""
    return steps // (steps & -steps)


def numbers_at(paths: Sequence[int], rows: np.ndarray) -> np.ndarray:
    """The numbers of the paths at these positions."""
    if isinstance(paths, range):
        return paths.start + rows * paths.step
    return np.array(paths)[rows]


@dataclass(frozen=True)
class Address:
    """All that the increments depend on, but for the path."""

    seed: int
    fields: int
    modes: Shape
    steps: int
    t_final: float
    purpose: int = WIENER

    @property
    def size(self) -> int:
        """The number of Brownian motions in a path."""
        return self.fields * math.prod(self.modes)

    @property
    def offset(self) -> int:
        """The number, within the finest level, of the first step."""
        return 0

    @property
    def tag(self) -> int:
        """The key's third word."""
        return self.roots

    @property
    def roots(self) -> int:
        """The number of increments on level 0."""
        return odd_part(self.steps)

    @property
    def finest(self) -> int:
        """The level whose intervals are the steps."""
        return (self.steps // self.roots).bit_length() - 1

    @functools.cached_property
    def keys(self) -> Annotated[np.ndarray, "levels 4"]:
        """The generator's key for each level."""
        same = (self.seed % 2**32, self.seed >> 32, self.tag)
        keys = [(*same, level + 256 * self.purpose) for level in range(self.finest + 1)]
        return np.array(keys, np.uint32).view(np.int32)

    @functools.cached_property
    def variances(self) -> Annotated[np.ndarray, "levels"]:
        """That of each level's normals: a root's interval, or a quarter of the parent's."""
        shares = [2 ** (level + 1) if level else 1 for level in range(self.finest + 1)]
        return self.t_final / self.roots / np.array(shares, np.float64)

    def words(
        self, paths: Annotated[np.ndarray, "paths"]
    ) -> Annotated[np.ndarray, "3 paths modes"]:
        """The first three counter words of each path and mode."""
        on_three_axes = (*self.modes, 1, 1)[:3]
        field, i, j, k = np.indices((self.fields, *on_three_axes), np.uint32).reshape(4, -1)
        parts = [paths.astype(np.uint32)[:, None], i | (field << 24), j | (k << 16)]
        return np.stack(np.broadcast_arrays(*parts)).view(np.int32)


@dataclass(frozen=True)
class Continuation(Address):
    """The noise after `t_start`. It has one level, whose steps are counted from time 0.

    An increment then depends on the step's size and time alone, and not on where a run ends.
    """

    purpose: int = CONTINUED
    t_start: float = 0.0

    @property
    def h(self) -> float:
        return (self.t_final - self.t_start) / self.steps

    @property
    def offset(self) -> int:
        # A start half way between two steps is common, and must round the same way in every run.
        return math.floor(self.t_start / self.h + 0.618)

    @property
    def tag(self) -> int:
        return int(np.float32(self.h).view(np.uint32))

    @property
    def roots(self) -> int:
        return self.offset + self.steps

    @property
    def finest(self) -> int:
        return 0

    @functools.cached_property
    def variances(self) -> Annotated[np.ndarray, "levels"]:
        return np.array([self.h])


@dataclass(frozen=True)
class Onset(Address):
    """The normals from which a coloured noise starts at `t_start`. It has one step of length 1."""

    purpose: int = COLOUR
    t_start: float = 0.0

    @property
    def tag(self) -> int:
        return int(np.float32(self.t_start).view(np.uint32))
