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
from .._noise.memory import decaying
from .._noise.past import NoisePast
from .._noise.stream import Stream
from .._operators.discretization import Discretization
from .._operators.initial import Rows
from .._operators.state import State
from .._schemes.base import Stepper
from .._schemes.memory_gain import gain_size
from .settings import Settings

ByMotion = Annotated[Tensor, "[paths] noise_size"]

# Steps that differ by less than this share count as equal.
_SAME_STEP = 1e-6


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


def _rates_by_motion(run: Settings, equation: Discretization) -> ByMotion:
    """How fast the mode grows that each Brownian motion drives."""
    problem = run.problem
    channels = len(problem.noise_channels())
    fields = torch.arange(0, channels, channels // problem.noise_fields) % problem.fields
    by_field = equation.A.rates.unflatten(-1, (problem.fields, -1))[..., fields, :]
    rates = series.resize(by_field.unflatten(-1, run.modes), run.noise_modes)
    return rates.flatten(-1 - len(run.modes))


def _covariance_with_mode(law: Coloured, rates: ByMotion, h: float) -> ByMotion:
    """The stationary covariance of z with a mode X ← e^{λh} X + G ΔN."""
    step = law.filter(h)
    exponent = decaying(rates * h)
    with_increment = step.sigma * (1 - step.loss) + step.c * step.renewal * h
    forgotten = step.loss * exponent.exp() - exponent.expm1()
    return gain_size(law, exponent, h) * with_increment / forgotten


def _for_new_step(
    run: Settings, equation: Discretization, rows: Rows, z: Vector, fresh: Vector, old_h: float
) -> Vector:
    """The z of steps of length `old_h`, as one for the run's own steps.

    After a long step z tells of the whole step, and so is tied too closely to the solution to be
    the forcing's last value. A part of it is drawn afresh, which loosens that tie as is needed.
    """
    assert equation.memory is not None
    law = equation.memory.of_noises.repeated(math.prod(run.noise_modes))
    assert isinstance(law, Coloured)
    rates = _rates_by_motion(run, equation)
    ratio = _covariance_with_mode(law, rates, run.h) / _covariance_with_mode(law, rates, old_h)
    ratio = ratio if ratio.dim() == 1 or len(ratio) == 1 else ratio[rows]
    is_loosened = ratio < 1
    kept = torch.where(is_loosened, ratio, 0.0)
    mixed = run.place(kept) * z + run.place((1 - kept**2).sqrt()) * fresh
    return torch.where(is_loosened, mixed, z)


def first_memory(run: Settings, rows: Rows, equation: Discretization | None = None) -> ByMotion:
    """z at the start: that of the solution that the run goes on from, and else a stationary one.

    `equation` is the run's, if that is at hand.
    """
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
    z = series.resize(known, run.noise_modes).flatten(1)
    old_h = run.h if past.step is None or past.step.is_meta else past.step[0].item()
    if not math.isclose(old_h, run.h, rel_tol=_SAME_STEP):
        z = _for_new_step(run, equation or run.discretization(), rows, z, fresh, old_h)
    return torch.where(is_known, z, fresh)


def past_in(run: Settings, state: Vector) -> NoisePast:
    """The memory that these states of the time loop hold."""
    z = state[:, run.size : run.size + run.memory_size]
    step = run.place.setup(run.h).repeat(len(z))
    return NoisePast(z.unflatten(-1, (-1, 1, *run.noise_modes)).clone(), step=step)
