"""A traced step with its compiled code, run on tiles of paths."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._core.types import Vector
from .._native.code import aligned
from .._native.machine import Library
from .._native.threads import ThreadedCall
from .._noise.address import Address
from .._noise.native import TREE
from . import loops
from .loops import StepCode
from .tiling import Tiled, Tiling
from .tracing import Tape

# The time at step 0, and the step size.
Clock = tuple[float, float]
# By name, the arguments of one of the `loops`: arrays, indices and addresses.
Arguments = dict[str, Any]
NO_NOISE: Arguments = {**dict.fromkeys((*TREE, "given", "draw", "offset", "kept")), "finest": -1}
# Less work than this is over before a second thread has woken.
_CYCLES_PER_THREAD = 200_000


class Drawn(NamedTuple):
    """The seed's noise, for the paths with these numbers."""

    address: Address
    paths: Annotated[np.ndarray, "paths"]


@dataclass
class KeptCalls:
    """What a forward call leaves for the next, which has the same paths, constants and clock.

    Attributes:
        noise: what draws the seed's noise, with the trees that it has walked down.
        by_threads: the call that is ready for so many threads.
    """

    noise: Arguments = field(default_factory=dict)
    by_threads: dict[int, ThreadedCall] = field(default_factory=dict)


class Given(NamedTuple):
    """What a stretch takes besides its states: the constants, each path's own, and the noise."""

    values: np.ndarray
    own: Annotated[np.ndarray, "paths own_size"] | None
    # Given increments are (paths, steps, noise_size), for just the steps that are run.
    noise: Drawn | np.ndarray
    kept: KeptCalls | None = None


class ReverseStep(NamedTuple):
    """The code of a step's reverse, and what it sums over the steps.

    Each path's `sums` are the gradients to the constants at the places `learned`, and then those
    to its own constants.
    """

    code: StepCode
    sums: Tiling
    learned: np.ndarray
    of_noise: bool


class StepInPyTorch(Protocol):
    """A step that autograd can follow. Its inputs are "time", "state", "noise" and "own"."""

    def __call__(self, values: Tensor, paths: int, **inputs: Tensor) -> Vector: ...


