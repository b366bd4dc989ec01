"""What the time loop asks of an engine."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import torch
from torch import Tensor

from .._core.types import Auto, History, Scalar, Vector
from .._noise.address import Address
from .._noise.integrals import Packed, StepIntegrals
from .._operators.initial import Rows
from .._operators.state import State
from .._runs.settings import Settings
from .._schemes.base import Stepper, noise_arguments

_RECOMPUTE_FROM_STEPS = 256


@dataclass(frozen=True)
class Work:
    """What an engine is built for: a run with its scheme bound.

    Attributes:
        run: the problem, the sizes and the options.
        scheme: the scheme, bound to the discretised equation.
        start: the first path's initial state.
        paths: how many paths this process will solve.
        increments: Brownian increments that replace the seed's.
        recompute: whether the backward pass runs the steps again, to save memory.
    """

    run: Settings
    scheme: Stepper
    start: Annotated[Tensor, "1 size"]
    paths: int
    increments: Annotated[Tensor, "paths steps noise_modes"] | None = None
    recompute: Auto = "auto"

    def step(self, t: Scalar, y: Vector, noise: Packed) -> Vector:
        """The state one step after `y`."""
        return self.scheme.step(State(t, y), *noise_arguments(self.scheme, noise))

    @property
    def integrals(self) -> StepIntegrals:
        """The integrals of the noise that the scheme takes in each step."""
        return self.scheme.bound_integrals

    @property
    def ignores_noise(self) -> bool:
        """Whether B is 0 and the step takes nothing else that the seed gives."""
        takes_more = self.integrals.needs or self.run.problem._memory is not None
        return self.scheme.B.is_zero and not takes_more and self.increments is None

    @property
    def address(self) -> Address:
        """That of all that a step draws. One Brownian motion stands for a noise that it ignores."""
        address = self.run.address
        if self.ignores_noise:
            return replace(address, fields=1, modes=(1,) * len(address.modes))
        return self.integrals.address(address)

    @property
    def recomputes(self) -> bool:
        """Whether a backward pass would run the steps again."""
        if not torch.is_grad_enabled():
            return False
        if self.recompute == "auto":
            return self.run.steps >= _RECOMPUTE_FROM_STEPS
        return bool(self.recompute)


class Engine(ABC):
    """A way to take steps. Paths are named by rows: their positions among the run's paths.

    Attributes:
        batch: the most paths that one call of `advance` should take.
        stretch: the most steps that one call should take. They last a second or so, after which
            signals are handled and the paths are checked.
        code: the generated code of one step, where there is any to show.
    """

    batch: int
    stretch: int
    code: str | None = None

    @property
    @abstractmethod
    def compiled(self) -> bool:
        """Whether the steps run as compiled code or as a CUDA graph."""

    def for_work(self, work: Work) -> "Engine | None":
        """This engine for other work, or None if that needs one of its own.

        The work differs only in its seed, its paths' numbers, and the values of its start and of
        its increments.
        """
        return None

    def expect_short_calls(self) -> None:  # noqa: B027
        """Keep what makes the next call quicker, if it takes the same array of paths."""

    @abstractmethod
    def advance(self, rows: Rows, y: Vector, start: int, stops: Sequence[int]) -> History:
        """The states at each of the rising steps `stops`, from the states `y` at step `start`."""


def round_up(count: int, multiple: int) -> int:
    """The least multiple of `multiple` that is at least `count`."""
    return count + -count % multiple


def equal_batches(paths: int, most: int) -> int:
    """The size of the fewest equal batches of at most `most` paths that cover all `paths`."""
    batches = math.ceil(paths / max(most, 1))
    return math.ceil(paths / batches)
