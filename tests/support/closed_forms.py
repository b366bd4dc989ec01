"""Equations whose strong errors are known exactly, written out in NumPy."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import torchspde as ts

BASES = {"dirichlet": ts.Dirichlet, "neumann": ts.Neumann, "periodic": ts.Periodic}


def squared_wavenumbers(basis, length, j):
    harmonic = {"dirichlet": j, "neumann": j - 1, "periodic": 2 * (j // 2)}[basis]
    return (math.pi * harmonic / length) ** 2


def matern(scale, smoothness=1.5):
    def eigenvalues(k2, d):
        kappa2, power = 2 * smoothness / scale**2, smoothness + d / 2
        gammas = math.gamma(power) / math.gamma(smoothness)
        return (4 * math.pi / kappa2) ** (d / 2) * gammas * (1 + k2 / kappa2) ** -power

    return eigenvalues


def gaussian(scale):
    return lambda k2, d: (2 * math.pi * scale**2) ** (d / 2) * math.e ** (-k2 * scale**2 / 2)


def power_law(exponent):
    return lambda k2, d: (1 + k2) ** (-exponent / 2)


def white(k2, d):
    return 1 + 0 * k2


class Given(ts.spectra.Spectrum):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, k2, dimensions):
        return self.function(k2, dimensions)


def mean_exp(z):
    """The mean of exp(z·s) over 0 < s < 1."""
    return np.where(z == 0, 1, np.expm1(z) / np.where(z == 0, 1, z))


def powers_sum(x, terms):
    near = np.abs(1 - x) < 1e-12
    return np.where(near, terms, (1 - x**terms) / np.where(near, 1, 1 - x))


@dataclass(frozen=True)
class Additive:
    """du = (νΔu + slope·u) dt + σ dW, from coefficients that are a function of the mode numbers."""

    spectrum: Callable
    nu: float = 1.0
    basis: str = "dirichlet"
    length: float = 1.0
    dimensions: int = 1
    t_final: float = 1.0
    sigma: float = 1.0
    slope: float = 0.0
    start: Callable | None = None

    def problem(self):
        return ts.SPDE(
            ts.Box(*[BASES[self.basis](self.length)] * self.dimensions),
            ts.Laplacian(self.nu),
            ts.AffineDrift(0.0, self.slope) if self.slope else None,
            ts.AdditiveDiffusion(self.sigma),
            ts.QWiener(Given(self.spectrum)),
            0.0 if self.start is None else ts.Coefficients(self.start),
            self.t_final,
        )

    @functools.cached_property
    def _modes(self):
        most = {1: 2**19, 2: 2**10, 3: 2**7}[self.dimensions]
        j = np.meshgrid(*[np.arange(1.0, most + 1)] * self.dimensions, indexing="ij", sparse=True)
        k2 = sum(squared_wavenumbers(self.basis, self.length, axis) for axis in j)
        start = 0 * k2 + (0 if self.start is None else self.start(*j))
        return j, -self.nu * k2, self.sigma**2 * self.spectrum(k2, self.dimensions), start

    def errors(self, scheme, modes, noise_modes, steps):
        """From steps, modes and noise modes, then in all."""
        (j, a, eta, start), t, h = self._modes, self.t_final, self.t_final / steps
        kept, driven = (
            functools.reduce(np.logical_and, map(np.less_equal, j, np.broadcast_to(n, len(j))))
            for n in (modes, noise_modes)
        )
        rate = a + self.slope
        noise, mean = eta * t * mean_exp(2 * rate * t), start * np.exp(rate * t)
        in_modes, in_noise = (noise + mean**2)[~kept].sum(), noise[~driven].sum()
        in_space = in_modes + noise[kept & ~driven].sum()
        a, rate, eta = a[kept], rate[kept], (eta * driven)[kept]
        # One step is y ← growth·y + weight·ΔW.
        weight = np.exp(a * h) if scheme.propagator == "exponential" else 1 / (1 - a * h)
        growth = weight * (1 + h * self.slope)
        if isinstance(scheme, ts.ExponentialEuler):
            growth = weight + h * mean_exp(a * h) * self.slope
            weight = np.sqrt(mean_exp(2 * a * h)) if scheme.exact_variance else weight
        own = h * weight**2 * powers_sum(growth**2, steps)
        shared = h * weight * mean_exp(rate * h) * powers_sum(growth * np.exp(rate * h), steps)
        in_time = eta @ np.maximum(t * mean_exp(2 * rate * t) + own - 2 * shared, 0)
        in_time += ((start[kept] * growth**steps - mean[kept]) ** 2).sum()
        return np.sqrt([in_time, in_modes, in_noise, in_time + in_space])


@dataclass(frozen=True)
class Geometric:
    """du = νΔu dt + σu dβ between Dirichlet walls, from the coefficients j^−decay."""

    nu: float
    sigma: float
    decay: float
    t_final: float = 1.0

    def problem(self):
        return ts.SPDE(
            ts.Dirichlet(),
            ts.Laplacian(self.nu),
            diffusion=ts.ProportionalDiffusion(self.sigma),
            noise=ts.ScalarWiener(),
            initial=ts.Coefficients(lambda j: j**-self.decay),
            t_final=self.t_final,
        )

    def errors(self, scheme, modes, noise_modes, steps):
        j, h = np.arange(1.0, 2**19), self.t_final / steps
        a, v = -self.nu * (math.pi * j) ** 2, self.sigma**2 * h
        exact = j**-self.decay * np.exp(a * self.t_final)
        own = (
            exact if scheme.propagator == "exponential" else j**-self.decay * (1 - a * h) ** -steps
        )
        # A step's factor has this mean square, and this mean product with the exact factor.
        moment = (1 + v + (v**2 / 2 if scheme.order == 1 else 0)) ** steps
        whole = exact**2 * math.exp(v * steps)
        in_time, in_modes = (
            (whole + moment * own * (own - 2 * exact))[:modes].sum(),
            whole[modes:].sum(),
        )
        return np.sqrt([in_time, in_modes, 0, in_time + in_modes])


def random_run(seed):
    """An equation of either kind with a scheme, N, K and M, drawn from a wide range of each."""
    rng = np.random.default_rng(seed)

    def between(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    steps = one_of(16, 24, 64, 100, 256)
    eulers = ts.ExponentialEuler(), ts.LinearImplicitEuler()
    if rng.random() < 0.2:
        case = Geometric(between(1e-4, 0.1), rng.uniform(0.1, 0.8), rng.uniform(1, 3))
        return case, one_of(*eulers, ts.DFMM()), one_of(4, 8, 16, 32), 1, steps
    dimensions = one_of(1, 1, 1, 2)
    length = between(0.5, 10)
    scale = length * between(0.03, 0.3)
    rough = white if dimensions == 1 else power_law(1)
    decay = rng.uniform(1, 3)
    case = Additive(
        one_of(rough, matern(scale), gaussian(scale), power_law(rng.uniform(1, 4))),
        nu=length**2 * between(1e-3, 1),
        basis=one_of(*BASES),
        length=length,
        dimensions=dimensions,
        slope=one_of(0.0, rng.uniform(-4, 1)),
        start=one_of(None, lambda *j: math.prod(j) ** -decay),
    )
    modes = one_of(5, 8, 17, 32, 64) if dimensions == 1 else one_of(4, 5, 8)
    scheme = one_of(*eulers, ts.ExponentialEuler(exact_variance=True), ts.DFMM())
    return case, scheme, modes, one_of(modes, modes, modes // 2, 2 * modes), steps
