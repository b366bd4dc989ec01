"""What `assimilate` returns."""

import dataclasses
from pathlib import Path
from typing import Annotated

import torch
from torch import Tensor

from .._results import solution_file
from .._results.saved_paths import without_private_fields
from .._results.solution import Solution
from .._storage.files import Arrays, require_known_format, save_arrays

ASSIMILATION_FORMAT = 1
_OWN = ("innovations", "innovation_spread", "log_likelihoods")


@without_private_fields
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Assimilation(Solution):
    """The ensemble after each analysis of `ts.assimilate`, and how well it foresaw the data.

    The mean over its paths estimates the solution, and their spread is that estimate's error.

    Args:
        times, coefficients, evaluations, seconds, compiled, basis: as in a `Solution`.
        code, seed, paths, stop_times, failed, field_names: likewise.

    Attributes:
        innovations: each observation less the ensemble's mean forecast of it, in the observations'
            shape. It is NaN where the observation is missing.
        innovation_spread: the standard deviation that the filter predicted for each innovation,
            from the ensemble's spread and the sensor's error.
        log_likelihoods: for each time, the log of the density of its observations, given the
            earlier ones. The forecast is taken to be Gaussian.
    """

    innovations: Annotated[Tensor, "times *sensors"]
    innovation_spread: Annotated[Tensor, "times *sensors"]
    log_likelihoods: Annotated[Tensor, "times"]

    @classmethod
    def _of(cls, ensemble: Solution, **own: Tensor) -> "Assimilation":
        shared = {each.name: getattr(ensemble, each.name) for each in dataclasses.fields(Solution)}
        shared.update(own)
        return cls(**shared)

    @property
    def log_likelihood(self) -> Tensor:
        """That of all the observations. Maximising it fits a problem's parameters."""
        return self.log_likelihoods.sum()

    def save(self, path: str | Path) -> None:
        """Write the ensemble and the innovations to one file that `ts.load` opens.

        Args:
            path: the file, usually ending in `.npz`.
        """
        header, arrays = solution_file.encoded(self)
        header["assimilation"] = {"format": ASSIMILATION_FORMAT}
        arrays |= {name: getattr(self, name).numpy(force=True) for name in _OWN}
        save_arrays(solution_file.checked_target(path), header, arrays, shared=True)


def decoded(header: solution_file.Header, arrays: Arrays, source: Path) -> Assimilation:
    """The one in a file."""
    require_known_format(source, header["assimilation"]["format"], ASSIMILATION_FORMAT)
    ensemble = solution_file.decoded(Solution, header, arrays, source)
    return Assimilation._of(ensemble, **{name: torch.from_numpy(arrays[name]) for name in _OWN})
