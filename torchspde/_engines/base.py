"""What the time loop asks of an engine."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from .._core.types import Auto, History, Scalar, Vector
from .._noise.integrals import Integrals, Packed
from .._operators.initial import Rows
from .._operators.state import State
from .._runs.settings import Settings
from .._schemes.base import Stepper, noise_arguments

_RECOMPUTE_FROM_STEPS = 256


@dataclass(frozen=True)
class Work:
    """A run with its scheme bound. `paths` is the number that this process will solve.

    `start` is the first path's state, and `increments` replace the seed's if they are given.
    """

    run: Settings
    scheme: Stepper
    start: Annotated[Tensor, "1 size"]
    paths: int
    increments: Annotated[Tensor, "paths steps noise_modes"] | None = None
    recompute: Auto = "auto"

    def step(self, t: Scalar, y: Vector, noise: Packed) -> Vector:
        return self.scheme.step(State(t, y), *noise_arguments(self.scheme, noise))

    @property
    def integrals(self) -> Integrals:
        return self.scheme.bound_integrals

    @property
    def recomputes(self) -> bool:
        wanted = (
            self.run.steps >= _RECOMPUTE_FROM_STEPS if self.recompute == "auto" else self.recompute
        )
        return torch.is_grad_enabled() and bool(wanted)


class Engine(ABC):
    """Paths are named by rows: their positions in the run's range of paths."""

    # The most paths, and the most steps, that one call should take. A stretch lasts a second or
    # so, after which signals are handled and the paths are checked.
    batch: int
    stretch: int
    compiled = False
    # The generated code of one step, where there is any to show.
    code: str | None = None

    @abstractmethod
    def advance(self, rows: Rows, y: Vector, start: int, stops: Sequence[int]) -> History:
        """From the states `y` at step `start`, those at each of the rising `stops`."""


def equal_batches(paths: int, most: int) -> int:
    """The size of the fewest equal batches that cover `paths`."""
    return -(-paths // -(-paths // max(most, 1)))
