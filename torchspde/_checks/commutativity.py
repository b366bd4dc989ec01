"""The commutativity condition of (A3): B′(v)(B(v)u, ũ) is symmetric in u and ũ."""

import functools
import math
import weakref

import torch

from .._bases import series
from .._core.types import Scalar, Shape, Vector
from .._operators.diffusion import BoundDiffusion, Diffusion
from .._operators.linear_equation import keeps_variance
from .._operators.state import State
from .._runs.locality import always_commutes
from .._schemes.base import needs_commuting
from .._schemes.strang import Strang
from .fewer_modes import affordable, smallest
from .role import warn
from .tolerance import finite_part, inconclusive_if_it_fails
from .trial import Samples, Trial, few_modes

TOLERANCE = 1e-6
# Cutting a large trial to fewer modes leaves a smaller defect than this.
_PLAIN_DEFECT = 0.05
_STATES = 6
# Steps of the central differences, as shares of the solution's size. The second is for a
# function that varies over much less than that size.
_STEPS = (1e-5, 1e-7)
# A truncation's defect shrinks at least this much when the inner sum is four times as long.
_TRUNCATION_DECAY = 0.5
# A loop of short solves need not try a problem again, while its diffusion has the same sample.
_known_to_commute: "weakref.WeakKeyDictionary[Diffusion, Samples]" = weakref.WeakKeyDictionary()


def sample_states(trial: Trial) -> Samples:
    """Smooth states from a tenth to ten times the solution's size, the same at any resolution."""
    space = trial.space
    most = (4,) * len(space.modes)
    low = tuple(map(min, space.modes, most))
    draws = trial.normals(_STATES, space.fields * math.prod(most))
    normals = series.resize(draws.unflatten(-1, (space.fields, *most)), low)
    k2 = trial.place(space.domain.squared_wavenumbers(low)).reshape(-1, 1, *low)
    largest = k2.flatten(1).amax(1).clamp(min=1e-300).reshape(-1, 1, *[1] * len(low))
    decayed = series.resize(normals / (1 + 8 * k2 / largest), space.modes).flatten(2)
    factors = trial.place(torch.logspace(-1, 1, _STATES))
    return trial.sized(factors[:, None, None] * decayed)


def _asymmetry(
    trial: Trial,
    B: BoundDiffusion,
    t: Scalar,
    step: float,
    judged_modes: Shape | None,
    y: Vector,
    positive_y: Vector,
    scale: Vector,
    first_increments: Vector,
    second_increments: Vector,
) -> Vector:
    """The relative asymmetry of each state in a batch. `scale` is that of B's argument."""
    first = B.noise(first_increments)
    second = B.noise(second_increments)
    # A root or a logarithm needs positive fields.
    is_outside = B.times(B(t, B.argument(State(t, y))), first).isnan().any(-1, keepdim=True)
    u = B.argument(State(t, torch.where(is_outside, positive_y, y)))
    b = B(t, u)

    def largest(v: Vector) -> Vector:
        return finite_part(v / scale).abs().amax(-1, keepdim=True)

    def twice(inner: Vector, outer: Vector) -> Vector:
        """B′(u)(B inner, outer) by central differences, which ask nothing of the function."""
        v = B.times(b, inner)
        length = step / largest(v).clamp(min=1e-300)
        difference = B(t, u + length * v) - B(t, u - length * v)
        result = B.times(difference, outer) / (2 * length * scale)
        if judged_modes is None:
            return result
        by_mode = result.unflatten(-1, (trial.space.fields, *trial.space.modes))
        return series.resize(by_mode, judged_modes).flatten(1)

    def norm(v: Vector) -> Vector:
        return v.norm(dim=-1, keepdim=True)

    forth = twice(first, second)
    back = twice(second, first)
    # Where B barely depends on the state, the differences are mostly rounding.
    floor = 1e-2 * norm(B.times(b, first) / scale) * largest(B.times(b, second))
    # 0/0 is a B that vanishes, and other NaNs are states outside the function's domain.
    return finite_part(norm(forth - back) / (norm(forth) + norm(back) + floor))


