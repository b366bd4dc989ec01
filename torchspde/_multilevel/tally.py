"""The running sums over the samples of one level."""

from dataclasses import dataclass, field

import numpy as np

from .._ensembles import moments
from .family import Rung

# A level's fine run, and the coarse one that is subtracted from it unless it is the first.
LevelRungs = tuple[Rung, ...]


@dataclass
class Tally:
    """The sums over a level's samples so far, and the count that its current round aims at."""

    count: int = 0
    target: int = 0
    sums: moments.Sums = field(default_factory=lambda: np.zeros(5))

    def add(self, samples: np.ndarray) -> None:
        held = self.sums[:, None] if self.count else None
        with np.errstate(all="ignore"):
            self.sums = moments.accumulate(held, samples[:, None])[:, 0]
        self.count += len(samples)

    @property
    def finite(self) -> bool:
        """Whether every sample was finite."""
        return bool(np.isfinite(self.sums).all())

    @property
    def mean(self) -> float:
        shift, first = self.sums[:2]
        return float(shift + first / self.count)

    @property
    def variance(self) -> float:
        """The sample variance, or 0 for fewer than two samples."""
        if self.count < 2:
            return 0.0
        first, second = self.sums[1:3]
        return max(float(second - first**2 / self.count), 0.0) / (self.count - 1)

    @property
    def effective_sample_size(self) -> float:
        """About how many samples carry the variance: their count over their kurtosis."""
        central = moments.central_moments(self.sums, max(self.count, 1))
        if central.fourth > 0:
            return float(self.count * central.second**2 / central.fourth)
        return 0.0
