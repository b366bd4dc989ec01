"""What the noise does under A alone, which has a closed form at any mode and any step size.

Reruns see a few doublings. This sees a spectrum that is flat far past them, or never falls.
"""

import functools
import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np
import torch

from .._bases.axis import Axis
from .._bases.box import Box
from .._bases.intervals import Interval
from .._bases.space import Space
from .._core.functions import Call
from .._core.isolation import pass_on_interruption
from .._core.module import Placement, placed
from .._core.types import Shape
from .._noise.wiener import QWiener, ScalarWiener
from .._operators import linear
from .._operators.derivatives import AXES
from .._runs.settings import Settings
from ..spectra import Spectrum
from .norms import Final
from .reruns import UNFIT, Reruns, within

Table = Annotated[np.ndarray, "fields *cells"]
# By dimension: the doublings of the mode number that are covered, and the cells in each.
_CELLS = {1: (30, 64), 2: (22, 10), 3: (16, 3)}
# ηⱼ = 1/j gives a ratio of 1 between successive doublings, and j^−1.05 gives 0.966.
_MOST_RATIO = 0.98
_CPU = Placement(torch.float64, torch.device("cpu"))


def _far_rates(axis: Axis, j: np.ndarray, known: int) -> np.ndarray:
    """The eigenvalues of any mode numbers. Past the `known` ones they follow Weyl's law."""
    if isinstance(axis, Interval):
        # Wavenumbers repeat their pattern every two modes.
        first = axis.wavenumbers(3)
        return -((first[(j - 1) % 2] + (j - 1) // 2 * (first[2] - first[0])) ** 2)
    rates = axis.rates(known := int(min(max(known, 24), axis.most_modes))).detach().numpy()
    counted, middle = (rates[0] - rates).clip(0) ** (axis.coordinates / 2), known // 2 - 1
    far = counted[-1] + (j - known) * (counted[-1] - counted[middle]) / (known - 1 - middle)
    beyond = rates[0] - far.clip(0) ** (2 / axis.coordinates)
    return np.where(j <= known, rates[np.minimum(j, known) - 1], beyond)


def _axis_rates(box: Box, numbers: Sequence[np.ndarray], known: Shape) -> list[torch.Tensor]:
    each = [_CPU(_far_rates(*axis)) for axis in zip(box.axes, numbers, known, strict=True)]
    return list(torch.meshgrid(each, indexing="ij"))


def _decay_rates(run: Settings, numbers: Sequence[np.ndarray]) -> tuple[Table, bool]:
    """The real parts of A's eigenvalues, and whether it also turns the modes."""
    problem, box = run.problem, run.problem.basis_box
    each = [_axis_rates(own, numbers, run.modes) for own in box.by_field]
    each *= problem.fields // len(each)
    squares = [torch.stack(along) for along in zip(*each, strict=True)]
    variables = dict(zip(AXES, squares, strict=False)) | {"lap": sum(squares[1:], squares[0])}
    space = Space(box.with_conditions(()), problem.fields, (1,) * box.dimensions, "galerkin", _CPU)
    space.is_complex, parts = problem.is_complex, problem.listed_parts("linear")
    entries = linear.entries_of(parts, space, variables)
    rates = torch.zeros_like(squares[0])
    for (target, source, axes), entry in entries.items():
        partners = problem.is_complex and target ^ 1 == source
        if (target, axes) == (source, ()):
            rates[target] = entry
        elif not (target == source or partners) or (len(axes) + partners) % 2 == 0:
            raise ValueError("A does more than damp and turn each mode.")
    return rates.numpy(), any(target != source or axes for target, source, axes in entries)


def _variances(noise: QWiener, box: Box, numbers: Sequence[np.ndarray], known: Shape) -> np.ndarray:
    shape, source = tuple(map(len, numbers)), noise.eigenvalues
    if isinstance(noise, ScalarWiener):
        return np.zeros(shape)
    if finite := noise.finite_modes(box.dimensions):
        table = np.pad(noise.tabulated(box, finite, _CPU).numpy(), (0, 1))
        return table[np.ix_(*(np.minimum(j - 1, n) for j, n in zip(numbers, finite, strict=True)))]
    if isinstance(source, Spectrum):
        k2 = -torch.stack(_axis_rates(noise.own_box(box), numbers, known)).sum(0)
        values = placed(source, _CPU)(k2.clamp(min=0), box.coordinates)
    else:
        form = ("j",) if box.dimensions == 1 else ("j1", "j2", "j3")[: box.dimensions]
        mesh = torch.meshgrid([_CPU(j) for j in numbers], indexing="ij")
        values = Call("QWiener: eigenvalues", placed(source, _CPU), form)(*mesh)
    return np.broadcast_to(_CPU(values).numpy(), shape)


def _phi(z: np.ndarray) -> np.ndarray:
    z = np.minimum(z, 600.0)
    return np.where(z == 0, 1.0, np.expm1(z) / np.where(z == 0, 1.0, z))


def _geometric_sum(log_ratio: np.ndarray, terms: float) -> np.ndarray:
    return terms * _phi(terms * log_ratio) / _phi(log_ratio)


class LinearModel:
    """dX = AX dt + s·dW, with the modes pooled in cells that widen with the mode number.

    Each field's s² is the mean square of its pointwise B. Every result is a mean square.
    """

    def __init__(self, run: Settings) -> None:
        problem, box = run.problem, run.problem.basis_box
        self._scheme, self._t_final = run.scheme, problem.t_final
        doublings, each = _CELLS[box.dimensions]
        spread = np.geomspace(1, 2**doublings, doublings * each + 1).round().astype(np.int64)
        ends = [*(problem.finite_noise_modes() or ()), *run.modes, *run.noise_modes]
        self._edges = np.unique([0, *spread, *ends])
        counts = np.diff(self._edges)
        numbers = [self._edges[:-1] + (counts + 1) // 2] * box.dimensions
        noises = enumerate(problem.noise_channels())
        known = tuple(map(max, run.modes, run.noise_modes))
        self._noise: Table = np.stack(
            [_variances(noise, box.of_field(field), numbers, known) for field, noise in noises]
        )
        self._noise *= functools.reduce(np.multiply.outer, [counts.astype(float)] * box.dimensions)
        self._rates, self._turns = _decay_rates(run, numbers)
        if not (np.isfinite(self._rates) & np.isfinite(self._noise) & (self._noise >= 0)).all():
            raise ValueError("A or Q is not defined at every mode.")

    @classmethod
    def fitted(cls, reruns: Reruns, states: Final) -> "LinearModel | None":
        """With B as it is at `states`. None where B is not pointwise, or A or Q has no far end."""
        run = reruns.run
        if not run.problem.diffusion.pointwise:
            return None
        try:
            part, modes = cls(run), tuple(states.shape[-len(run.modes) :])
            modes = within(modes, run.problem.finite_noise_modes())
            power = reruns.noise_power(states, modes).numpy()
        except UNFIT as error:
            pass_on_interruption(error)
            return None
        trace = (part._noise * part._inside(modes)).reshape(len(power), -1).sum(1)
        strength = np.where(trace > 0, power / np.where(trace > 0, trace, 1.0), 1.0)
        part._noise *= strength.reshape(-1, *[1] * len(modes))
        return part

    def _inside(self, modes: Sequence[float]) -> Annotated[np.ndarray, "*cells"]:
        """The share of each cell that lies within `modes`."""
        shares = [np.clip((n - self._edges[:-1]) / np.diff(self._edges), 0, 1) for n in modes]
        return functools.reduce(np.multiply.outer, shares)

    def energies(self, damping: float = 0.0) -> Annotated[np.ndarray, "*cells"]:
        """At the final time, if the drift damps every mode at the rate `damping`."""
        z = 2 * self._t_final * (self._rates - damping)
        return (self._noise * self._t_final * _phi(np.minimum(z, 400.0))).sum(0)

    def between(
        self, energies: np.ndarray, inner: Sequence[float], outer: Sequence[float]
    ) -> float:
        return float((energies * (self._inside(outer) - self._inside(inner))).sum())

    def past_the_table(self, energies: np.ndarray) -> float:
        """The last doublings, continued as a geometric series. Infinite if they do not fall."""
        ends = [[self._edges[-1] / part] * energies.ndim for part in (4, 2, 1)]
        before, last = self.between(energies, *ends[:2]), self.between(energies, *ends[1:])
        if last <= 0:
            return 0.0
        return last**2 / (before - last) if last < _MOST_RATIO * before else math.inf

    def outside(self, energies: np.ndarray, modes: Sequence[float]) -> float:
        return float((energies * (1 - self._inside(modes))).sum())

    def _weights(self, rates: np.ndarray, steps: float) -> tuple[np.ndarray, np.ndarray]:
        """The log of the scheme's decay over one step, and its factor on that step's noise."""
        z = rates * self._t_final / steps
        decay = z if self._scheme.propagator == "exponential" else -np.log1p(-z)
        exact = getattr(self._scheme, "exact_variance", False)
        return decay, np.sqrt(_phi(2 * z)) if exact else np.exp(decay * self._scheme.noise_age)

    def _driven(self, modes: Shape) -> tuple[np.ndarray, np.ndarray]:
        # The closed forms for a step's error hold only for modes that do not turn.
        noise = self._noise * self._inside(modes) * (not self._turns)
        # Growing modes are few, and the drift decides what becomes of them.
        return noise[noise > 0], np.minimum(self._rates[noise > 0], 0.0)

    def step_errors(self, modes: Shape, steps: np.ndarray) -> Annotated[np.ndarray, "steps"]:
        """The scheme's error in `modes`, against the exact solution in those modes."""
        (noise, rates), errors = self._driven(modes), []
        exact = self._t_final * _phi(2 * rates * self._t_final)
        for count in steps:
            h, (decay, weight) = self._t_final / count, self._weights(rates, count)
            own = h * weight**2 * _geometric_sum(2 * decay, count)
            shared = h * weight * _phi(rates * h) * _geometric_sum(decay + rates * h, count)
            gap = exact + own - 2 * shared
            errors.append(noise @ np.where(gap > 1e-14 * exact, gap, 0.0))
        return np.array(errors)

    def step_change(self, modes: Shape, steps: int) -> float:
        """The change in `modes` from `steps` to twice as many."""
        noise, rates = self._driven(modes)
        (decay, weight), (half, fine) = (self._weights(rates, m) for m in (steps, 2 * steps))
        own = 2 * weight**2 * _geometric_sum(2 * decay, steps)
        finer = fine**2 * _geometric_sum(2 * half, 2 * steps)
        shared = weight * fine * (1 + np.exp(half)) * _geometric_sum(decay + 2 * half, steps)
        gap = own + finer - 2 * shared
        return float(noise @ np.where(gap > 1e-14 * finer, gap, 0.0)) * self._t_final / (2 * steps)
