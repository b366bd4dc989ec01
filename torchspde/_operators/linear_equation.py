"""The linear equation dX = AX dt + B dW from X = 0, with a constant B, in closed form.

Its solution is the stochastic convolution ∫₀ᵗ e^{A(t − s)} B dW(s). A scheme replaces that by

    X ← decay·X + gain·B ΔW,

so every moment below is a geometric sum over the steps. There is one class for each shape that A
and B may have. Leading axes, such as one of paths, broadcast.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Protocol

import numpy as np
import torch
from torch import Tensor

from .._bases.space import Space
from .._core.types import Coeffs, PerMode, Scalar
from .._noise.integrals import CONVOLUTION, TIME
from .blocks import Blocks, Coupling, Matrices, spread_of
from .bound_linear import BoundLinear, phi, phi_of_order

ByPath = Annotated[Tensor, "paths"]
# e^z overflows a little past 700, and its square must not.
_LARGEST_EXPONENT = 300.0


class LinearScheme(Protocol):
    """What decides a scheme's decay and gain, besides `exact_variance` where it has that."""

    @property
    def propagator(self) -> str: ...
    @property
    def noise_age(self) -> float: ...
    @property
    def needs_integrals(self) -> tuple[str, ...]: ...


def keeps_variance(scheme: LinearScheme) -> bool:
    """Whether the scheme gives each mode its true variance, however long the step is."""
    return getattr(scheme, "exact_variance", False) or CONVOLUTION in scheme.needs_integrals


def _geometric_sum(log_ratio: Tensor, terms: int) -> Tensor:
    """Σ e^{n·log_ratio} over 0 ≤ n < terms."""
    return terms * phi((terms * log_ratio).clamp(max=_LARGEST_EXPONENT)) / phi(log_ratio)


def _decay_and_gain(scheme: LinearScheme, z: PerMode) -> tuple[PerMode, PerMode]:
    """The logarithm of a step's decay, and its gain, where λh is `z`."""
    log_decay = z if scheme.propagator == "exponential" else -(-z).log1p()
    if keeps_variance(scheme):
        return log_decay, phi(2 * z).sqrt()
    return log_decay, (scheme.noise_age * log_decay).exp()


@dataclass(frozen=True)
class IndependentModes:
    """dXⱼ = rateⱼ Xⱼ dt + √intensityⱼ dβⱼ. Each result has a value for every mode."""

    rates: PerMode
    intensities: PerMode

    def variance(self, t: Scalar | float) -> PerMode:
        """E Xⱼ(t)²."""
        return self.intensities * t * phi(2 * self.rates * t)

    def scheme_variance(self, scheme: LinearScheme, t: float, steps: int) -> PerMode:
        """The variance that the scheme's increments alone have built up at t."""
        h = t / steps
        log_decay, gain = _decay_and_gain(scheme, self.rates * h)
        return self.intensities * h * gain**2 * _geometric_sum(2 * log_decay, steps)

    def squared_error(
        self, scheme: LinearScheme, t: float, steps: int, finer: int | None = None
    ) -> PerMode:
        """The mean-square distance at t from the true solution, on the same noise.

        With `finer`, a multiple of `steps`, it is the distance from the scheme with that many.
        """
        if CONVOLUTION in scheme.needs_integrals:
            return torch.zeros_like(self.rates * self.intensities)
        if TIME in scheme.needs_integrals:
            still_open = 0.0 if finer is None else self._left_by_time_integrals(t, finer)
            return (self._left_by_time_integrals(t, steps) - still_open).clamp(min=0)
        h = t / steps
        log_decay, gain = _decay_and_gain(scheme, self.rates * h)
        # Over one of these steps, the other solution has its own decay and its mean gain.
        if finer is None:
            other_variance = self.variance(t)
            other_log_decay = self.rates * h
            other_gain = phi(other_log_decay)
        else:
            parts = finer // steps
            fine_log_decay, fine_gain = _decay_and_gain(scheme, self.rates * h / parts)
            other_variance = self.scheme_variance(scheme, t, finer)
            other_log_decay = parts * fine_log_decay
            other_gain = fine_gain * _geometric_sum(fine_log_decay, parts) / parts
        shared = h * gain * other_gain * _geometric_sum(log_decay + other_log_decay, steps)
        own_variance = self.scheme_variance(scheme, t, steps)
        error = own_variance + other_variance - 2 * self.intensities * shared
        # Below this, the difference is rounding.
        return torch.where(error > 1e-14 * other_variance, error, 0.0)

    def _left_by_time_integrals(self, t: float, steps: int) -> PerMode:
        """The variance that the steps' increments and time integrals do not determine."""
        h = t / steps
        z = self.rates * h
        slope = 6 * phi(z) - 12 * phi_of_order(2, z)
        each_step = phi(2 * z) - phi(z) ** 2 - slope**2 / 12
        each_step = torch.where(z.abs() < 0.01, z**4 / 720, each_step)
        return self.intensities * h * each_step * _geometric_sum(2 * z, steps)


