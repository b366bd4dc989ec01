"""A step that a batch of paths has taken without jumps, and what its paths did within it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from .._core.types import Coeffs, Scalar, Vector
from .._noise.integrals import Packed
from .._operators.bound_linear import phi
from .._operators.discretization import Discretization
from .._operators.initial import Rows
from .._operators.linear_flow import Shares, linear_flow, times_factors
from .._operators.state import State
from .._schemes.base import Stepper, noise_arguments
from .settings import Settings


@dataclass(frozen=True)
class TakenStep:
    """The step `number` of `run`, in which `scheme` has taken the states `before` to `after`.

    Attributes:
        rows: the positions of the batch among the run's paths.
        draw: gives the step's noise for the whole batch.
    """

    run: Settings
    scheme: Stepper
    number: int
    rows: Rows
    before: Vector
    after: Vector
    draw: Callable[[], Packed]

    @classmethod
    def of(
        cls, run: Settings, scheme: Stepper, number: int, before: Vector, noise: Packed
    ) -> "TakenStep":
        """Take this step now, on all of the run's paths."""
        state = State(run.place(run.time_at(number)), before)
        after = scheme.step(state, *noise_arguments(scheme, noise))
        return cls(run, scheme, number, np.arange(len(before)), before, after, lambda: noise)

    @functools.cached_property
    def start(self) -> Scalar:
        return self.run.place(self.run.time_at(self.number))

    @functools.cached_property
    def end(self) -> Scalar:
        return self.run.place(self.run.time_at(self.number + 1))

    @functools.cached_property
    def _noise(self) -> Packed:
        return self.draw()

    def again(self, which: np.ndarray, y: Vector, sign: int = 1) -> Vector:
        """Where these paths of the batch would end from `y`, with their noise times `sign`."""
        size = self.run.size
        state = State(self.start, torch.cat([y, self.before[which, size:]], -1))
        noise = noise_arguments(self.scheme, sign * self._noise[which])
        return self.scheme.step(state, *noise)[:, :size]


class Added(NamedTuple):
    """What the drift and the noise add in a whole step."""

    by_drift: Coeffs
    by_noise: Coeffs


class WithinStep:
    """How much of what a step adds is there at the share θ of it.

    In a mode of rate λ, with z = λh, the drift has added (e^{θz} − 1)/(e^z − 1) of its part. The
    noise has added sinh θz/sinh z of its part, and an Ornstein–Uhlenbeck bridge.

    Attributes:
        flow: the map from θ and y to e^{θhA}y.
    """

    def __init__(self, equation: Discretization, h: float) -> None:
        self._A = equation.A
        self._space = equation.space
        self._h = h
        self._times = functools.partial(times_factors, equation.A, equation.space)
        self.flow = linear_flow(equation.A, h, equation.space)

    def __call__(self, shares: Shares, added: Added, bridge: Coeffs | None) -> Coeffs:
        """`bridge` is B on a Brownian bridge, or None where all of `added` counts as drift."""
        theta = self._space.place(shares[:, None])
        if not self._A.is_diagonal:
            return self._from_flows(shares, added, bridge)
        z = self._space.place(self._A.eigenvalues * self._h)
        total = self._times(theta * phi(theta * z) / phi(z), added.by_drift)
        if bridge is None:
            return total
        early = phi(2 * theta * z) / phi(2 * z)
        total = total + self._times(theta * ((1 - theta) * z).exp() * early, added.by_noise)
        return total + self._times((early * phi(2 * (1 - theta) * z)).sqrt(), bridge)

    def _from_flows(self, shares: Shares, added: Added, bridge: Coeffs | None) -> Coeffs:
        """The drift's share to about 1% in any decaying mode. It stands for the noise's too."""
        theta = self._space.place(shares[:, None])
        halves = np.full(len(shares), 0.5)
        whole = added.by_drift + added.by_noise
        at_end = self.flow(2 * halves, whole)
        in_middle = theta * (1 - theta) / 2 * (whole - at_end)
        if bridge is not None:
            in_middle = in_middle + bridge
        return whole - self.flow(shares, whole) + theta * at_end + self.flow(halves, in_middle)
