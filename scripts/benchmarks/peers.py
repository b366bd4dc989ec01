"""torchsde and diffrax, each in its fastest form."""

from collections.abc import Callable
from typing import Any

import torch
import torchsde

from .equations import Array


class _WithProduct:
    noise_type = "general"

    def __init__(self, equation: Any, product: Callable[..., Array], kind: str) -> None:
        self.equation, self.product, self.sde_type = equation, product, kind

    def f(self, t: Array, y: Array) -> Array:
        return self.equation.drift(y)

    def g_prod(self, t: Array, y: Array, dw: Array) -> Array:
        return self.product(y, dw)


def torchsde_solve(
    equation: Any,
    steps: int,
    paths: int,
    method: str = "euler",
    product: Any = None,
    noise: Any = None,
) -> Array:
    """With `g_prod`, and with the `dt` hint for the Brownian tree."""
    kind, size = "ito" if method == "euler" else "stratonovich", (paths, equation.noise_modes)
    noise = noise or torchsde.BrownianInterval(
        0.0, 1.0, size, torch.float64, dt=1 / steps, entropy=0
    )
    start = torch.zeros(paths, equation.modes, dtype=torch.float64)
    sde = _WithProduct(equation, product or equation.product, kind)
    return torchsde.sdeint(sde, start, start.new_tensor([0, 1]), noise, method, dt=1 / steps)[-1]


class GivenNoise(torchsde.BaseBrownian):
    """Known increments, to measure a strong error."""

    levy_area_approximation, dtype, device = "none", torch.float64, torch.device("cpu")
    shape: Any = None

    def __init__(self, increments: Array) -> None:
        self.increments, self.shape = increments, increments[:, 0].shape

    def __call__(self, start: Array, end: Array = None, **unused: Any) -> Array:
        return self.increments[:, round(float(start) * self.increments.shape[1])]

    def __repr__(self) -> str:
        return "GivenNoise()"


def jax_numpy() -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax.numpy


def diffrax_solver(
    equation: Any, steps: int, paths: int, method: str = "Euler"
) -> Callable[[], Array]:
    """With jit, vmap, the unsafe Brownian path and, where the method allows, a linear operator."""
    import diffrax
    import jax
    import lineax

    noise = jax.ShapeDtypeStruct((equation.noise_modes,), jax.numpy.float64)

    def diffusion(t: Array, y: Array, args: Any) -> Any:
        if method == "ItoMilstein":
            return equation.matrix(y)
        return lineax.FunctionLinearOperator(lambda dw: equation.product(y, dw), noise)

    def one_path(key: Array) -> Array:
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, args: equation.drift(y)),
            diffrax.ControlTerm(diffusion, diffrax.UnsafeBrownianPath(noise, key)),
        )
        start, solver = jax.numpy.zeros(equation.modes), getattr(diffrax, method)()
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": steps + 1}
        return diffrax.diffeqsolve(terms, solver, 0.0, 1.0, 1 / steps, start, **options).ys[-1]

    solve, keys = jax.jit(jax.vmap(one_path)), jax.random.split(jax.random.key(0), paths)
    return lambda: solve(keys).block_until_ready()
