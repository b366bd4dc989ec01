"""The commutativity condition of (A3): B′(v)(B(v)u, ũ) is symmetric in u and ũ."""

import math

import torch

from .._bases import series
from .._bases.box import squared_wavenumbers
from .._core.isolation import pass_on_interruption
from .._core.module import Placement
from .._core.types import Coeffs, Shape, Vector
from .discretization import Discretization
from .spde import SPDE
from .state import State

TOLERANCE = 1e-6
_STATES, _FEW_MODES, _STEP = 6, 6, 1e-5
# A truncation's defect shrinks at least this much when the inner sum is four times as long.
_TRUNCATION_DECAY = 0.5


def sample_states(equation: Discretization, count: int = _STATES) -> Coeffs:
    """Smooth states of several sizes, the same ones at every resolution."""
    space = equation.space
    low = tuple(min(n, 4) for n in space.modes)
    generator = torch.Generator().manual_seed(0)
    shape = (count, space.fields, *(4,) * len(low))
    normals = series.resize(torch.randn(shape, generator=generator, dtype=torch.float64), low)
    k2 = torch.as_tensor(squared_wavenumbers(space.box, low))
    decayed = normals / (1 + k2 / k2.max().clamp(min=1e-300) * 8)
    sizes = torch.logspace(-1, 0, count, dtype=torch.float64)[:, None]
    return space.place(sizes * series.resize(decayed, space.modes).flatten(1))


def directional_difference(
    equation: Discretization, u: Vector, v: Vector, length: Vector | float = _STEP
) -> Vector:
    """B′(u)v by central differences, which asks nothing of the user's function."""
    t, B = u.new_zeros(()), equation.B
    step = length / v.abs().nan_to_num(0.0).amax().clamp(min=1e-300)
    return (B(t, u + step * v) - B(t, u - step * v)) / (2 * step)


def _defect(
    problem: SPDE, modes: Shape, noise_modes: Shape, rows: Shape, place: Placement
) -> float:
    equation = Discretization(problem, modes, noise_modes, "galerkin", place)
    on_grid = equation.B.unprojected()
    equation.B = on_grid or equation.B
    B, space, t = equation.B, equation.space, place(0.0)
    generator = torch.Generator().manual_seed(1)
    draws = torch.randn(2, _STATES, equation.noise.size, generator=generator, dtype=torch.float64)
    first, second = B.noise(place(draws))
    states = sample_states(equation)
    # A root or a logarithm needs positive fields, which a large first mode makes.
    positive = states / 10
    positive[:, :: math.prod(modes)] += 1
    outside = B.times(B(t, B.argument(State(t, states))), first).isnan().any(-1, keepdim=True)
    u = B.argument(State(t, torch.where(outside, positive, states)))
    b = B(t, u)
    # A pointwise B works on the grid, so no projection stands between its two applications.
    one, other = B.times(b, first), B.times(b, second)
    forth = B.times(directional_difference(equation, u, one), second)
    back = B.times(directional_difference(equation, u, other), first)
    # Where B barely depends on the state, the differences are mostly rounding.
    floor = 1e-2 * one.norm(dim=-1) * other.abs().amax(-1)
    if not equation.pointwise and on_grid is None:
        forth, back = (
            series.resize(x.unflatten(-1, (space.fields, *modes)), rows).flatten(1)
            for x in (forth, back)
        )
    defects = (forth - back).norm(dim=-1) / (forth.norm(dim=-1) + back.norm(dim=-1) + floor)
    # 0/0 is a B that vanishes; other NaNs are states outside the function's domain.
    return defects.nan_to_num(0.0).max().item()


@torch.no_grad()
def commutator(problem: SPDE, modes: Shape, noise_modes: Shape, place: Placement) -> float:
    """The relative asymmetry, or 0 if it is only an effect of cutting B off at `modes`."""
    if not problem.diffusion.pointwise and problem.noise_fields * math.prod(noise_modes) == 1:
        return 0.0
    if problem.diffusion.pointwise:
        modes, noise_modes = (tuple(min(n, _FEW_MODES) for n in s) for s in (modes, noise_modes))
    defect = _defect(problem, modes, noise_modes, modes, place)
    if defect <= TOLERANCE or problem.diffusion.pointwise or len(modes) * problem.fields > 1:
        return defect
    rows, noise_modes = (min(modes[0], 8),), (min(noise_modes[0], _FEW_MODES),)
    try:
        coarse, fine = (_defect(problem, (n,), noise_modes, rows, place) for n in (32, 128))
    except (RuntimeError, ValueError, IndexError) as error:
        pass_on_interruption(error)
        # A function of fixed size is the whole operator, not a truncation of one.
        return defect
    return 0.0 if fine <= max(TOLERANCE, _TRUNCATION_DECAY * coarse) else fine
