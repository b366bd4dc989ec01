"""From the changes between successive doublings of a size, to the error that is left."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from .norms import Final, inner, rms

# A rate of 0.1. Anything slower cannot be told from no convergence.
_SLOWEST_RATIO = 0.933
STEEPEST = 8.0


@dataclass(frozen=True)
class Curve:
    """An error against one size, as straight lines between points on logarithmic axes."""

    sizes: Annotated[np.ndarray, "points"]
    errors: Annotated[np.ndarray, "points"]

    def __call__(self, sizes: Any) -> Any:
        x, known = np.log(sizes), np.log(self.sizes)
        y = np.log(np.clip(self.errors, 1e-150, 1e150))
        slope = max((y[0] - y[1]) / (known[1] - known[0]), 0.5)
        errors = np.exp(
            np.minimum(np.interp(x, known, y) + slope * np.maximum(known[0] - x, 0), 350)
        )
        return np.where(errors < 1e-149, 0.0, np.where(errors > 1e149, np.inf, errors))

    def joined(self, other: "Curve") -> "Curve":
        """With an independent error that is known at the same sizes."""
        return Curve(self.sizes, np.hypot(self.errors, other.errors))

    def rate(self, low: float, high: float) -> float:
        coarse, fine = float(self(low)), float(self(high))
        if fine == 0 or math.isinf(coarse):
            return STEEPEST if fine == 0 else 0.0
        return min(math.log(coarse / fine) / math.log(high / low), STEEPEST) if coarse else 0.0


def parting(changes: Sequence[Final], final: Final) -> float:
    """The smallest typical change at which a few paths went another way altogether, or inf."""
    sizes = final.flatten(1).norm(dim=1).clamp(min=max(rms(final), 1e-150))
    shares = [change.flatten(1).norm(dim=1) / sizes for change in changes]
    typical = [s.quantile(0.5).item() for s in shares if s.max() > max(0.3, 50 * s.quantile(0.5))]
    return min(typical) * rms(final) if typical else math.inf


@dataclass(frozen=True)
class Trend:
    """Each further change is taken to be `ratio` times the one before, at the same angle to it.

    The angle matters at slow rates: at rate ¼, changes that line up add to 3.4 times as much as
    independent ones.
    """

    last: float
    ratio: float
    cosine: float

    @classmethod
    def of(cls, changes: Sequence[Final], rounding: float) -> "Trend":
        sizes = [rms(change) for change in changes]
        if not sizes or sizes[-1] <= rounding:
            return cls(0.0, 2**-STEEPEST, 0.0)
        if len(sizes) == 1:
            return cls(sizes[0], 1.0, 0.0)
        # A mean of roots, so that one wild path does not set the rate.
        typical = [change.flatten(1).norm(dim=1).sqrt().mean().item() ** 2 for change in changes]
        ratios = np.array(typical[1:]) / np.maximum(typical[:-1], rounding)
        ratio = float(ratios[-1])
        if len(ratios) > 1 and ratios[-2] > 0:
            steady, hiccup = 0.8 < ratio / ratios[-2] < 1.25, ratios[-2] < _SLOWEST_RATIO <= ratio
            ratio = math.sqrt(ratio * ratios[-2]) if steady or hiccup else ratio
        cosine = inner(changes[-1], changes[-2]) / (sizes[-1] * max(sizes[-2], rounding))
        return cls(sizes[-1], max(ratio, 2**-STEEPEST), min(max(cosine, 0.0), 1.0))

    @property
    def falls(self) -> bool:
        return self.ratio < _SLOWEST_RATIO

    @property
    def ahead(self) -> float:
        """How far the limit lies along the last change, as a multiple of it."""
        along = self.ratio * self.cosine
        return along / (1 - along) if self.falls else 0.0

    def rest(self, doublings: Any = 0.0) -> Any:
        """The error so many doublings past the finest level. With no fall, the last change."""
        if not self.falls:
            return self.last * np.ones_like(doublings, dtype=float)
        total = math.sqrt((1 + 2 * self.ahead) / (1 - self.ratio**2))
        return self.last * total * self.ratio ** (1 + np.asarray(doublings, dtype=float))
