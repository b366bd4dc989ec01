"""Warnings about runs that will be less accurate than their scheme promises."""

import math
import weakref

import numpy as np
import torch

from .._bases import series
from .._core.errors import InputError, warn
from .._core.isolation import pass_on_interruption
from .._core.types import Coeffs, Increments, Scalar, Vector
from .._noise.covariance import BoundNoise
from .._noise.integrals import CONVOLUTION
from .._operators.bound_linear import phi
from .._operators.commutativity import TOLERANCE, commutator, directional_difference
from .._operators.diffusion import ProportionalDiffusion, SeparableDiffusion
from .._operators.discretization import Discretization
from .._operators.products import ModeByMode, ThroughGrid
from .._operators.spde import SPDE
from .._operators.state import State
from .._runs.locality import reduces_along_x
from .._runs.settings import Settings
from .._schemes.base import needs_commuting
from .covariances import warn_of_inexact_covariances

_COMMUTING: "weakref.WeakSet[SPDE]" = weakref.WeakSet()
# Later steps hold only modes so slow that the scheme treats them exactly.
_RECENT_STEPS = 8
_MOST_VARIANCE_ERROR, _MOST_ALIASING = 0.05, 1.25
_LEAST_WICK_SHARE = 0.9


def _noise(equation: Discretization, t: Scalar, y: Vector, increments: Increments) -> Vector:
    B = equation.B
    return B.project(B.times(B(t, B.argument(State(t, y))), B.noise(increments)[0]))


