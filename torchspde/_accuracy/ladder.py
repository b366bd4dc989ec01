"""Refining and extrapolating, as error estimates, plans, studies and expectations all do it.

A few paths are solved on the same noise at sizes that double. Those solutions are the rungs of a
`Ladder`, and the difference between two rungs is a `Change`. The changes still to come are taken
to be a geometric series, the `Tail`, whose sum is the error of the finest rung. An `ErrorBySize`
gives the error that follows at any size.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .norms import Final, difference, inner, path_norms, rms

Sizes = TypeVar("Sizes")

# An order of 0.1. A slower fall cannot be told from none.
SLOWEST_RATIO = 0.933
# The highest order that is ever reported or relied on.
HIGHEST_ORDER = 8.0
# A solution this many times larger than a finer one is unstable, though it is still finite.
_UNSTABLE_GROWTH = 1e3


@dataclass(frozen=True)
class Change:
    """The difference between two rungs on each path, in the solution or in a functional of it.

    `unseen` is what a rare path that the sample lacks may add to the mean square.
    """

    values: Final
    unseen: float = 0.0

    @classmethod
    def between(cls, fine: Final, coarse: Final) -> "Change":
        return cls(difference(fine, coarse))

    @functools.cached_property
    def rms(self) -> float:
        """The root mean square, which a strong error is made of."""
        return math.sqrt(inner(self.values, self.values) + self.unseen)

    @property
    def scatter(self) -> float:
        """The standard error of `rms`, relative to it."""
        squares = path_norms(self.values) ** 2
        if len(squares) < 2 or not squares.any():
            return 0.0
        return (squares / squares.mean()).std().item() / (2 * math.sqrt(len(squares)))

    @functools.cached_property
    def mean(self) -> float:
        """The size of the mean, which a weak error is made of."""
        return self.values.mean(0).norm().item()

    @functools.cached_property
    def mean_error(self) -> float:
        """The standard error of `mean`."""
        return math.sqrt((self.values.var(0).sum().item() + self.unseen) / len(self.values))


def _typical_size(change: Change) -> float:
    """A mean of roots, so that one wild path does not set the ratio."""
    return path_norms(change.values).sqrt().mean().item() ** 2


def _next_ratio(sizes: Sequence[float]) -> float:
    """The ratio that the changes to come are taken to have, after changes of these sizes."""
    ratio = sizes[-1] / sizes[-2]
    if len(sizes) > 2 and _is_hiccup(sizes[-2] / sizes[-3], ratio):
        return math.sqrt(sizes[-1] / sizes[-3])
    return ratio


def _is_hiccup(before: float, ratio: float) -> bool:
    """Whether a change fails to fall after one that did, as at a bump in the data's spectrum."""
    return before < SLOWEST_RATIO <= ratio


def _alignment(last: Change, before: Change, rounding: float) -> float:
    """The cosine of the angle between two changes, or 0 if they point apart."""
    cosine = inner(last.values, before.values) / (last.rms * max(before.rms, rounding))
    return min(max(cosine, 0.0), 1.0)


@dataclass(frozen=True)
class Tail:
    """The changes past the finest rung, each `ratio` times the size of the one before.

    `last` is the size of the change that led to that rung. `alignment` is the cosine of the angle
    between successive changes: 0 if they are independent, and 1 if they add up like numbers. At
    order ¼, the second kind sum to 3.4 times as much as the first.
    """

    last: float
    ratio: float
    alignment: float = 0.0

    @classmethod
    def observed(cls, changes: Sequence[Change], rounding: float) -> "Tail":
        """The tail that goes on as these changes end. A change below `rounding` counts as none."""
        if not changes or changes[-1].rms <= rounding:
            return cls.of_order(0.0, HIGHEST_ORDER)
        if len(changes) == 1:
            return cls(changes[0].rms, 1.0)
        ratio = _next_ratio([max(_typical_size(change), rounding) for change in changes])
        return cls(changes[-1].rms, ratio, _alignment(changes[-1], changes[-2], rounding))

    @classmethod
    def of_order(cls, last: float, order: float, alignment: float = 0.0) -> "Tail":
        """The tail of an error that is proportional to size^−order."""
        return cls(last, 2.0**-order, alignment)

    @property
    def falls(self) -> bool:
        return self.ratio < SLOWEST_RATIO

    @property
    def ahead(self) -> float:
        """How far the limit lies along the last change, as a multiple of it."""
        along = self.ratio * self.alignment
        return along / (1 - along) if self.falls else 0.0

    def share_left(self, doublings: float) -> float:
        """The share of any rung's error that is left so many doublings later."""
        return self.ratio**doublings

    def doublings_to(self, share: float) -> int:
        """How many doublings leave at most this share of an error."""
        return math.ceil(math.log(min(share, 1.0)) / math.log(self.ratio))

    def error(self, doublings: float = 0.0) -> float:
        """The error so many doublings past the finest rung. With no fall, it is the last change."""
        if not self.falls:
            return self.last
        whole_series = self.last * math.sqrt((1 + 2 * self.ahead) / (1 - self.ratio**2))
        return whole_series * self.share_left(1 + doublings)

    def errors(self, doublings: np.ndarray) -> np.ndarray:
        """The `error` at each of these numbers of doublings."""
        return np.array([self.error(float(count)) for count in doublings])