def _matrix_sum(left: Matrices, source: Matrices, right: Matrices, terms: int) -> Matrices:
    """Σ leftⁿ·source·(rightⁿ)ᵀ over 0 ≤ n < terms, by doubling."""
    total = torch.zeros_like(source)
    while terms:
        if terms % 2:
            total = source + left @ total @ right.mT
        source = source + left @ source @ right.mT
        left = left @ left
        right = right @ right
        terms //= 2
    return total


@dataclass(frozen=True)
class CoupledModes:
    """dX = AX dt + dV in each block of modes, where V has the covariance `intensities`·t."""

    matrices: Matrices
    intensities: Matrices

    @classmethod
    def of(cls, A: BoundLinear, kicks: Coeffs, space: Space, most_blocks: int) -> "CoupledModes":
        """For evenly spread blocks of A. Over axis 0 of `kicks`, Σ kick·kickᵀ is BQBᵀ in each.

        A diagonal A gets a block for each mode, which holds that mode of every field.
        """
        if not isinstance(A, Blocks):
            by_field = A.eigenvalues.unflatten(-1, (space.fields, *space.modes))
            rows = by_field.unbind(-1 - len(space.modes))
            A = Blocks({Coupling(field, field): row for field, row in enumerate(rows)}, space)
        some = slice(None, None, math.ceil(A.matrices.shape[-3] / most_blocks))
        by_block = A.by_block(space.place.setup(kicks))[..., some, :]
        intensities = torch.einsum("d...i,d...j->...ij", by_block, by_block)
        return cls(A.matrices[..., some, :, :], intensities)

    def _short_steps(self, t: float) -> tuple[Matrices, int]:
        """hA for a step h that is short beside every rate, and how many such steps make t."""
        largest = self.matrices.abs().sum(-1).max().item() * t
        steps = 2 ** math.ceil(math.log2(max(largest, 1.0)))
        return self.matrices * (t / steps), steps

    def _over_short_step(self, z: Matrices) -> Matrices:
        """∫₀¹ e^{sz}·intensities·e^{s·zᵀ} ds by its series, for matrices of norm at most 1."""
        total = term = self.intensities
        for power in range(2, 20):
            term = (z @ term + term @ z.mT) / power
            total = total + term
        return total

    def _decay_and_gain(self, scheme: LinearScheme, h: float) -> tuple[Matrices, Matrices]:
        def propagator(z: Matrices) -> Matrices:
            if scheme.propagator == "exponential":
                return torch.linalg.matrix_exp(z)
            return torch.linalg.inv(torch.eye(z.shape[-1]).to(z) - z)

        z = self.matrices * h
        gain = spread_of(z) if keeps_variance(scheme) else propagator(scheme.noise_age * z)
        return propagator(z), gain

    def covariance(self, t: float) -> Matrices:
        """E X(t) X(t)ᵀ."""
        z, steps = self._short_steps(t)
        decay = torch.linalg.matrix_exp(z)
        return _matrix_sum(decay, self._over_short_step(z) * (t / steps), decay, steps)

    def scheme_covariance(self, scheme: LinearScheme, t: float, steps: int) -> Matrices:
        """The same for the scheme."""
        h = t / steps
        decay, gain = self._decay_and_gain(scheme, h)
        return _matrix_sum(decay, h * gain @ self.intensities @ gain.mT, decay, steps)


