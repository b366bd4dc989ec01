"""The sizes of the terms that make up the error in time, at fixed N and K.

The mean-square error of a step h is a sum of three terms, each of a known shape:

- b·h, from the iterated integrals that the scheme drops. Euler drops all of them. A Milstein type
  drops the Lévy areas, which matter if the noise does not commute or no longer does once projected.
  A scheme that takes the iterated integrals drops none.
- The error of the stochastic convolution, which is of order 1 only in modes with |λ|h below 1.
- a·h², from all the rest. It is a·h³ for a scheme of order 3/2.

A short pilot at one step count finds the constants. It does not see the errors of a study.
"""

import dataclasses
import itertools
import math
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.errors import InputError, NonFiniteError, warn
from .._core.isolation import pass_on_interruption
from .._core.types import Coeffs, PerMode
from .._noise.address import MOST_STEPS
from .._noise.integrals import CONVOLUTION, ITERATED, TIME
from .._operators.bound_linear import phi, phi_of_order
from .._runs import footprint
from .._runs.settings import Settings
from .._schemes.base import has_noise
from .._schemes.exponential_euler import ExponentialEuler
from .._solver.integrator import Integrator

PerPath = Annotated[Tensor, "paths"]

# A large state averages over its modes, and needs fewer paths.
_NUMBERS, _FEWEST_PATHS, _MOST_PATHS = 2**12, 8, 256
# Over a step this many times shorter than any level's, only the iterated integrals are left.
_INSTANT = 2**10
_STRETCHES = 8
# In squares, and so a relative error of 1e-12.
_ROUNDING = 1e-24
# How far the slope of a sum of terms may lie from an order, and still be called that order.
_NEAR = 0.15


def _geometric_sum(log_ratio: PerMode, count: int) -> PerMode:
    return torch.where(log_ratio == 0, count, (count * log_ratio).expm1() / log_ratio.expm1())


class Convolution(NamedTuple):
    """dY = λY dt + √intensity dβ in each mode, for which the scheme's error has a closed form."""

    run: Settings
    eigenvalues: PerMode
    intensity: PerMode

    def _response(self, steps: int) -> tuple[PerMode, PerMode]:
        """The factor on a step's own increment, and the log of that on the state."""
        scheme, z = self.run.scheme, self.eigenvalues * (self.run.problem.t_final / steps)
        decay = z if scheme.propagator == "exponential" else -(-z).log1p()
        if getattr(scheme, "exact_variance", False):
            return phi(2 * z).sqrt(), decay
        return (scheme.noise_age * decay).exp(), decay

    def _unresolved(self, steps: int) -> PerMode:
        """The variance that the increments and time integrals of these steps leave open."""
        h = self.run.problem.t_final / steps
        z = self.eigenvalues * h
        slope = 6 * phi(z) - 12 * phi_of_order(2, z)
        left = phi(2 * z) - phi(z) ** 2 - slope**2 / 12
        left = torch.where(z.abs() < 0.01, z**4 / 720, left)
        return h * left * _geometric_sum(2 * z, steps)

    def gap(self, steps: int, finer: int) -> float:
        """The mean-square distance between the solutions with these step counts."""
        needs = self.run.scheme.needs_integrals
        if CONVOLUTION in needs:
            return 0.0
        if TIME in needs:
            gained = self._unresolved(steps) - self._unresolved(finer)
            return (self.intensity * gained.clamp(min=0)).sum().item()
        (gain, decay), (fine_gain, fine_decay) = self._response(steps), self._response(finer)
        parts = finer // steps
        own = parts * gain**2 * _geometric_sum(2 * decay, steps)
        fine = fine_gain**2 * _geometric_sum(2 * fine_decay, finer)
        shared = gain * fine_gain * _geometric_sum(fine_decay, parts)
        shared = shared * _geometric_sum(decay + parts * fine_decay, steps)
        total = (self.intensity * (own + fine - 2 * shared).clamp(min=0)).sum().item()
        return total * self.run.problem.t_final / finer


