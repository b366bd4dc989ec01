"""The time to a strong error of 3e-3, against the schemes of torchsde and diffrax."""

import functools
from collections.abc import Callable

import numpy as np
import torch

import torchspde as ts

from .against_peers import compare, ours
from .equations import Array, ReactionDiffusion
from .peers import GivenNoise, diffrax_solver, jax_numpy, torchsde_solve
from .tables import Table
from .timing import Row, race, require_agreement

_TARGET = 3e-3
_MODES = 32
_PATHS = 200
_WORK = f"error 3e-3 on `reaction_diffusion`, N=K={_MODES}, {_PATHS} paths"
_ITO = ReactionDiffusion(torch, _MODES)
_STRATONOVICH = ReactionDiffusion(torch, _MODES, stratonovich=True)


def _ours(scheme: ts.Stepper | None, steps: int) -> Callable[[], Array]:
    sizes = {"modes": _MODES, "steps": steps, "paths": _PATHS, "quadrature": "collocation"}
    return ours(ts.problems.reaction_diffusion(), scheme, **sizes)


@functools.cache
def _truth() -> np.ndarray:
    return _ours(ts.DFMM(), 2**14)().numpy()


def _steps_for(solve: Callable[[int], Array], steps: int) -> int:
    """The steps that give the target error, interpolated between two measured counts."""

    @functools.cache
    def error(steps: int) -> float:
        return float(np.sqrt(((np.asarray(solve(steps)) - _truth()) ** 2).sum(1).mean()))

    while not error(2 * steps) <= _TARGET:
        steps *= 2
    share = np.log(error(steps) / _TARGET) / np.log(error(steps) / error(2 * steps))
    return round(steps * 2 ** min(share, 1))


def _our_steps(scheme: ts.Stepper | None) -> int:
    # Our noise is cheapest at counts with a small odd part, so ours is rounded up to one.
    return -(-_steps_for(lambda steps: _ours(scheme, steps)(), 64) // 32) * 32


def _peer_steps(equation: ReactionDiffusion, method: str, least: int) -> int:
    """The steps of a peer's method, found by torchsde on our noise."""

    def solve(steps: int) -> Array:
        increments = ts.BrownianPath(0).increments(paths=_PATHS, noise_modes=_MODES, steps=steps)
        values = torchsde_solve(equation, steps, _PATHS, method, noise=GivenNoise(increments))
        return equation.coefficients(values)

    return _steps_for(solve, least)


def _diffrax(method: str, steps: int) -> Callable[[], Array]:
    equation = ReactionDiffusion(jax_numpy(), _MODES, stratonovich=method == "Heun")
    return diffrax_solver(equation, steps, _PATHS, method)


def time_to_error() -> list[Row]:
    own = _our_steps(ts.DFMM())
    euler = _peer_steps(_ITO, "euler", 2048)
    heun = _peer_steps(_STRATONOVICH, "heun", 64)
    works = {
        f"torchspde DFMM, M={own}": _ours(ts.DFMM(), own),
        f"torchsde Euler, M={euler}": lambda: torchsde_solve(_ITO, euler, _PATHS),
        f"diffrax Euler, M={euler}": _diffrax("Euler", euler),
        f"torchsde Heun, M={heun}": lambda: torchsde_solve(_STRATONOVICH, heun, _PATHS, "heun"),
        f"diffrax Heun, M={heun}": _diffrax("Heun", heun),
    }
    return compare(f"strong {_WORK}", _ITO, works)


def against_heun() -> list[Table]:
    """Against the fastest of the peers in `time_to_error`, with the default scheme too."""
    works = {}
    for name, scheme in {"the default scheme": None, "DFMM": ts.DFMM()}.items():
        steps = _our_steps(scheme)
        works[f"{name}, M={steps}"] = _ours(scheme, steps)
    heun = _peer_steps(_STRATONOVICH, "heun", 64)
    timings = race(works | {"Heun": _diffrax("Heun", heun)})
    peer = timings.pop("Heun")
    samples = {name: timing.result for name, timing in timings.items()}
    require_agreement({"Heun": _ITO.coefficients(peer.result)} | samples)
    rows = {n: [1e3 * t.warm, 1e3 * peer.warm, peer.warm / t.warm] for n, t in timings.items()}
    columns = ["torchspde (ms)", f"diffrax Heun, M={heun} (ms)", "Speed over diffrax's Heun"]
    return [Table(f"Strong {_WORK}", columns, rows)]
