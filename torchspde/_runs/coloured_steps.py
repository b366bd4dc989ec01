"""Coloured noise in the time loop.

A state has one more column after the solution for each Brownian motion: the memory z of its noise.
Being part of the state, it is fused, differentiated, saved and resumed like the rest.
"""

import math
from typing import Annotated

import torch
from torch import Tensor

from .._bases import series
from .._core.types import Auto, Vector
from .._noise.address import Onset
from .._noise.coloured import Coloured, ColouredFilter
from .._noise.past import NoisePast
from .._noise.stream import Stream
from .._operators.initial import Rows
from .._operators.state import State
from .._schemes.base import Stepper
from .settings import Settings


class WithColour(Stepper):
    """A bound scheme that is given the integrals of coloured noise for its increments."""

    def __init__(self, scheme: Stepper, run: Settings) -> None:
        self.scheme = scheme
        self.B = scheme.B
        self.h = scheme.h
        self.bound_integrals = scheme.bound_integrals
        self._size = run.size
        self._filter = colour_filter(run).placed(run.place)

    def _noise_argument(self, increments: Vector) -> Vector:
        return increments

    def step(self, state: State, dW: Vector) -> Vector:
        y = state.y[..., : self._size]
        z = state.y[..., self._size :]
        noise = self.scheme._noise_argument(self._filter.increments(z, dW))
        y = self.scheme.step(State(state.t, y), noise)
        return torch.cat([y, self._filter.advanced(z, dW)], -1)


def colour_filter(run: Settings) -> ColouredFilter:
    """The coefficients of the run's steps, for each Brownian motion."""
    memory = run.noise_memory()
    assert memory is not None and isinstance(memory.of_noises, Coloured)
    law = memory.of_noises
    # One number for all motions is cheaper to apply.
    law = law.of_noises([0]) if law.is_shared else law.repeated(math.prod(run.noise_modes))
    return law.filter(run.h)


def first_memory(run: Settings, rows: Rows) -> Annotated[Tensor, "paths noise_size"]:
    """z at the start: that of the solution that the run goes on from, and else a stationary one."""
    noises = run.problem.noise_fields
    address = Onset(run.seed, noises, run.noise_modes, 1, 1.0, t_start=run.t_start)
    device = run.place.device
    compile: Auto = "auto" if device.type == "cpu" and run.compile else False
    fresh = run.place(Stream(address, run.path_numbers(rows), device, compile).take(0, 1)[0])
    past = run.past_of(rows)
    if past is None or past.edges is not None:
        return fresh
    known = run.place(past.values)
    is_known = series.resize(torch.ones_like(known), run.noise_modes).flatten(1) > 0
    return torch.where(is_known, series.resize(known, run.noise_modes).flatten(1), fresh)


def past_in(run: Settings, state: Vector) -> NoisePast:
    """The memory that these states of the time loop hold."""
    z = state[:, run.size : run.size + run.memory_size]
    return NoisePast(z.unflatten(-1, (-1, 1, *run.noise_modes)).clone())
