"""The same solve by torchspde, torchsde and diffrax."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchspde as ts

from . import xmds
from .equations import Array, LinearOperator, ReactionDiffusion
from .peers import diffrax_solver, jax_numpy, torchsde_solve
from .timing import Row, race, require_agreement, speedups

_XMDS = "XMDS2 Euler"
LINEAR = {"modes": 32, "noise_modes": 11, "steps": 1024, "paths": 700}


def ours(problem: ts.SPDE, scheme: ts.Stepper | None, **options: Any) -> Callable[[], Array]:
    return lambda: ts.solve(problem, scheme, **options).coefficients[:, -1]


def compare(work: str, equation: Any, works: dict[str, Callable[[], Array]]) -> list[Row]:
    timings = race(works)
    require_agreement(
        {
            name: timing.result
            if name.startswith("torchspde")
            else equation.coefficients(timing.result)
            for name, timing in timings.items()
            if name != _XMDS
        }
    )
    if _XMDS in timings:
        xmds.require_agreement(timings[_XMDS].result, next(iter(timings.values())).result.numpy())
    return speedups(work, timings)


def linear_operator() -> list[Row]:
    equation, in_jax = LinearOperator(torch), LinearOperator(jax_numpy())
    problem = ts.problems.linear_operator()
    works = {
        "torchspde CDFM": ours(problem, ts.CDFM(), **LINEAR),
        "torchsde Euler": lambda: torchsde_solve(equation, 1024, 700),
        "diffrax Euler": diffrax_solver(in_jax, 1024, 700),
        "diffrax ItoMilstein": diffrax_solver(in_jax, 1024, 700, "ItoMilstein"),
    }
    return compare("`linear_operator`, N=32, K=11, M=1024, 700 paths", equation, works)


def plain_function() -> list[Row]:
    equation, problem = LinearOperator(torch), ts.problems.linear_operator()
    i = torch.arange(1.0, 33, dtype=torch.float64)
    weights, roots = 1 / (i[:, None] ** 4 + i[:11] ** 4), i[:11] ** -1.5

    def mu(y: Array) -> Array:
        return y[:, :, None] * weights

    def product(y: Array, dw: Array) -> Array:
        return torch.bmm(mu(y), (dw * roots)[:, :, None])[:, :, 0]

    problem.diffusion = ts.GeneralDiffusion(mu)
    works = {
        "torchspde CDFM": ours(problem, ts.CDFM(), **LINEAR),
        "torchsde Euler": lambda: torchsde_solve(equation, 1024, 700, product=product),
    }
    return compare("the same, with B as a plain μ(y)", equation, works)


def reaction_diffusion() -> list[Row]:
    equation, problem = ReactionDiffusion(torch, 128), ts.problems.reaction_diffusion()
    sizes = {"modes": 128, "steps": 1024, "paths": 200, "quadrature": "collocation"}
    works = {
        "torchspde DFMM": ours(problem, ts.DFMM(), **sizes),
        "torchsde Euler": lambda: torchsde_solve(equation, 1024, 200),
        "diffrax Euler": diffrax_solver(ReactionDiffusion(jax_numpy(), 128), 1024, 200),
        "torchspde DFMM, float32": ours(problem, ts.DFMM(), dtype="float32", **sizes),
    }
    work = "`reaction_diffusion`, N=K=128, M=1024, 200 paths"
    if not xmds.is_installed():
        return [*compare(work, equation, works), Row("", _XMDS, "not installed")]
    with tempfile.TemporaryDirectory() as folder:
        return compare(work, equation, works | {_XMDS: xmds.solver(Path(folder), 128, 1024, 200)})


def noise() -> list[Row]:
    sizes = {"paths": 700, "noise_modes": 11, "steps": 1024}
    works = {
        "torchspde `increments`": lambda: ts.BrownianPath(0).increments(**sizes).shape,
        "`torch.randn`": lambda: torch.randn(700, 1024, 11, dtype=torch.float64).shape,
    }
    return speedups("7.9 million float64 increments", race(works, 19))


def one_path() -> list[Row]:
    equation, steps = LinearOperator(np), 8192

    def numpy_euler() -> Array:
        generator, y, h = np.random.default_rng(0), np.zeros(32), 1 / steps
        decay, source, columns = (
            np.exp(h * (equation.rate + 1)),
            h * equation.source,
            equation.columns,
        )
        for dw in generator.normal(0, h**0.5, (steps, 11)):
            y = decay * ((1 - h) * y + source + y * (columns @ dw))
        return y

    sizes = LINEAR | {"steps": steps, "paths": 1}
    works = {
        "torchspde CDFM": ours(ts.problems.linear_operator(), ts.CDFM(), **sizes),
        "NumPy loop, Euler": numpy_euler,
    }
    return speedups(f"one path, N=32, M={steps}", race(works, 9))