def _defect(trial: Trial, judged_modes: Shape | None = None) -> float:
    """The largest asymmetry over states, times and paths, in all modes or in the first few."""
    # A B of single points is tried on the grid, so that no projection stands between its two uses.
    B = trial.equation.B.unprojected() or trial.equation.B
    states = sample_states(trial)
    positive_states = states / 100 + trial.offset
    first = trial.normals(_STATES, trial.run.noise_size, seed=1)
    second = trial.normals(_STATES, trial.run.noise_size, seed=2)
    arguments = (states, positive_states, trial.argument_scale(B), first, second)

    def at(t: Scalar, step: float) -> Samples:
        asymmetry = functools.partial(_asymmetry, trial, B, t, step, judged_modes)
        return trial.each(asymmetry, *arguments)

    defect = 0.0
    for t in trial.diffusion_times:
        defects = at(t, _STEPS[0])
        if defects.max() > TOLERANCE:
            defects = torch.minimum(defects, at(t, _STEPS[1]))
        defect = max(defect, defects.max().item())
    return defect


@torch.no_grad()
def commutator(trial: Trial) -> float:
    """The relative asymmetry, or 0 if it is only an effect of cutting B off at the run's modes."""
    run = trial.run
    trial = trial.in_float64(galerkin=True)
    if run.problem.diffusion.pointwise:
        return _defect(trial.resized(few_modes(run.modes), few_modes(run.noise_modes)))
    if run.noise_size == 1:
        return 0.0
    smaller = affordable(trial)
    defect = _defect(smaller)
    if smaller is not trial and TOLERANCE < defect < _PLAIN_DEFECT:
        defect = _defect(trial)
    is_one_line = len(run.modes) == 1 and run.problem.fields == 1
    if defect <= TOLERANCE or not is_one_line:
        return defect
    is_on_grid = trial.equation.B.unprojected() is not None
    judged_modes = None if is_on_grid else (min(run.modes[0], 8),)
    with inconclusive_if_it_fails():
        coarse = _defect(trial.resized((32,), few_modes(run.noise_modes)), judged_modes)
        fine = _defect(trial.resized((128,), few_modes(run.noise_modes)), judged_modes)
        return 0.0 if fine <= max(TOLERANCE, _TRUNCATION_DECAY * coarse) else fine
    # A function of fixed size is the whole operator, not a truncation of one.
    return defect


def _sample_of_diffusion(trial: Trial) -> Samples:
    """B on one state and increment, which shows a parameter that has changed in any way."""
    numbers = trial.place(torch.arange(trial.run.size))
    y = trial.start + trial.space.encode(1 / (1 + numbers[None] % 7) / trial.run.size)
    return trial.kicks(trial.t, y, trial.normals(1, trial.run.noise_size)).cpu()


def _known_defect(trial: Trial) -> float:
    """The commutator, or 0 if the diffusion's kind settles it or its function cannot be tried."""
    problem = trial.run.problem
    if always_commutes(problem, len(trial.run.paths)):
        return 0.0
    with inconclusive_if_it_fails():
        sample = _sample_of_diffusion(smallest(trial))
        known = _known_to_commute.get(problem.diffusion)
        if known is not None and torch.equal(known, sample):
            return 0.0
        defect = commutator(trial)
        if defect <= TOLERANCE and trial.run.noise_size > 1 and trial.run.size > 1:
            _known_to_commute[problem.diffusion] = sample
        return defect
    return 0.0


def commutes(trial: Trial) -> bool:
    """False if the noise is seen not to commute."""
    return _known_defect(trial) <= TOLERANCE


def warn_of_noncommuting_noise(trial: Trial) -> None:
    """Warn if the scheme's order rests on noise that commutes, and this does not."""
    scheme = trial.run.scheme
    # Nobody who leaves the scheme out has been promised an order.
    if not needs_commuting(scheme) or scheme._is_default or trial.run.problem._memory:
        return
    defect = _known_defect(trial)
    if defect <= TOLERANCE:
        return
    advice = "DFM keeps order 1, and ExponentialEuler reaches ½ for less."
    # DFM would give up what these schemes keep: invariants, steady states or variances.
    if isinstance(scheme, Strang) or keeps_variance(scheme):
        advice = "That concerns single paths: means keep order 1, so keep it for statistics."
    warn(
        f"The noise does not commute (relative defect {defect:.2g}), so the order of "
        f"{type(scheme).__name__} in time drops to ½. {advice}"
    )
