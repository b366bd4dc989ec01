"""The time that each scheme takes to reach a strong error."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torchspde as ts

from .timing import Row, race, speedups

PATHS = 200


def three_modes() -> ts.SPDE:
    """μᵢⱼ = ½(1 − δᵢⱼ) sin yⱼ, whose noise is far from commuting."""
    return ts.SPDE(
        basis=ts.Dirichlet(),
        linear=ts.Laplacian(0.01),
        drift=ts.AffineDrift(1.0, -1.0),
        diffusion=ts.GeneralDiffusion(lambda y: 0.5 * (1 - torch.eye(3)) * y[:, None].sin()),
        noise=ts.QWiener([1.0, 1.0, 1.0]),
        initial=ts.Coefficients([1.0, 1.0, 1.0]),
    )


def solver(problem: ts.SPDE, **sizes: Any) -> Callable[..., Tensor]:
    def final(scheme: ts.Stepper, steps: int, **options: Any) -> Tensor:
        options = {"paths": PATHS} | sizes | options
        return ts.solve(problem, scheme, steps=steps, **options).coefficients[:, -1]

    return final


def distance(one: Tensor, other: Tensor) -> float:
    return (one - other).square().flatten(1).sum(1).mean().sqrt().item()


def _steps_for(target: float, error: Callable[[int], float], steps: int) -> int:
    """Between two counts whose measured errors lie either side of the target."""
    error = functools.cache(error)
    while error(steps) <= target:
        steps //= 2
    while error(2 * steps) > target:
        steps *= 2
    share = math.log(error(steps) / target) / math.log(error(steps) / error(2 * steps))
    return math.ceil(16 * 2**share) * steps // 16


def _race(work: str, final: Callable[..., Tensor], counts: dict[ts.Stepper, int]) -> list[Row]:
    works = {
        f"{type(scheme).__name__}, M={steps}": functools.partial(final, scheme, steps)
        for scheme, steps in counts.items()
    }
    return speedups(f"{work}, {PATHS} paths", race(works, rounds=5))


def _pointwise() -> list[Row]:
    final = solver(ts.problems.reaction_diffusion(), modes=32, quadrature="collocation")
    finest = 2**13
    truth = final(ts.WagnerPlaten(), finest)

    def error(scheme: ts.Stepper, steps: int) -> float:
        return distance(final(scheme, steps, noise_steps=max(steps, finest)), truth)

    guesses = {ts.WagnerPlaten(): 512, ts.Strang(): 2048, ts.DFMM(): 4096}
    guesses[ts.ExponentialMilstein()] = 4096
    counts = {s: _steps_for(1e-4, functools.partial(error, s), m) for s, m in guesses.items()}
    return _race("strong error 1e-4 on `reaction_diffusion`, N=K=32", final, counts)


def _noncommuting() -> list[Row]:
    final, finest = solver(three_modes(), modes=3), 2**13
    dfm, euler = ts.DFM(), ts.ExponentialEuler()
    truth, by_euler = final(dfm, finest), functools.cache(functools.partial(final, euler))

    # Errors of order q add in squares, so a reference with r times the steps hides r^(−2q).
    def of_dfm(steps: int) -> float:
        gap = distance(final(dfm, steps, noise_steps=finest), truth)
        return gap / math.sqrt(1 - (steps / finest) ** 2)

    def of_euler(steps: int) -> float:
        return distance(by_euler(steps), by_euler(2 * steps)) / math.sqrt(1 - 1 / 2)

    counts = {dfm: _steps_for(3e-4, of_dfm, 512), euler: _steps_for(3e-4, of_euler, 2**18)}
    return _race("strong error 3e-4 on noise that does not commute, N=K=3", final, counts)


def schemes() -> list[Row]:
    return _pointwise() + _noncommuting()
