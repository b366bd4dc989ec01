"""The whole time loop as machine code, on the CPU."""

import bisect
import copy
import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from .._core import torch_internals
from .._core.types import History, Scalar, Vector
from .._fused.compiler import program_for
from .._fused.expression import PATHS, Untraceable
from .._fused.program import Drawn, Given, KeptCalls
from .._fused.tracing import Tape
from .._native import machine
from .._noise import native
from .._operators.initial import Rows
from .._runs import lanes
from .base import Engine, Work, equal_batches, round_up
from .noise_source import NoiseSource
from .python_state import PythonState

_STRETCH_CYCLES = 10**9
_BATCH_NUMBERS = 2**20
_GIVEN_NUMBERS = 2**22
# Each stretch walks down the noise's tree anew, which takes as long as some tens of steps.
_GOOD_STRETCH = 1024
# Noise that is drawn before its steps should stay in the cache. But it is drawn for some tens of
# steps at once, if memory allows.
_STORED_NORMALS = 2**20
_FEWEST_DRAWN_STEPS = 64
_MOST_STORED_NORMALS = 2**23
_MOST_KEPT_NORMALS = 2**23
# A state with more numbers is compared with PyTorch's step on one path, and only for a user's code.
_LARGE_STATE = 2**12
_NOT_REPEATABLE = "it gives another result when it is called again"

# What the compiled code reads besides the states. Each is None where the step has none.
PathConstants = Annotated[Tensor, "paths own_size"] | None
GivenNoise = Annotated[Tensor, "paths steps noise_size"] | None


def why_unavailable() -> str | None:
    """Why this process can fuse no step at all, if it cannot."""
    missing = torch_internals.missing_for_tracing()
    return f"this PyTorch has no {missing}" if missing else machine.unavailable()


def _array(tensor: Tensor | None) -> np.ndarray | None:
    return None if tensor is None else tensor.detach().numpy()