class Program(ABC):
    """The code of a step, and how the `state`, the `noise` and each path's `own` are arranged.

    Attributes:
        cycles: the rough time of one step of one tile, with its noise.
        stored_noise: how many of the seed's normals for one path and step a call holds at once.
    """

    state: Tiling
    noise: Tiling
    own: Tiling
    forward: StepCode
    reverse: ReverseStep
    cycles: float
    stored_noise = 0

    def __init__(self, tape: Tape) -> None:
        self.dtype = np.dtype(str(tape.arguments[1].dtype).removeprefix("torch."))
        self.vector = loops.vector_of(self.dtype)

    @abstractmethod
    def constants_of(self, tape: Tape) -> Tensor:
        """The `Given.values` of a tape that has this program, with their gradients."""

    @abstractmethod
    def own_constants_of(self, tape: Tape) -> Annotated[Tensor, "paths own_size"] | None:
        """The same for `Given.own`."""

    @abstractmethod
    def in_pytorch(self) -> StepInPyTorch: ...

    @abstractmethod
    def _pool(self, values: np.ndarray) -> np.ndarray:
        """The constants as the code reads them. Raises ValueError if they do not fit."""

    @abstractmethod
    def _noise_arguments(self, given: Given, start: int, stop: int) -> Arguments:
        """The arguments, common to all threads, that give the noise of these steps."""

    @abstractmethod
    def _threaded(
        self,
        library: Library,
        name: str,
        threads: int,
        work: int,
        scratch: Callable[[], Arguments],
        common: Arguments,
    ) -> ThreadedCall:
        """The call of a loop whose steps need `work` vectors, on up to so many threads."""

    @property
    def text(self) -> str:
        return self.forward.library.text

    def _vectors(self, count: int, zeros: bool = False) -> np.ndarray:
        return aligned(count * self.vector.lanes, self.dtype, zeros)

    def _require_fit(self, given: Given, states: Tiled, bounds: Sequence[int]) -> None:
        """Check every size that the native code trusts."""
        own = given.own
        noise = given.noise
        if isinstance(noise, Drawn):
            fits = noise.address.size == self.noise.width and bounds[-1] <= noise.address.steps
            paths = len(noise.paths)
        else:
            fits = noise.shape[1:] == (bounds[-1] - bounds[0], self.noise.width)
            paths = len(noise)
        tiles = self.state.tiles(paths)
        fits &= states.shape == (tiles, len(bounds), self.state.vectors, self.vector.lanes)
        fits &= not self.own.width if own is None else own.shape == (paths, self.own.width)
        if not fits or bounds[0] < 0 or any(map(operator.ge, bounds, bounds[1:])):
            raise ValueError(f"States {states.shape} at steps {bounds} do not fit this program.")

    def _run_loop(
        self,
        name: str,
        given: Given,
        states: Tiled,
        bounds: Sequence[int],
        clock: Clock,
        scratch: Callable[[], Arguments],
        more: Arguments | None = None,
    ) -> None:
        self._require_fit(given, states, bounds)
        noise = self._noise_arguments(given, bounds[0], bounds[-1])
        of_steps: Arguments = {
            "bounds": np.array(bounds, np.int64),
            "intervals": len(bounds) - 1,
            "states": states,
            "given": noise.get("given"),
        }
        threads = int(len(states) * (bounds[-1] - bounds[0]) * self.cycles / _CYCLES_PER_THREAD)
        threads = min(threads, torch.get_num_threads())
        ready = {} if given.kept is None else given.kept.by_threads
        if threads in ready:
            ready[threads].run(**of_steps)
            return
        common: Arguments = {
            "step": self.forward.address,
            "tiles": len(states),
            "size": self.state.vectors,
            "noise_size": self.noise.vectors,
            "own": None if given.own is None else self.own.tiled(given.own, self.dtype),
            "own_size": self.own.vectors,
            "pool": self._pool(given.values),
            "indices": self.forward.indices,
            "clock": np.array(clock, np.float64),
            **NO_NOISE,
            **noise,
            **of_steps,
            **(more or {}),
        }
        if name == "forward":
            library = loops.forward_library(self.vector)
            work = self.forward.work
        else:
            library = loops.backward_library(self.vector)
            work = max(self.forward.work, self.reverse.code.work)
        ready[threads] = self._threaded(library, name, threads, work, scratch, common)
        ready[threads].run()

    def run(self, given: Given, y: np.ndarray, bounds: Sequence[int], clock: Clock) -> Tiled:
        """The states at each of the steps `bounds`, from `y` at the first."""
        if y.shape[1:] != (self.state.width,):
            raise ValueError(f"States {y.shape} do not fit this program.")
        size = self.state.vectors
        states = self._vectors(self.state.tiles(len(y)) * len(bounds) * size)
        states = states.reshape(-1, len(bounds), size, self.vector.lanes)
        states[:, 0] = self.state.tiled(y, self.dtype)

        def scratch() -> Arguments:
            return {"scratch": self._vectors(2 * size)}

        self._run_loop("forward", given, states, bounds, clock, scratch)
        return states

    def pull_back(
        self,
        given: Given,
        states: Tiled,
        bounds: Sequence[int],
        clock: Clock,
        cotangents: Annotated[np.ndarray, "paths bounds size"],
    ) -> tuple[np.ndarray | None, ...]:
        """The gradients to the first state and to what is `given`, or None where not live."""
        reverse = self.reverse
        paths = len(cotangents)
        tiles = len(states)
        lanes = self.vector.lanes
        longest = int(np.diff(bounds).max())
        flowing = self.state.tiled(cotangents, self.dtype, repeat_last=False)
        if flowing.shape != states.shape:
            raise ValueError(f"Cotangents {flowing.shape} do not fit the states {states.shape}.")
        sums = self._vectors(tiles * reverse.sums.vectors, zeros=True)
        steps = bounds[-1] - bounds[0] if reverse.of_noise else 0
        to_noise = self._vectors(tiles * steps * self.noise.vectors)

        def scratch() -> Arguments:
            noises = aligned(longest * self.noise.vectors * lanes, np.float64)
            return {"scratch": self._vectors((longest + 2) * self.state.vectors), "noises": noises}

        more: Arguments = {
            "reverse": reverse.code.address,
            "reverse_indices": reverse.code.indices,
            "sum_size": reverse.sums.vectors,
            "cotangents": flowing,
            "sums": sums,
            "noise_cotangents": to_noise,
        }
        self._run_loop("backward", given, states, bounds, clock, scratch, more)
        by_path = reverse.sums.untiled(sums.reshape(tiles, reverse.sums.vectors, lanes), paths)
        shared, to_own = np.split(by_path, [len(reverse.learned)], axis=1)
        to_values = np.zeros_like(given.values)
        to_values[reverse.learned] = shared.sum(0, np.float64)
        to_noise = to_noise.reshape(tiles, steps, self.noise.vectors, lanes)
        to_state = self.state.untiled(flowing[:, 0], paths)
        found = to_state, to_values, to_own, self.noise.untiled(to_noise, paths)
        return tuple(gradient if gradient.size else None for gradient in found)