def _smooth_order(run: Settings) -> float:
    """That of the terms which are left when the noise commutes and no mode is stiff."""
    return max(run.scheme.order_on(run.problem), 1.0)


class Terms(NamedTuple):
    """The mean squares of order ½ and of the smooth order, as they would be at one step."""

    half: float
    first: float
    convolution: Convolution

    def order(self, levels: list[int]) -> float:
        """One of those two if its terms rule the ascending step counts `levels`, and else NaN."""
        steps, smooth = np.array(levels, dtype=float), _smooth_order(self.convolution.run)
        stiff = np.array([self.convolution.gap(level, 16 * levels[-1]) for level in levels])
        squares = self.half / steps + self.first / steps ** (2 * smooth) + stiff
        if not (np.isfinite(squares) & (squares > 0)).all():
            return math.nan
        slope = -0.5 * np.polyfit(np.log(steps), np.log(squares), 1)[0]
        # Stiff modes give any slope, and so may pass ½ by chance.
        if abs(slope - 0.5) <= _NEAR and self.half / steps[-1] > stiff[-1]:
            return 0.5
        return smooth if abs(slope - smooth) <= _NEAR else math.nan


class _Marcher:
    """Some paths of a run, advanced between any two of its steps."""

    def __init__(self, run: Settings, steps: int, noise_steps: int | None = None) -> None:
        self.run = dataclasses.replace(run, steps=steps, save_every=steps, noise_steps=noise_steps)
        wanted = min(max(_NUMBERS // run.size, _FEWEST_PATHS), _MOST_PATHS)
        self.rows = np.arange(min(wanted, len(run.paths), footprint.batch(run)))
        self.integrator = Integrator(self.run, workload=len(self.rows), advise=False)

    def start(self) -> Coeffs:
        return self.integrator.initial(self.rows)

    def __call__(self, y: Coeffs, step: int, until: int) -> Coeffs:
        for _, reached in self.integrator.march(self.rows, step, y, until):
            y = reached
        return y


def _stretches(steps: int) -> list[tuple[int, int]]:
    """The middle and length of parts of the run. They shrink at the end, for fast modes forget."""
    edges = {steps * part // _STRETCHES for part in range(_STRETCHES + 1)}
    edges |= {steps - 2**power for power in range((steps // _STRETCHES).bit_length())}
    return [((low + high) // 2, high - low) for low, high in itertools.pairwise(sorted(edges))]


def _pilot_steps(run: Settings, levels: list[int]) -> int:
    """Few, for the terms of order 1 to stand out, but no stiffer than the levels are."""
    fastest = run.discretization().A.eigenvalues.abs().max().item()
    steps = levels[0]
    while steps < min(16, levels[-1]):
        steps *= 2
    while steps % 2 == 0 and steps >= max(64, 2 * fastest * run.problem.t_final, levels[0] / 8):
        steps //= 2
    return steps


def _apportion(steps: int, gaps: PerPath, dropped: PerPath, convolution: Convolution) -> Terms:
    """Split the gap between `steps` and twice as many, of which `dropped` is of order ½."""
    half, rest = dropped.mean().item(), (gaps - dropped).mean().item()
    # A remainder within the sampling error is no evidence of another term.
    doubt = 2 * (gaps - dropped).std(correction=0).item() / len(gaps) ** 0.5
    rest = max(rest - min(half, doubt), 0)
    stiff = convolution.gap(steps, 2 * steps)
    if stiff > rest:
        # The closed form is for additive noise. Noise such as u dβ commutes with A, and has none.
        share = rest / stiff if stiff < 4 * rest else 0.0
        convolution = convolution._replace(intensity=share * convolution.intensity)
        stiff *= share
    # Halving the step reveals half of a mean square of order ½, about a third at order 1, and
    # two thirds at order 3/2.
    smooth = _smooth_order(convolution.run)
    revealed = 3 if smooth == 1 else 1.5
    return Terms(2 * half * steps, revealed * (rest - stiff) * steps ** (2 * smooth), convolution)


def _measure(run: Settings, steps: int, finest: int) -> Terms | None:
    split = min(_INSTANT * finest, MOST_STEPS // 2) // steps
    pilot, finer = _Marcher(run, steps, 2 * steps), _Marcher(run, 2 * steps)
    # Areas over an instant would take a very long series, to show that nothing is dropped.
    drops = ITERATED not in run.scheme.needs_integrals
    brief = run if drops else dataclasses.replace(run, scheme=ExponentialEuler())
    instant, halves = (_Marcher(brief, n * split * steps, 2 * split * steps) for n in (1, 2))
    eigenvalues, h = pilot.integrator.eigenvalues, instant.run.h

    y = kicked = pilot.start()
    reached, intensities, weights = 0, [], []
    for step, length in _stretches(steps):
        y, kicked = pilot(y, reached, step), pilot(kicked, reached, step)
        reached, now = step, step * split
        whole = instant(y, now, now + 1)
        # The dropped integrals grow as the step, and add up over steps as a random walk does. The
        # equation itself then carries them to the final time.
        kicked = kicked + (halves(y, 2 * now, 2 * now + 2) - whole) * (drops * split * length**0.5)
        intensities.append((whole - (eigenvalues * h).exp() * y).square().mean(0) / h)
        weights.append(math.log(length) + 2 * eigenvalues * (steps - step) * pilot.run.h)
    y, kicked = pilot(y, reached, steps), pilot(kicked, reached, steps)

    gaps = (finer(finer.start(), 0, 2 * steps) - y).square().sum(1)
    if gaps.sum() <= _ROUNDING * y.square().sum():
        return None
    intensity = (torch.stack(weights).softmax(0) * torch.stack(intensities)).sum(0)
    convolution = Convolution(run, eigenvalues, intensity)
    return _apportion(steps, gaps, (kicked - y).square().sum(1), convolution)


@torch.no_grad()
def terms(run: Settings, levels: list[int]) -> Terms | None:
    """The terms near the ascending step counts `levels`, or None if the scheme is exact."""
    # An instant lies deep in the noise's tree, which only native code walks quickly.
    native = run.place.device.type == "cpu" and run.compile and "auto"
    run = dataclasses.replace(run, place=run.place.setup, compile=native)
    try:
        standard = dataclasses.replace(run, paths=range(_MOST_PATHS), seed=0)
        return _measure(standard, _pilot_steps(standard, levels), levels[-1])
    except (InputError, NonFiniteError):
        # The problem may hold values per path, or be unstable with fewer steps.
        return _measure(run, levels[0], levels[-1])


def expected_order(run: Settings, levels: list[int]) -> float:
    """The order whose terms rule these ascending step counts. NaN in between, or with no error."""
    if run.problem.outside_theory():
        return math.nan
    scheme, best = run.scheme, run.scheme.order_on(run.problem)
    if best > 1 and not (TIME in scheme.needs_integrals and has_noise(run.problem)):
        return best
    try:
        found = terms(run, levels)
    except NonFiniteError:
        return math.nan
    except (InputError, RuntimeError) as error:
        pass_on_interruption(error)
        # The pilot needs float64, which a function with float32 constants may not accept.
        if run.place == run.place.setup:
            raise
        return best
    if found is None:
        return math.nan
    order = found.order(levels)
    held_back = best > 1 and order != best and found._replace(half=0.0).order(levels) == best
    if held_back and run.quadrature == "galerkin":
        warn(
            f"Once projected, this noise does not commute, which keeps {scheme!r} from order "
            f"{best:g} at these steps. Use more modes, or quadrature='collocation' on a box."
        )
    return order