class Ladder(Generic[Sizes]):
    """The final states of the same paths at doubled sizes, from the coarsest that is stable."""

    def __init__(self) -> None:
        self.finals: dict[Sizes, Final] = {}

    def __len__(self) -> int:
        return len(self.finals)

    def add(self, sizes: Sizes, final: Final | None) -> None:
        """Put a finer rung on top. If it blew up, as None says, no rung below is trusted either."""
        if final is None or (self.finals and rms(self.top) > _UNSTABLE_GROWTH * rms(final)):
            self.finals = {}
        if final is not None:
            self.finals[sizes] = final

    @property
    def sizes(self) -> list[Sizes]:
        return list(self.finals)

    @property
    def top(self) -> Final:
        return self.finals[self.sizes[-1]]

    def changes(self) -> list[Change]:
        pairs = itertools.pairwise(self.finals.values())
        return [Change.between(fine, coarse) for coarse, fine in pairs]


def parting_error(changes: Sequence[Change], final: Final, equations: int = 1) -> float:
    """The smallest median change at which a few paths went another way altogether, or inf.

    Paths do so near a threshold, such as the ridge between two wells. If they take several
    `equations` in turn, each is held against the paths of its own.
    """
    norms = path_norms(final).reshape(-1, equations)
    typical = norms.square().mean(0).sqrt().clamp(min=1e-150)
    smallest = math.inf
    for change in changes:
        shares = path_norms(change.values).reshape(-1, equations) / norms.maximum(typical)
        median = shares.quantile(0.5, dim=0)
        parted = shares.amax(0) > (50 * median).clamp(min=0.3)
        smallest = min([smallest, *(median * typical)[parted].tolist()])
    return smallest


@dataclass(frozen=True)
class ErrorBySize:
    """An error against one size, as straight lines between points on logarithmic axes.

    Below the first point it follows its first line, if that falls. Past the last it is constant.
    """

    sizes: Annotated[np.ndarray, "points"]
    errors: Annotated[np.ndarray, "points"]

    def __call__(self, size: float) -> float:
        return float(self.at_each(size))

    def at_each(self, sizes: ArrayLike) -> np.ndarray:
        x = np.log(sizes)
        known_x = np.log(self.sizes)
        # The bounds stand for 0 and for infinity, which have no logarithm.
        known_y = np.log(np.clip(self.errors, 1e-150, 1e150))
        first_order = max((known_y[0] - known_y[1]) / (known_x[1] - known_x[0]), 0.0)
        y = np.interp(x, known_x, known_y) + first_order * np.maximum(known_x[0] - x, 0)
        errors = np.exp(np.minimum(y, 350))
        return np.where(errors < 1e-149, 0.0, np.where(errors > 1e149, np.inf, errors))

    def joined(self, other: "ErrorBySize") -> "ErrorBySize":
        """The sum with an independent error that is known at the same sizes."""
        return ErrorBySize(self.sizes, np.hypot(self.errors, other.errors))

    def order(self, low: float, high: float) -> float:
        """The order at which the error falls between two sizes."""
        coarse = self(low)
        fine = self(high)
        if fine == 0:
            return HIGHEST_ORDER
        if coarse == 0 or math.isinf(coarse):
            return 0.0
        return min(math.log(coarse / fine) / math.log(high / low), HIGHEST_ORDER)
