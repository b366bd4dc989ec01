"""Whether noise with a derivative makes the fastest modes explode."""

import math

import torch

from .._bases import series
from .._core.errors import warn
from .._core.types import Vector
from .._operators.discretization import Discretization
from .._operators.state import State
from .._operators.terms import Terms
from .._runs.footprint import width
from .._runs.settings import Settings
from .._schemes.base import trial_arguments

_MOST_DRAWS, _MOST_NUMBERS, _MOST_GROWTH = 32, 2**21, 1e3


def _log_growth(run: Settings, equation: Discretization, start: Vector) -> float:
    """Of a small disturbance in the last modes, in the root mean square over the whole run."""
    scheme, generator = run.scheme.bound_to(equation, run.h), torch.Generator().manual_seed(0)
    count = max(min(_MOST_DRAWS, _MOST_NUMBERS // width(run)), 1)

    def normals(*shape: int) -> Vector:
        return run.place(torch.randn(count, *shape, generator=generator, dtype=torch.float64))

    change = normals(run.problem.fields, *run.modes)
    slower = series.resize(change, tuple(n - 1 - n // 5 for n in run.modes))
    change = (change - series.resize(slower, run.modes)).flatten(1).repeat(2, 1)
    change = change * (torch.finfo(change.dtype).eps ** 0.5 * (1 + start.abs().max()))
    # Opposite increments cancel what is odd in them.
    draws, t = normals(run.noise_size) * run.h**0.5, run.place(run.time_at(run.steps // 2))
    noise, y = trial_arguments(scheme, torch.cat([draws, -draws])), start.repeat(2 * count, 1)
    after = scheme.step(State(t, y + change), *noise) - scheme.step(State(t, y), *noise)
    return run.steps * (after.norm() / change.norm()).log().item()


@torch.no_grad()
def warn_of_unstable_noise(run: Settings, equation: Discretization, start: Vector) -> None:
    diffusion = run.problem.diffusion
    if not isinstance(diffusion, Terms) or diffusion.additive or not diffusion.differentiates:
        return
    if not start.is_meta and (growth := _log_growth(run, equation, start)) > math.log(_MOST_GROWTH):
        ito = (
            " If that does not help, the equation is ill-posed: Itô noise σ·dx(u) needs a "
            "diffusivity above σ²/2, or else calculus='stratonovich'."
        )
        warn(
            f"With {run.scheme!r} at steps={run.steps}, the fastest modes grow about "
            f"10^{growth / math.log(10):.0f} times. Use more steps, fewer modes, or Strang."
            + (ito if run.problem.calculus == "ito" else "")
        )