class FusedEngine(Engine):
    """Traces one step, and runs it in a compiled loop over paths and steps.

    With `per_path`, the step may hold tensors with a row for each path. Raises `Untraceable` for
    a step that it cannot run exactly as PyTorch would.
    """

    def __init__(self, work: Work, per_path: bool = False) -> None:
        run = work.run
        self._take(work)
        self._rows_of_constants = len(run.paths) if per_path else 0
        # Where it can, the loop draws the normals itself, and the step makes the integrals.
        self._draws_noise = self.noise_source.is_drawn_by_step
        self._noise_size = self._address.size if self._draws_noise else work.integrals.width

        tape = self._trace(work.start.requires_grad or self.noise_source.needs_gradients)
        if tape.needs_gradients and not tape.state_is_live:
            tape = self._trace(differentiated=True)
        self._differentiated = tape.state_is_live
        self.program = program_for(tape, lanes.choices(run, work.paths))
        self.code = self.program.text
        self._constants = self.program.constants_of(tape)
        self._path_constants = self.program.own_constants_of(tape)
        self._compare_with_eager()
        self._choose_sizes()

    def _take(self, work: Work) -> None:
        self.work = work
        self.noise_source = NoiseSource(work)
        self._address = work.address
        self._keeps_calls = False
        # The latest paths, with what their call has left for the next.
        self._kept: tuple[Rows, Given] | None = None

    def expect_short_calls(self) -> None:
        tree = native.OCTET * (self._address.finest + 3)
        fits = tree * self._noise_size * self.batch <= _MOST_KEPT_NORMALS
        self._keeps_calls = fits and self._draws_noise

    def for_work(self, work: Work) -> "FusedEngine":
        other = copy.copy(self)
        other._take(work)
        return other

    @property
    def compiled(self) -> bool:
        return True

    def _choose_sizes(self) -> None:
        """Set `batch` and `stretch`. A round is one path in each lane of each thread."""
        work = self.work
        run = work.run
        paths_per_round = self.program.state.paths_per_tile * torch.get_num_threads()
        steps_in_one_round = _STRETCH_CYCLES / self.program.cycles
        numbers_per_path = run.state_size
        if work.integrals.needs:
            numbers_per_path = max(numbers_per_path, self._noise_size)
        most_rounds = min(
            steps_in_one_round / min(run.steps, _GOOD_STRETCH),
            _BATCH_NUMBERS / numbers_per_path / paths_per_round,
        )
        if not self._draws_noise:
            most_rounds = min(most_rounds, self.noise_source.most_paths / paths_per_round)
        stored_noise = self.program.stored_noise * paths_per_round
        if stored_noise:
            most_rounds = min(most_rounds, _STORED_NORMALS / stored_noise / _FEWEST_DRAWN_STEPS)
        rounds = equal_batches(math.ceil(work.paths / paths_per_round), int(most_rounds))
        self.batch = min(rounds * paths_per_round, work.paths)

        steps = steps_in_one_round / rounds
        if not self._draws_noise:
            steps = min(steps, _GIVEN_NUMBERS / (self.batch * self.noise_source.numbers_per_step))
        elif stored_noise:
            per_step = self.batch * self.program.stored_noise
            fewest = min(_FEWEST_DRAWN_STEPS, _MOST_STORED_NORMALS / per_step)
            steps = min(steps, max(fewest, _STORED_NORMALS / per_step))
        self.stretch = 8 * max(1, int(steps / 8))

    def _step(self, t: Scalar, y: Vector, noise: Vector) -> Vector:
        return self.work.step(t, y, self.work.integrals.of(noise) if self._draws_noise else noise)

    def _trace(self, differentiated: bool) -> Tape:
        if torch.is_inference_mode_enabled():
            # There, composite operators such as flatten are not broken into their parts.
            with torch.inference_mode(False), torch.no_grad():
                return self._trace(differentiated=False)
        run = self.work.run
        differentiated = differentiated and torch.is_grad_enabled()
        y = self.work.start.detach().expand(PATHS, -1).requires_grad_(differentiated)
        noise = y.new_zeros(1).expand(PATHS, self._noise_size)
        noise.requires_grad_(differentiated and self.noise_source.needs_gradients)
        arguments = run.place(run.t_start), y, noise
        return Tape(self._step, arguments, self._rows_of_constants, len(run.modes))

    @torch.no_grad()
    def _compare_with_eager(self) -> None:
        """Raise `Untraceable` unless a step from random states comes out as PyTorch's does.

        A trace cannot see a use of the batch's size, or anything that changes in Python.
        """
        run = self.work.run
        step = run.steps // 2
        size = run.state_size
        if size > _LARGE_STATE and not PythonState(self.work).has_users_code:
            return
        paths = self._rows_of_constants or (1 if size > _LARGE_STATE else PATHS + 1)
        draws = np.random.default_rng(0)
        factors = 1 + 0.01 * draws.standard_normal((paths, size))
        smooth_shifts = 0.01 * draws.random((paths, 1)) / (1 + np.arange(size)) ** 3
        y = self.work.start.detach() * run.place(factors) + run.place(smooth_shifts)
        noise = run.place(draws.normal(0, run.h**0.5, (paths, self._noise_size)))

        given = self.given(np.arange(paths), self._constants, self._path_constants, noise[:, None])
        states = self.program.run(given, y.numpy(), [step, step + 1], run.clock)
        fused = self.program.state.untiled(states[:, 1], paths)
        eager = self._repeatable_step(run.place(run.time_at(step)), y, noise)

        finite = np.isfinite(eager).all(1) & np.isfinite(fused).all(1)
        rounding = np.finfo(fused.dtype).eps * math.sqrt(size)
        tolerance = 1e3 * rounding * np.abs(eager[finite]).max(initial=0)
        if np.abs(fused[finite] - eager[finite]).max(initial=0) > tolerance:
            raise Untraceable(_NOT_REPEATABLE)

    def _repeatable_step(self, t: Scalar, y: Vector, noise: Vector) -> np.ndarray:
        """An eager step. Raises `Untraceable` if calling it again could give another result."""
        first = self._step(t, y, noise).numpy()
        # The first call may have filled caches.
        before = PythonState(self.work)
        if before.has_users_code:
            second = self._step(t, y, noise).numpy()
            change = PythonState(self.work).change_since(before)
            if change:
                raise Untraceable(change)
            if not np.array_equal(first, second, equal_nan=True):
                raise Untraceable(_NOT_REPEATABLE)
        return first

    def given(
        self, rows: Rows, constants: Tensor, path_constants: PathConstants, noise: GivenNoise
    ) -> Given:
        """The program's inputs as arrays. Without `noise`, it draws the seed's."""
        if noise is None:
            source: Drawn | np.ndarray = Drawn(self._address, self.work.run.path_numbers(rows))
        else:
            source = noise.detach().numpy()
        return Given(constants.detach().numpy(), _array(path_constants), source)

    def advance(self, rows: Rows, y: Vector, start: int, stops: Sequence[int]) -> History:
        path_constants = None if self._path_constants is None else self._path_constants[rows]
        noise = None
        if not self._draws_noise:
            noise = self.noise_source.take(rows, start, stops[-1]).transpose(0, 1)
        if self._differentiated and torch.is_grad_enabled():
            stretch = _CheckpointedStretch(self, rows, start, stops)
            return _FusedSteps.apply(stretch, y, self._constants, path_constants, noise)
        if self._kept is not None and self._kept[0] is rows:
            given = self._kept[1]
        else:
            given = self.given(rows, self._constants, path_constants, noise)
            if self._keeps_calls:
                given = given._replace(kept=KeptCalls())
                self._kept = rows, given
        states = self.program.run(given, y.detach().numpy(), [start, *stops], self.work.run.clock)
        return torch.from_numpy(self.program.state.untiled(states[:, 1:], len(rows)))


