"""Numerical checks of the assumptions behind the schemes' orders."""

import math
from dataclasses import dataclass

import torch

from .._bases import series
from .._core.isolation import isolated
from .._core.stored import stored_as
from .._core.types import Size
from .._noise.wiener import QWiener
from .._operators import commutativity
from .._operators.bound import BoundDiffusion
from .._operators.discretization import Discretization
from .._operators.spde import SPDE
from .._operators.state import State
from .._runs import footprint
from .._runs.settings import Settings
from .._schemes.linear_implicit_euler import LinearImplicitEuler

_TRACE_MODES = {1: 2**16, 2: 2**9, 3: 2**6}
# ηⱼ = 1/j gives a ratio of 1 between successive doublings, and j^−1.05 gives 0.966.
_MOST_RATIO = 0.98


@stored_as("Check")
@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    value: float
    detail: str


def _commutes(run: Settings) -> Check:
    defect = commutativity.commutator(run.problem, run.modes, run.noise_modes, run.place.setup)
    passed = defect <= commutativity.TOLERANCE
    verdict = "B′B is symmetric." if passed else "The Milstein types drop to order ½."
    return Check("commutativity", passed, defect, f"Relative asymmetry {defect:.1e}. {verdict}")


def _trace(noise: QWiener, run: Settings) -> float:
    """Sum far out, and continue the last doublings as a geometric series."""
    box, place = run.problem.basis_box.of_field(0), run.place.setup
    if finite := noise.finite_modes(box.dimensions):
        return noise.tabulated(box, finite, place).sum().item()
    most = _TRACE_MODES[box.dimensions]
    if not (own := noise.own_box(box)).is_fast:
        most = int(min(most, 256, own.most_modes))
    table = noise.tabulated(box, (most,) * box.dimensions, place)
    quarter, half, whole = (
        series.resize(table, (most // part,) * box.dimensions).sum().item() for part in (4, 2, 1)
    )
    if whole - half <= 1e-13 * whole:
        return whole
    ratio = (whole - half) / max(half - quarter, 1e-300)
    return whole + (whole - half) * ratio / (1 - ratio) if ratio < _MOST_RATIO else math.inf


def _trace_class(run: Settings) -> Check:
    trace = max(_trace(noise, run) for noise in run.problem.listed_parts("noise"))
    if math.isfinite(trace):
        return Check("trace", True, trace, f"tr Q ≈ {trace:.6g}.")
    detail = "The eigenvalues' sum does not settle, so the paper's orders do not apply."
    return Check("trace", False, trace, detail)


def _derivative(run: Settings) -> Check:
    place = run.place.setup
    equation = Discretization(run.problem, run.modes, run.noise_modes, "galerkin", place)
    B, t = equation.B, place(run.problem.t_final / 3)
    u = B.argument(State(t, commutativity.sample_states(equation)))
    v = u.roll(1, 0) + 0.1
    given, automatic = B.derivative(t, u, v), BoundDiffusion.derivative(B, t, u, v)
    gap = ((given - automatic).norm() / automatic.norm().clamp(min=1e-300)).item()
    detail = f"The given derivative is {gap:.1e} (relative) from automatic differentiation."
    return Check("derivative", gap <= 1e-8, gap, detail)


@torch.no_grad()
@isolated
def check_assumptions(
    problem: SPDE, modes: Size = 8, noise_modes: Size | None = None
) -> list[Check]:
    """Check commutativity, a finite trace of Q, and any `derivative` of the diffusion.

    These sample a few states: a failure is proof, and a pass is evidence.

    Args:
        problem: the equation.
        modes: the N to sample at, for a function that works at one size only. A basis with fewer
            is used whole.
        noise_modes: the K to sample at. It is N by default.
    """
    if isinstance(problem, SPDE) and type(modes) is int:
        modes = int(min(modes, problem.basis_box.most_modes))
    run = Settings.check(problem, LinearImplicitEuler(), modes, noise_modes, 1)
    footprint.require_memory(run, 1)
    checks = [_commutes(run), _trace_class(run)]
    if getattr(problem.diffusion, "derivative", None) is not None:
        checks.append(_derivative(run))
    return checks
