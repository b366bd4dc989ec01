"""The order in time that a study should find on its levels, at fixed N and K.

The mean-square error of a step h is a sum of three terms, each of a known shape:

- b·h, from the iterated integrals that the scheme drops. Euler drops all of them. A Milstein type
  drops the Lévy areas, which matter if the noise does not commute or no longer does once projected.
  A scheme that takes the iterated integrals drops none.
- The error of the stochastic convolution, which is of order 1 only in modes with |λ|h below 1.
- a·h², from all the rest. It is a·h³ for a scheme of order 3/2.

A ladder of two rungs gives one change, which is split into these terms. It does not see the
errors of the study, so the order is a prediction that those can be held against.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from .._core.errors import InputError, NonFiniteError, warn
from .._core.interruptions import pass_on_interruption
from .._core.types import Coeffs
from .._noise.address import MOST_STEPS
from .._noise.integrals import ITERATED, TIME
from .._operators.linear_equation import IndependentModes
from .._runs import footprint
from .._runs.settings import Settings
from .._schemes.exponential_euler import ExponentialEuler
from .._solver.integrator import Integrator
from .ladder import Change, Tail
from .norms import path_norms, rms
from .reruns import in_turns

# A large state averages over its modes, and needs fewer paths.
_NUMBERS = 2**12
_FEWEST_PATHS = 8
_MOST_PATHS = 256
# Over a step this many times shorter than any level's, only the iterated integrals are left.
_INSTANT = 2**10
_STRETCHES = 8
_ROUNDING = 1e-12
# How far the slope of a sum of terms may lie from an order, and still be called that order.
_NEAR = 0.15
# The last term is partly a drift's, whose changes line up, and partly the noise's, whose do not.
_ALIGNMENT_AT_ORDER_1 = 0.77
_ALIGNMENT_ABOVE = 0.38


def _smooth_order(run: Settings) -> float:
    """That of the terms which are left when the noise commutes and no mode is stiff."""
    return max(run.scheme.order_on(run.problem), 1.0)


def _convolution_error(run: Settings, modes: IndependentModes, steps: int, finer: int) -> float:
    """The mean-square distance between two step counts, for the linear equation `modes`."""
    squares = modes.squared_error(run.scheme, run.problem.t_final, steps, finer)
    return squares.sum(-1).mean().item()


@dataclass(frozen=True)
class ErrorTerms:
    """The three terms. The tails begin with the change from `steps` to twice as many."""

    run: Settings
    steps: int
    dropped: Tail
    smooth: Tail
    convolution: IndependentModes

    def order(self, levels: list[int]) -> float:
        """½ or the smooth order, if that rules the ascending step counts `levels`, and else NaN."""
        doublings = np.log2(np.array(levels) / (2 * self.steps))
        dropped = self.dropped.errors(doublings) ** 2
        finer = 16 * levels[-1]
        stiff = np.array([_convolution_error(self.run, self.convolution, m, finer) for m in levels])
        squares = dropped + self.smooth.errors(doublings) ** 2 + stiff
        if not (np.isfinite(squares) & (squares > 0)).all():
            return math.nan
        slope = -0.5 * np.polyfit(np.log(levels), np.log(squares), 1)[0]
        # Stiff modes give any slope, and so may pass ½ by chance.
        if abs(slope - 0.5) <= _NEAR and dropped[-1] > stiff[-1]:
            return 0.5
        smooth = _smooth_order(self.run)
        return smooth if abs(slope - smooth) <= _NEAR else math.nan


class _SteppedRun:
    """The paths of a run at some step count, which can be advanced between any two steps."""

    def __init__(self, run: Settings, steps: int, noise_steps: int | None = None) -> None:
        self.run = replace(run, steps=steps, save_every=steps, noise_steps=noise_steps)
        self._rows = np.arange(len(run.paths))
        self._integrator = Integrator(self.run, advise=False, whole=True)

    def start(self) -> Coeffs:
        return self._integrator.initial(self._rows)

    def advance(self, y: Coeffs, step: int, until: int) -> Coeffs:
        for _, reached in self._integrator.march(self._rows, step, y, until):
            y = reached
        return y


class _Stretch(NamedTuple):
    """A part of a run, in steps."""

    middle: int
    length: int


def _stretches(steps: int) -> list[_Stretch]:
    """They shrink towards the end, for fast modes forget."""
    edges = {steps * part // _STRETCHES for part in range(_STRETCHES + 1)}
    edges |= {steps - 2**power for power in range((steps // _STRETCHES).bit_length())}
    pairs = itertools.pairwise(sorted(edges))
    return [_Stretch((low + high) // 2, high - low) for low, high in pairs]


def _pilot_steps(run: Settings, levels: list[int]) -> int:
    """Few, for the terms of order 1 to stand out, but no stiffer than the levels are."""
    fastest = run.discretization().A.eigenvalues.abs().max().item()
    steps = levels[0]
    while steps < min(16, levels[-1]):
        steps *= 2
    while steps % 2 == 0 and steps >= max(64, 2 * fastest * run.problem.t_final, levels[0] / 8):
        steps //= 2
    return steps


def _split(
    run: Settings, steps: int, whole: Change, dropped: Change, convolution: IndependentModes
) -> ErrorTerms:
    """The terms of the change from `steps` to twice as many, of which `dropped` is of order ½."""
    others = path_norms(whole.values) ** 2 - path_norms(dropped.values) ** 2
    # A remainder within the sampling error is no evidence of another term.
    doubt = 2 * others.std(correction=0).item() / math.sqrt(len(others))
    remainder = max(others.mean().item() - min(dropped.rms**2, doubt), 0)
    stiff = _convolution_error(run, convolution, steps, 2 * steps)
    if stiff > remainder:
        # The closed form is for additive noise. Noise such as u dβ commutes with A, and has none.
        share = remainder / stiff if stiff < 4 * remainder else 0.0
        convolution = replace(convolution, intensities=share * convolution.intensities)
        stiff *= share
    order = _smooth_order(run)
    alignment = _ALIGNMENT_AT_ORDER_1 if order == 1 else _ALIGNMENT_ABOVE
    smooth = Tail.of_order(math.sqrt(max(remainder - stiff, 0)), order, alignment)
    return ErrorTerms(run, steps, Tail.of_order(dropped.rms, 0.5), smooth, convolution)


def _measure(run: Settings, steps: int, finest: int) -> ErrorTerms | None:
    coarse = _SteppedRun(run, steps, 2 * steps)
    fine = _SteppedRun(run, 2 * steps)
    # Areas over an instant would take a very long series, to show that nothing is dropped.
    drops_integrals = ITERATED not in run.scheme.needs_integrals
    brief = run if drops_integrals else replace(run, scheme=ExponentialEuler())
    instants = min(_INSTANT * finest, MOST_STEPS // 2) // steps
    instant = _SteppedRun(brief, instants * steps, 2 * instants * steps)
    halved = _SteppedRun(brief, 2 * instants * steps, 2 * instants * steps)
    rates = run.discretization().A.rates

    # `kicked` is `y` with what the dropped integrals would have added.
    y = kicked = coarse.start()
    reached = 0
    intensities = []
    log_weights = []
    for step, length in _stretches(steps):
        y = coarse.advance(y, reached, step)
        kicked = coarse.advance(kicked, reached, step)
        reached = step
        now = step * instants
        after = instant.advance(y, now, now + 1)
        if drops_integrals:
            # They grow as the step, and add up over steps as a random walk does. The equation
            # itself then carries them to the final time.
            dropped = halved.advance(y, 2 * now, 2 * now + 2) - after
            kicked = kicked + dropped * instants * math.sqrt(length)
        noise = after - (rates * instant.run.h).exp() * y
        intensities.append(noise.square() / instant.run.h)
        log_weights.append(math.log(length) + 2 * rates * (steps - step) * coarse.run.h)
    y = coarse.advance(y, reached, steps)
    kicked = coarse.advance(kicked, reached, steps)

    whole = Change(fine.advance(fine.start(), 0, 2 * steps) - y)
    if whole.rms <= _ROUNDING * rms(y):
        return None
    weights = torch.stack([each.expand_as(y) for each in log_weights]).softmax(0)
    convolution = IndependentModes(rates, (weights * torch.stack(intensities)).sum(0))
    return _split(run, steps, whole, Change(kicked - y), convolution)


@torch.no_grad()
def error_terms(run: Settings, levels: list[int]) -> ErrorTerms | None:
    """The terms near the ascending step counts `levels`, or None if the scheme is exact."""
    # An instant lies deep in the noise's tree, which only native code walks quickly.
    is_native = run.place.device.type == "cpu" and run.compile
    run = replace(run, place=run.place.setup, compile="auto" if is_native else False)
    paths = min(max(_NUMBERS // run.size, _FEWEST_PATHS), _MOST_PATHS, footprint.batch(run))
    try:
        sample, _ = in_turns(replace(run, seed=0), paths)
        return _measure(sample, _pilot_steps(sample, levels), levels[-1])
    except NonFiniteError:
        # Fewer steps than the study's own may be unstable.
        own = run if run.has_rows else run.subset(slice(paths))
    except InputError:
        # A Python function may hold a value for each of the study's paths.
        own = run
    return _measure(own, levels[0], levels[-1])


def expected_order(run: Settings, levels: list[int]) -> float:
    """The order whose terms rule these ascending step counts. NaN in between, or with no error."""
    if run.problem.outside_theory():
        return math.nan
    scheme = run.scheme
    best = scheme.order_on(run.problem)
    if best > 1 and (TIME not in scheme.needs_integrals or run.problem.diffusion.is_zero):
        return best
    try:
        terms = error_terms(run, levels)
    except NonFiniteError:
        return math.nan
    except (InputError, RuntimeError) as error:
        pass_on_interruption(error)
        # The pilot needs float64, which a function with float32 constants may not accept.
        if run.place == run.place.setup:
            raise
        return best
    if terms is None:
        return math.nan
    order = terms.order(levels)
    if_commuting = replace(terms, dropped=Tail.of_order(0.0, 0.5)).order(levels)
    if 1 < best == if_commuting != order and run.quadrature == "galerkin":
        warn(
            f"Once projected, this noise does not commute, which keeps {scheme!r} from order "
            f"{best:g} at these steps. Use more modes, or quadrature='collocation' on a box."
        )
    return order