class _CheckpointedStretch:
    """The paths and the steps of one differentiated call of `advance`.

    Attributes:
        checkpoints: the steps whose states are kept: the start, the stops, and one in about √M.
            The backward pass runs each interval between them again.
        stop_places: where the stops stand among the checkpoints.
    """

    def __init__(self, engine: FusedEngine, rows: Rows, start: int, stops: Sequence[int]) -> None:
        self.engine = engine
        self.rows = rows
        every = 8 * math.ceil(math.sqrt(engine.work.run.steps) / 8)
        regular = range(round_up(start, every), stops[-1], every)
        self.checkpoints = sorted({start, *stops, *regular})
        self.stop_places = [bisect.bisect_left(self.checkpoints, stop) for stop in stops]

    def in_pytorch(
        self, y: Vector, constants: Tensor, path_constants: PathConstants, noise: GivenNoise
    ) -> History:
        """The states at the stops, by operators that autograd can follow."""
        run = self.engine.work.run
        take_step = self.engine.program.in_pytorch()
        start = self.checkpoints[0]
        if noise is None:
            drawn = self.engine.noise_source.drawn(self.rows, start, self.checkpoints[-1])
            noise = run.place(drawn).transpose(0, 1)
        stops = {self.checkpoints[place] for place in self.stop_places}
        own = {} if path_constants is None else {"own": path_constants}
        states = []
        for step, normals in enumerate(noise.unbind(1), start):
            t = run.place(run.time_at(step))
            y = take_step(constants, len(y), time=t, state=y, noise=normals, **own)
            if step + 1 in stops:
                states.append(y)
        return torch.stack(states, 1)


class _FusedSteps(torch.autograd.Function):
    """A stretch whose backward pass is machine code too."""

    @staticmethod
    def forward(
        ctx: Any,
        stretch: _CheckpointedStretch,
        y: Vector,
        constants: Tensor,
        path_constants: PathConstants,
        noise: GivenNoise,
    ) -> History:
        engine = stretch.engine
        given = engine.given(stretch.rows, constants, path_constants, noise)
        clock = engine.work.run.clock
        states = engine.program.run(given, y.detach().numpy(), stretch.checkpoints, clock)
        ctx.stretch = stretch
        ctx.save_for_backward(torch.from_numpy(states), y, constants, path_constants, noise)
        return torch.from_numpy(
            engine.program.state.untiled(states[:, stretch.stop_places], len(y))
        )

    @staticmethod
    def backward(ctx: Any, gradient: History) -> tuple[Tensor | None, ...]:
        stretch: _CheckpointedStretch = ctx.stretch
        states, y, *others = ctx.saved_tensors
        if torch.is_grad_enabled() or torch_internals.may_be_batched_gradient(gradient):
            return None, *_by_autograd(stretch, gradient, [y, *others])
        engine = stretch.engine
        paths, size = y.shape
        cotangents = np.zeros((paths, len(stretch.checkpoints), size), engine.program.dtype)
        cotangents[:, stretch.stop_places] = gradient.numpy()
        given = engine.given(stretch.rows, *others)
        found = engine.program.pull_back(
            given, states.numpy(), stretch.checkpoints, engine.work.run.clock, cotangents
        )
        return None, *(None if part is None else torch.from_numpy(part) for part in found)


def _by_autograd(
    stretch: _CheckpointedStretch, gradient: History, inputs: Sequence[Tensor | None]
) -> list[Tensor | None]:
    """The backward pass in PyTorch, for a gradient that is differentiated again or batched."""
    is_differentiated_again = torch.is_grad_enabled()
    with torch.enable_grad():
        # A view cuts the ways from one input to another, which would be counted twice.
        views: list[Any] = [None if x is None else x.view_as(x) for x in inputs]
        wanted = {place: x for place, x in enumerate(views) if x is not None and x.requires_grad}
        found = torch.autograd.grad(
            stretch.in_pytorch(*views),
            list(wanted.values()),
            gradient,
            create_graph=is_differentiated_again,
            materialize_grads=True,
        )
    by_place = dict(zip(wanted, found, strict=True))
    return [by_place.get(place) for place in range(len(inputs))]