@torch.no_grad()
def _warn_of_lost_steps(run: Settings, equation: Discretization, start: Vector) -> None:
    """A change near the state's last digit rounds alike in every step, unless noise hides it."""
    space, y = equation.space, start.repeat(2, 1)
    digit = torch.finfo(y.dtype).eps * start[0].abs()
    draws = torch.randn(1, 2, run.noise_size, generator=torch.Generator().manual_seed(0))
    decay = space.place(torch.expm1(equation.A.rates.clamp(max=0) * run.span))
    for t in map(run.place, (run.t_start, run.time_at(run.steps // 2))):
        drift = run.span * equation.F(State(t, y))[0]
        change = (drift + space.encode(decay * space.decode(start[0]))).abs()
        noise = _noise(equation, t, y, run.place(draws * run.h**0.5)).abs().amax(0)
        lost = (torch.minimum(change, run.steps * digit / 2) * (noise < digit)).norm()
        if lost > 0.05 * change.norm() and lost > 30 * digit.norm():
            warn(
                f"In float32, a step changes the solution by too little beside its size to be "
                f"kept: over steps={run.steps}, rounding may take {lost / change.norm():.0%} of "
                "the change. Use float64 or fewer steps, or subtract the solution's offset."
            )
            return


def warn_of_rounding(run: Settings, equation: Discretization, start: Vector | None) -> None:
    eps = torch.finfo(run.place.dtype).eps
    if eps < 1e-10:
        return
    if start is not None and not start.is_meta:
        _warn_of_lost_steps(run, equation, start)
    rates = equation.A.rates.detach().abs()
    slowest = rates[rates > 0].min().item() if (rates > 0).any() else float("inf")
    if slowest * run.h < 100 * eps:
        warn(
            f"In float32, 1 − λh is within {slowest * run.h / eps:.2g} rounding errors of 1 for "
            "the slowest mode, so its decay rate is inexact. Use float64, or fewer steps."
        )
    if run.scheme.order >= 1 and min(run.h, 1 / run.steps) < eps ** (2 / 3):
        warn(
            f"In float32, rounding over steps={run.steps} outweighs the order-1 correction of "
            f"{type(run.scheme).__name__}, whose difference quotients drown in it. Use float64, "
            "or fewer steps."
        )


def _variance_ratio(run: Settings) -> float:
    """The scheme's variance over the true one, for A and B alone, where that is largest."""
    equation = run.discretization(run.place.setup)
    space, h, t_final = equation.space, run.h, run.span
    rates, t = equation.A.rates.detach().clamp(max=0), space.place(run.time_at(run.steps - 1))
    generator = torch.Generator().manual_seed(0)
    draws = space.place(torch.randn(1, 4, run.noise_size, generator=generator)).requires_grad_()
    kicks = space.decode(_noise(equation, t, space.place(torch.zeros(4, run.size)), draws))
    spread = space.to_values(kicks.detach() * phi(2 * rates * t_final).sqrt()).square().sum(0)
    probe = torch.zeros_like(rates, requires_grad=True)
    (at_point,) = torch.autograd.grad(space.to_values(probe)[spread.argmax()], probe)

    def variance(factors: Coeffs, weights: np.ndarray) -> float:
        """Σ weight·‖Bᵀ(factor·e(x))‖², four terms at a time."""
        pulls = [
            torch.autograd.grad(kicks, draws, part * at_point, retain_graph=True)[0][0]
            for part in factors.split(4)
        ]
        return (torch.cat(pulls).square().sum(1) @ space.place(weights)).item()

    def integral(low: float, high: float) -> float:
        edges = np.geomspace(low, high, int(np.log(high / low) / np.log(6)) + 2)
        nodes, weights = np.polynomial.legendre.leggauss(4)
        widths = np.diff(np.log(edges))[:, None] / 2
        times = edges[:-1, None] * np.exp(widths * (nodes + 1))
        factors = (space.place(times.reshape(-1, 1)) * rates).exp()
        return variance(factors, (times * widths * weights).ravel())

    recent = min(_RECENT_STEPS, run.steps)
    ages = space.place(range(_RECENT_STEPS))[:, None] * h
    scaled = (ages * rates).exp() * phi(2 * rates * h).sqrt()
    ours = variance(scaled, h * (np.arange(_RECENT_STEPS) < recent))
    true = integral(1e-3 * min(h, 1 / rates.abs().max().item()), recent * h)
    older = integral(recent * h, t_final) if recent < run.steps else 0.0
    return (ours + older) / (true + older) if true else 1.0


def warn_of_mixed_modes(run: Settings, equation: Discretization) -> None:
    """`exact_variance` gives each mode its variance, but not two modes their covariance."""
    if not getattr(run.scheme, "exact_variance", False) or run.place.device.type == "meta":
        return
    warn_of_inexact_covariances(run, equation)
    unmixed = isinstance(getattr(equation.B, "to_noise", None), ModeByMode)
    if unmixed or not equation.A.is_diagonal or equation.A.rates.min() * run.h > -1:
        return
    try:
        with torch.inference_mode(False), torch.enable_grad():
            ratio = _variance_ratio(run)
    except (RuntimeError, InputError) as error:
        pass_on_interruption(error)
        # As for commutativity, the probe needs float64.
        return
    if abs(ratio - 1) > _MOST_VARIANCE_ERROR:
        warn(
            "This noise drives several modes together, and exact_variance=True is exact only for "
            f"each mode alone. At steps={run.steps}, the variance at the noisiest point is about "
            f"{ratio:.2f} times the true one. Use more steps."
        )


def warn_of_damped_wick(run: Settings, equation: Discretization) -> None:
    """A Wick power subtracts the true variance, of which a long step leaves only a part."""
    free, scheme = equation.space.free_field, run.scheme
    exact = getattr(scheme, "exact_variance", False) or CONVOLUTION in scheme.needs_integrals
    if not free.is_used or exact or run.place.device.type == "meta":
        return
    if (kept := free.share_kept(run.h, run.problem.t_final)) < _LEAST_WICK_SHARE:
        warn(
            f"At steps={run.steps}, {scheme!r} damps the fast modes, so the solution may have as "
            f"little as {kept:.0%} of the variance that wick subtracts. Use "
            "ExponentialEuler(exact_variance=True), or more steps."
        )


def warn_of_aliased_noise(run: Settings, equation: Discretization) -> None:
    """On the collocation grid, a noise mode past N looks like a lower one, and adds to it."""
    B, amplitudes = equation.B, equation.noise.amplitudes.detach()
    on_grid = isinstance(getattr(B, "to_noise", None), BoundNoise | ThroughGrid)
    if not equation.space.collocation or not on_grid or amplitudes.is_meta:
        return
    variances = amplitudes.square().reshape(-1, *run.noise_modes)
    ratio = (variances.sum() / series.resize(variances, run.modes).sum()).item()
    if ratio > _MOST_ALIASING:
        warn(
            f"Under collocation, the noise modes past the first {math.prod(run.modes)} fold onto "
            f"those, which get {ratio:.2g} times their variance. Set noise_modes to at most "
            "modes, or use quadrature='galerkin'."
        )


@torch.no_grad()
def warn_of_false_derivative(run: Settings, equation: Discretization, start: Vector) -> None:
    """`detach`, `torch.tensor(u)` and the like hide a function from differentiation."""
    known = run.problem.diffusion.additive or isinstance(
        run.problem.diffusion, ProportionalDiffusion
    )
    if known or not run.evaluations.derivative or start.is_meta:
        return
    B, t = equation.B, start.new_zeros(())
    u = B.argument(State(t, start))
    v = 1 + 0.5 * run.place(torch.arange(u.shape[-1])).sin().expand_as(u)
    u = u + 0.1 * v
    step = torch.finfo(u.dtype).eps ** (1 / 3) * (1 + u.abs().amax())
    true = directional_difference(equation, u, v, step)
    rounding = 30 * torch.finfo(u.dtype).eps * B(t, u).abs() / step
    wrong = (B.derivative(t, u, v) - true).abs() > 0.2 * true.abs() + rounding + 1e-300
    if wrong.sum() > 0.6 * (true != 0).sum().clamp(min=0.1 * true.numel()):
        warn(
            "This run uses the diffusion's derivative, which does not match its difference "
            "quotients. Check any derivative that you gave, and write the function without "
            "detach, no_grad or torch.tensor(u)."
        )


def _always_commutes(problem: SPDE) -> bool:
    diffusion = problem.diffusion
    return (
        diffusion.additive
        or (diffusion.pointwise and problem.fields == 1 and not reduces_along_x(problem))
        or (isinstance(diffusion, SeparableDiffusion) and diffusion.g is None)
    )


def warn_of_noncommuting_noise(run: Settings) -> None:
    problem = run.problem
    if not needs_commuting(run.scheme) or run.place.device.type == "meta":
        return
    if _always_commutes(problem) or problem in _COMMUTING:
        return
    try:
        defect = commutator(problem, run.modes, run.noise_modes, run.place.setup)
    except (RuntimeError, InputError) as error:
        pass_on_interruption(error)
        # The probe needs float64, which a function with float32 constants may not accept.
        if run.place.dtype == torch.float64:
            raise
        return
    if defect > TOLERANCE:
        warn(
            f"The noise does not commute (relative defect {defect:.2g}), so the order of "
            f"{type(run.scheme).__name__} in time drops to ½. DFM keeps order 1, and "
            "ExponentialEuler reaches ½ for less."
        )
    elif run.noise_size > 1 and run.size > 1:
        _COMMUTING.add(problem)
