"""`check_assumptions`: numerical checks of what the schemes' orders rest on."""

import math
from dataclasses import dataclass

import torch

from .._bases import series
from .._core.isolation import isolated
from .._core.module import shallow_copy
from .._core.stored import stored_as
from .._core.types import Size, Vector
from .._noise.wiener import QWiener
from .._operators.path_values import row_count
from .._operators.spde import SPDE
from .._operators.state import State
from .._runs import footprint
from .._runs.settings import Settings
from .._schemes.linear_implicit_euler import LinearImplicitEuler
from . import commutativity
from .tolerance import finite_part
from .trial import Trial

# By the number of axes, the modes along each over which a trace is summed.
_TRACE_MODES = {1: 2**16, 2: 2**9, 3: 2**6}
_TRACE_COMPUTED_MODES = 256
# ηⱼ = 1/j gives a ratio of 1 between successive doublings, and j^−1.05 gives 0.966.
_MOST_RATIO = 0.98
_DERIVATIVE_TOLERANCE = 1e-8


@stored_as("Check")
@dataclass(frozen=True)
class Check:
    """The outcome of one check: its verdict, the number that it measured, and both in words."""

    name: str
    passed: bool
    value: float
    detail: str


def _check_commutativity(trial: Trial) -> Check:
    defect = commutativity.commutator(trial)
    passed = defect <= commutativity.TOLERANCE
    verdict = "B′B is symmetric." if passed else "The Milstein types drop to order ½."
    return Check("commutativity", passed, defect, f"Relative asymmetry {defect:.1e}. {verdict}")


def _trace(noise: QWiener, run: Settings) -> float:
    """tr Q, summed far out, with the last doublings continued as a geometric series."""
    domain = run.problem.domain.of_field(0)
    axes = domain.mode_axes
    finite_modes = noise.finite_modes(axes)
    if finite_modes:
        return noise.tabulated(domain, finite_modes, run.place.setup).sum().item()
    most = _TRACE_MODES[axes]
    own = noise.own_box(domain)
    if not own.is_fast:
        most = int(min(most, _TRACE_COMPUTED_MODES, own.most_modes))
    table = noise.tabulated(domain, (most,) * axes, run.place.setup)
    whole = table.sum().item()
    half = series.resize(table, (most // 2,) * axes).sum().item()
    quarter = series.resize(table, (most // 4,) * axes).sum().item()
    if whole - half <= 1e-13 * whole:
        return whole
    ratio = (whole - half) / max(half - quarter, 1e-300)
    if ratio >= _MOST_RATIO:
        return math.inf
    return whole + (whole - half) * ratio / (1 - ratio)


def _check_trace(run: Settings) -> Check:
    paths = [run.subset([row]) for row in run.extreme_rows()]
    trace = max(_trace(noise, one) for one in paths for noise in one.problem.listed_parts("noise"))
    if math.isfinite(trace):
        return Check("trace", True, trace, f"tr Q ≈ {trace:.6g}.")
    detail = "The eigenvalues' sum does not settle, so the paper's orders do not apply."
    return Check("trace", False, trace, detail)


def _check_given_derivative(trial: Trial) -> Check:
    trial = trial.in_float64()
    B = trial.equation.B

    def relative_gap(y: Vector, direction: Vector, scale: Vector) -> Vector:
        u = B.argument(State(trial.t, y))
        v = B.argument(State(trial.t, direction)) + 0.1 * scale
        given = B.derivative(trial.t, u, v).flatten(1)
        automatic = B.automatic_derivative(trial.t, u, v).flatten(1)
        size = finite_part(automatic).norm(dim=-1, keepdim=True).clamp(min=1e-300)
        return finite_part(given - automatic).norm(dim=-1, keepdim=True) / size

    states = commutativity.sample_states(trial)
    gap = trial.each(relative_gap, states, states.roll(1, 0), trial.argument_scale(B)).max().item()
    detail = f"The given derivative is {gap:.1e} (relative) from automatic differentiation."
    return Check("derivative", gap <= _DERIVATIVE_TOLERANCE, gap, detail)


@torch.no_grad()
@isolated
def check_assumptions(
    problem: SPDE, modes: Size = 8, noise_modes: Size | None = None
) -> list[Check]:
    """Check commutativity, a finite trace of Q, and any `derivative` of the diffusion.

    These sample a few states: a failure is proof, and a pass is evidence. Where values are given
    for each path, each check reports the worst.

    Args:
        problem: the equation.
        modes: the N to sample at, for a function that works at one size only. A basis with fewer
            is used whole.
        noise_modes: the K to sample at. It is N by default.
    """
    paths = 1
    if isinstance(problem, SPDE):
        if problem.bounds is not None:
            # These checks are of the noise alone.
            problem = shallow_copy(problem)
            problem.bounds = None
        paths = row_count(problem)
        if type(modes) is int:
            modes = int(min(modes, problem.domain.most_modes))
    run = Settings.check(
        problem, LinearImplicitEuler(), modes=modes, noise_modes=noise_modes, steps=1, paths=paths
    )
    footprint.require_memory(run, 1)
    trial = Trial.of(run)
    checks = [_check_commutativity(trial), _check_trace(run)]
    if problem.diffusion.has_given_derivative:
        checks.append(_check_given_derivative(trial))
    return checks
