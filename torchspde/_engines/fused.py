"""The whole time loop as machine code, on the CPU."""

import bisect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import torch_internals
from .._core.types import History, Scalar, Vector
from .._fused.graph import PATHS, Untraceable
from .._fused.interpreter import Interpreter
from .._fused.program import Drawn, Given, program_for
from .._fused.tracing import Tape
from .._native import machine
from .._operators.initial import Rows
from .base import Engine, Work, equal_batches
from .noise_source import Supply

_STRETCH_CYCLES = 10**9
_BATCH_NUMBERS, _GIVEN_NUMBERS = 2**20, 2**22
# Each stretch walks down the noise's tree anew, which takes as long as some tens of steps.
_GOOD_STRETCH = 1024


def why_unavailable() -> str | None:
    """Why this process can fuse no step at all, if it cannot."""
    missing = torch_internals.missing_for_tracing()
    return f"this PyTorch has no {missing}" if missing else machine.unavailable()


class FusedEngine(Engine):
    """Raises `Untraceable` for a step that it cannot run exactly as PyTorch would."""

    compiled = True

    def __init__(self, work: Work, per_path: bool = False) -> None:
        run, self.work, self._rows = work.run, work, len(work.run.paths) * per_path
        self.supply = supply = Supply(work)
        self.address = work.integrals.address(run.address)
        self._noise_size = work.integrals.drawn_size if supply.is_own else work.integrals.width
        tape = self._trace(work.start.requires_grad or supply.needs_gradients)
        if tape.needs_gradients and not tape.state_is_live:
            tape = self._trace(True)
        self.program = program = program_for(tape)
        self.values = program.constants.values(tape.values(run.place.dtype))
        self.own = tape.own_values(run.place.dtype)
        self._differentiated, self.code = tape.state_is_live, program.text
        self._compare_with_eager()

        abreast = program.lanes * torch.get_num_threads()
        steps = _STRETCH_CYCLES / program.cycles
        held = max(run.state_size, self._noise_size * bool(work.integrals.needs))
        rounds = min(steps / min(run.steps, _GOOD_STRETCH), _BATCH_NUMBERS / held / abreast)
        if not supply.is_own:
            rounds = min(rounds, supply.most_paths / abreast)
        rounds = equal_batches(-(-work.paths // abreast), int(rounds))
        self.batch, steps = min(rounds * abreast, work.paths), steps / rounds
        if not supply.is_own:
            steps = min(steps, _GIVEN_NUMBERS / (self.batch * supply.numbers_per_step))
        self.stretch = 8 * max(1, int(steps / 8))

    def _step(self, t: Scalar, y: Vector, noise: Vector) -> Vector:
        """The loop draws its own normals where it can, and the step then makes the integrals."""
        return self.work.step(t, y, self.work.integrals.of(noise) if self.supply.is_own else noise)

    def _trace(self, differentiated: bool) -> Tape:
        work, run = self.work, self.work.run
        if torch.is_inference_mode_enabled():
            # There, composite operators such as flatten are not broken into their parts.
            with torch.inference_mode(False), torch.no_grad():
                return self._trace(False)
        live = differentiated and torch.is_grad_enabled()
        y = work.start.detach().repeat(PATHS, 1).requires_grad_(live)
        noise = y.new_zeros(PATHS, self._noise_size)
        noise.requires_grad_(live and self.supply.needs_gradients)
        return Tape(self._step, (run.place(run.t_start), y, noise), self._rows)

    @torch.no_grad()
    def _compare_with_eager(self) -> None:
        """A trace cannot see randomness, state kept in Python, or a use of the batch's size."""
        run, start = self.work.run, self.work.start.detach()
        step, paths, draws = run.steps // 2, self._rows or PATHS + 1, np.random.default_rng(0)
        y = start * run.place(1 + 0.01 * draws.standard_normal((paths, run.state_size)))
        y = y + run.place(0.01 * draws.random((paths, 1)) / (1 + np.arange(run.state_size)) ** 3)
        increments = run.place(draws.normal(0, run.h**0.5, (paths, self._noise_size)))
        given = self.given(np.arange(paths), self.values, self.own, increments[:, None])
        states = self.program.run(given, y.numpy(), [step, step + 1], run.clock)
        ours = self.program.untiled(states[:, 1], len(y))
        theirs = self._step(run.place(run.time_at(step)), y, increments).numpy()
        finite = np.isfinite(theirs).all(1) & np.isfinite(ours).all(1)
        tolerance = (
            1e3
            * np.finfo(ours.dtype).eps
            * math.sqrt(run.state_size)
            * np.abs(theirs[finite]).max(initial=0)
        )
        if np.abs(ours[finite] - theirs[finite]).max(initial=0) > tolerance:
            raise Untraceable("it gives another result when it is called again")

    def given(self, rows: Rows, values: Any, *optional: Any) -> Given:
        """After the values come the paths' own ones and the increments, or None for either."""
        run = self.work.run
        own, noise = (x if x is None else x.detach().numpy() for x in optional)
        drawn = Drawn(self.address, run.path_numbers(rows))
        return Given(values.detach().numpy(), own, drawn if noise is None else noise)

    def advance(self, rows: Rows, y: Vector, start: int, stops: Sequence[int]) -> History:
        work, own = self.work, None if self.own is None else self.own[rows]
        noise = None if self.supply.is_own else self.supply.take(rows, start, stops[-1])
        tensors = self.values, own, None if noise is None else noise.transpose(0, 1)
        if self._differentiated and torch.is_grad_enabled():
            return _Advance.apply(self, rows, start, stops, y, *tensors)
        given = self.given(rows, *tensors)
        states = self.program.run(given, y.detach().numpy(), [start, *stops], work.run.clock)
        return torch.from_numpy(self.program.untiled(states[:, 1:], len(rows)))


class _Advance(torch.autograd.Function):
    """Keeps a state every √M steps, from which the backward pass runs each interval again."""

    @staticmethod
    def forward(
        ctx: Any,
        engine: FusedEngine,
        rows: Rows,
        start: int,
        stops: Sequence[int],
        y: Vector,
        *tensors: Tensor | None,
    ) -> History:
        run, program = engine.work.run, engine.program
        every = 8 * math.ceil(math.sqrt(run.steps) / 8)
        bounds = sorted({start, *stops, *range(start + -start % every, stops[-1], every)})
        states = program.run(engine.given(rows, *tensors), y.detach().numpy(), bounds, run.clock)
        ctx.engine, ctx.rows, ctx.bounds = engine, rows, bounds
        ctx.wanted = [bisect.bisect_left(bounds, stop) for stop in stops]
        ctx.save_for_backward(torch.from_numpy(states), y, *tensors)
        return torch.from_numpy(program.untiled(states[:, ctx.wanted], len(rows)))

    @staticmethod
    def backward(ctx: Any, gradient: History) -> tuple[Tensor | None, ...]:
        states, y, *tensors = ctx.saved_tensors
        engine, bounds = ctx.engine, ctx.bounds
        if torch.is_grad_enabled() or torch_internals.may_be_batched_gradient(gradient):
            return None, None, None, None, *_by_autograd(ctx, gradient, y, *tensors)
        cotangents = np.zeros((len(y), len(bounds), y.shape[1]), engine.program.dtype)
        cotangents[:, ctx.wanted] = gradient.numpy()
        given, clock = engine.given(ctx.rows, *tensors), engine.work.run.clock
        found = engine.program.pull_back(given, states.numpy(), bounds, clock, cotangents)
        return None, None, None, None, *(g if g is None else torch.from_numpy(g) for g in found)


def _by_autograd(ctx: Any, gradient: History, *inputs: Any) -> list[Tensor | None]:
    """The backward pass in PyTorch, for a gradient that is differentiated again or batched."""
    run, bounds, again = ctx.engine.work.run, ctx.bounds, torch.is_grad_enabled()
    program = ctx.engine.program
    take_step = Interpreter(program.step.graph, program.step.result, program.constants.offsets)
    with torch.enable_grad():
        # A view cuts the ways from one input to another, which would be counted twice.
        y, values, own, given = inputs = tuple(x if x is None else x.view_as(x) for x in inputs)
        if given is None:
            given = run.place(ctx.engine.supply.drawn(ctx.rows, bounds[0], bounds[-1]))
            given = given.transpose(0, 1)
        states, stops = [], {bounds[index] for index in ctx.wanted}
        for step, noise in enumerate(given.unbind(1), start=bounds[0]):
            y = take_step(
                values, len(y), time=run.place(run.time_at(step)), state=y, noise=noise, own=own
            )
            states += [y] * (step + 1 in stops)
        live = [x for x in inputs if x is not None and x.requires_grad]
        options = {"create_graph": again, "materialize_grads": True}
        found = iter(torch.autograd.grad(torch.stack(states, 1), live, gradient, **options))
    return [next(found) if x is not None and x.requires_grad else None for x in inputs]