class NoisiestPoint:
    """X at the point where it varies most in each path, for a B that drives many modes at once.

    No matrix of B is made. The variance is ∫₀ᵗ ‖Bᵀ e^{sAᵀ} e‖² ds, where e reads the point, and
    automatic differentiation applies the transposes. So gradients must be enabled.
    """

    _ROWS = 4
    # Noise older than this many steps is left only in modes that any scheme treats exactly.
    _RECENT_STEPS = 8

    def __init__(
        self,
        A: BoundLinear,
        kick: Callable[[Annotated[Tensor, "rows paths noise_modes"]], Coeffs],
        noise_size: int,
        space: Space,
        t: float,
        paths: int = 1,
    ) -> None:
        """`kick` takes increments ΔW to the coefficients of B ΔW."""
        self._A = A
        self._place = space.place
        self._t = t
        # Growing modes are few, and the drift decides what becomes of them.
        self._rates = space.place(A.rates.detach().clamp(max=0))
        draws = torch.randn(self._ROWS, 1, noise_size, generator=torch.Generator().manual_seed(0))
        self._draws = space.place(draws).repeat(1, paths, 1).requires_grad_()
        self._kicks = kick(self._draws)
        sample = self._kicks.detach() * phi(2 * self._rates * t).sqrt()
        points = space.to_values(sample).square().sum(0).argmax(-1, keepdim=True)
        y = torch.zeros_like(sample[0], requires_grad=True)
        (self._reading,) = torch.autograd.grad(space.to_values(y).gather(-1, points).sum(), y)

    def _readings(self, ages: np.ndarray, spread_over: float | None) -> Coeffs:
        """What reads the point from noise of each age, which a step's `spread` may have scaled."""
        if self._A.is_diagonal:
            factors = (self._place(ages)[:, None, None] * self._rates).exp()
            if spread_over is not None:
                factors = factors * phi(2 * self._rates * spread_over).sqrt()
            return factors * self._reading
        y = self._reading.new_zeros(len(ages), *self._reading.shape, requires_grad=True)
        kicked = y if spread_over is None else self._A.spread(spread_over)(y)
        aged = [self._A.phi(0, age)(row) for age, row in zip(ages.tolist(), kicked, strict=True)]
        return torch.autograd.grad((torch.stack(aged) * self._reading).sum(), y)[0]

    def _sum(
        self, ages: np.ndarray, weights: np.ndarray, spread_over: float | None = None
    ) -> ByPath:
        """Σ weight·‖Bᵀ reading‖² over the ages."""
        readings = self._readings(ages, spread_over).detach()
        padding = readings.new_zeros(-len(ages) % self._ROWS, *readings.shape[1:])
        transposed = [
            torch.autograd.grad((self._kicks * rows).sum(), self._draws, retain_graph=True)[0]
            for rows in torch.cat([readings, padding]).split(self._ROWS)
        ]
        return self._place(weights) @ torch.cat(transposed)[: len(ages)].square().sum(-1)

    def _integral(self, youngest: float, oldest: float) -> ByPath:
        """The true variance from noise between two ages, by Gauss's rule in their logarithm."""
        edges = np.geomspace(youngest, oldest, int(math.log(oldest / youngest, 6)) + 2)
        nodes, weights = np.polynomial.legendre.leggauss(4)
        widths = np.diff(np.log(edges))[:, None] / 2
        ages = edges[:-1, None] * np.exp(widths * (nodes + 1))
        return self._sum(ages.ravel(), (ages * widths * weights).ravel())

    def variances(self, steps: int) -> tuple[ByPath, ByPath]:
        """The true variance at t, and that of a scheme with `exact_variance` and these steps."""
        h = self._t / steps
        recent = min(self._RECENT_STEPS, steps)
        fastest = max(self._A.eigenvalues.abs().max().item(), 1 / h)
        older = self._integral(recent * h, self._t) if recent < steps else 0.0
        true = self._integral(1e-3 / fastest, recent * h)
        by_scheme = self._sum(h * np.arange(recent), np.full(recent, h), spread_over=h)
        return true + older, by_scheme + older
