"""The second constant of Φ⁴₃, as a scheme itself generates it.

At second order in g, the drift −g:u³: pushes a slow part φ of the solution by 9g²Cφ, with

    C = 2 Σ ∫ G(r)² R(r) dr.

The sum is over all earlier evaluations of the drift. G is the covariance of the scheme's
stationary linear solution between then and now, at the distance r. R is its response now to the
force then. Both leave out the constant mode. As h → 0, the sum becomes an integral over time.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._bases.grids import Grid
from .._bases.intervals import Interval
from .._bases.space import Space
from .._core.errors import InputError
from .._operators.discretization import Discretization
from .base import Stepper
from .linear_step import LinearStep, linear_step

_OR_BY_HAND = "or subtract the constant yourself"
_GAUSS_POINTS = 8
# The sum ends where its slowest term has fallen by e to this power.
_LAST_EXPONENT = 25.0

ByStages = Annotated[Tensor, "later earlier paths modes"]


def _sum_rule(terms: float) -> Iterator[tuple[float, float]]:
    """Nodes and weights for Σ f(m) over 0 ≤ m < `terms`, where f is a sum of decaying exponentials.

    The first terms are taken as they are. Each later block of terms ends four times as far out as
    it starts, and gets the Gauss rule of the discrete Chebyshev polynomials.
    """
    start = _GAUSS_POINTS
    yield from ((m, 1.0) for m in range(start))
    degrees = np.arange(1, _GAUSS_POINTS)
    while start < terms:
        count = 3.0 * start
        off_diagonal = degrees / 2 * np.sqrt((count**2 - degrees**2) / (4 * degrees**2 - 1))
        offsets, vectors = np.linalg.eigh(np.diag(off_diagonal, -1), UPLO="L")
        nodes = start + (count - 1) / 2 + offsets
        yield from zip(nodes.tolist(), (count * vectors[0] ** 2).tolist(), strict=True)
        start *= 4


class _Kernels:
    """Functions of the distance r between two points, given by a factor on each mode of a field.

    Between walls they are those of the periodic box that mirrors the domain, and so they hold away
    from the walls. They are even along each axis, so half of each period serves.
    """

    def __init__(self, space: Space, field: int) -> None:
        self._modes = space.modes
        self._tables = []
        weights = []
        harmonics = []
        bases = space.domain.of_field(field).bases
        for basis, grid, modes in zip(bases, space.grids, space.modes, strict=True):
            if not (isinstance(basis, Interval) and isinstance(grid, Grid)):
                raise InputError(
                    "sunset needs modes that are plain sines and cosines. Use a box with periodic, "
                    f"Dirichlet or Neumann axes, {_OR_BY_HAND}."
                )
            own = basis.harmonics(modes)
            period = basis._lengths_per_period * basis.length
            # A coarser grid aliases as the run's drift does, and a finer one changes nothing.
            cells = min(basis.period(grid), 3 * int(own.max()) + 1)
            folded = np.minimum(np.arange(cells), cells - np.arange(cells))
            counts = np.bincount(folded)
            waves = np.cos(2 * math.pi / cells * np.outer(own, np.arange(len(counts))))
            norms = np.where(own == 0, 1 / period, 1 / basis.length)
            self._tables.append(space.place(norms[:, None] * waves))
            weights.append(counts * period / cells)
            harmonics.append(own)
        self._weights = space.place(functools.reduce(np.multiply.outer, weights)).flatten()
        self.is_wave = space.place(functools.reduce(np.add.outer, harmonics)).flatten() > 0

    def _values(self, factors: Annotated[Tensor, "*batch modes"]) -> Tensor:
        axes = len(self._modes)
        values = torch.where(self.is_wave, factors, 0.0).unflatten(-1, self._modes)
        for table in self._tables:
            values = values.movedim(-axes, -1) @ table
        return values.flatten(-axes)

    def diagram(self, G: ByStages, R: ByStages) -> Annotated[Tensor, "later paths"]:
        """2∫G²R dr, summed over the earlier stages."""
        return 2 * ((self._values(G).square() * self._values(R)) @ self._weights).sum(1)


def _step_of_field(scheme: Stepper, equation: Discretization, h: float, field: int) -> LinearStep:
    """One field's part of the scheme's step, with one row if all paths have the same."""
    step = linear_step(scheme, equation, h)
    if step is None:
        raise InputError(
            f"sunset cannot be worked out for {scheme!r}: without the drift, its step is not "
            f"linear in each mode, or it remembers earlier steps. Leave the scheme out, "
            f"{_OR_BY_HAND}."
        )
    amplitudes = equation.B.mode_amplitudes
    assert amplitudes is not None
    rows = None if max(amplitudes.dim(), equation.A.eigenvalues.dim()) > 1 else 1
    return LinearStep(
        *(part.chunk(equation.space.fields, -1)[field][..., :rows, :] for part in step)
    )


def sunset_constant(
    bind: Callable[[], Discretization], scheme: Stepper, h: float, field: int
) -> Annotated[Tensor, "paths"]:
    """C for one field, with steps of length `h`. It is one number if all paths have the same.

    `bind` gives the equation in full precision, with its coefficients as its state.
    """
    equation = bind()
    kernels = _Kernels(equation.space, field)
    of_state, of_noise, of_force = _step_of_field(scheme, equation, h, field)
    stage_of_state = of_state[:-1]
    end_of_force = of_force[:, -1]
    decay = torch.where(kernels.is_wave, of_state[-1], 0.0)
    slowest = decay.abs().max().item()
    if slowest >= 1:
        raise InputError(
            "sunset needs a linear part under which every mode but the constant one decays, in "
            "each step of the scheme. Move terms that make modes grow, such as 50*u, to the drift."
        )

    variance = of_noise[:, -1].square().sum(0) / (1 - decay.square())
    # Between each output of a step and each of its stages.
    covariance = of_state[:, None] * stage_of_state * variance
    covariance = covariance + torch.einsum("nipm,njpm->ijpm", of_noise, of_noise[:, :-1])
    by_stage = kernels.diagram(covariance[:-1], of_force[:, :-1].transpose(0, 1))

    # The stages of the step before. Each step further back adds a factor of `decay`.
    G = stage_of_state[:, None] * covariance[-1]
    R = stage_of_state[:, None] * end_of_force
    # A decay below 0, such as Crank–Nicolson's, is smooth only over every second step.
    stride = 2 if (decay < 0).any() else 1
    terms = _LAST_EXPONENT / (-3 * stride * math.log(slowest)) if slowest > 0 else 1
    for node, weight in _sum_rule(terms):
        for offset in range(stride):
            factor = (decay**stride) ** node * decay**offset
            by_stage = by_stage + weight * kernels.diagram(factor * G, factor * R)

    # A slow part of the solution feels each stage as the first mode does.
    shares = end_of_force[..., 0]
    return (shares * by_stage).sum(0) / shares.sum(0)
