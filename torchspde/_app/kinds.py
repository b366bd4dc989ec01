"""A small equation of each kind, which between them use every scheme and kind of basis."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.eigenbasis import Eigenbasis
from .._core.types import Content
from .._formulas.python import equation
from .._operators.spde import SPDE
from .._results.solution import Solution
from .._schemes.base import Stepper
from .._schemes.cdfm import CDFM
from .._schemes.dfm import DFM
from .._schemes.dfmm import DFMM
from .._schemes.etdrk4 import ETDRK4
from .._schemes.exponential_euler import ExponentialEuler
from .._schemes.exponential_milstein import ExponentialMilstein
from .._schemes.linear_implicit_euler import LinearImplicitEuler
from .._schemes.milstein import Milstein
from .._schemes.rks import RKS
from .._schemes.strang import Strang
from .._schemes.wagner_platen import WagnerPlaten
from .._solver.solve import solve

_COMMON: Content = {
    "linear": "0.1*lap",
    "drift": "a*u - u^3",
    "diffusion": "0.2*cos(u)",
    "noise": {"eigenvalues": "1/(1 + k)^3"},
    "initial": "0.5 + sin(3*x)",
    "t_final": 0.1,
}


class SmallEquation(NamedTuple):
    """A small equation with a parameter a, and how to solve it.

    Attributes:
        scheme: the scheme to solve it with.
        keys: the keys of `ts.equation` in which it differs from a common one.
        options: the options of `ts.solve` that it needs.
    """

    scheme: Stepper
    keys: Content
    options: Content = {}  # noqa: RUF012

    @property
    def sizes(self) -> Content:
        return {"modes": 6, "paths": 3, **self.options}

    def problem(self, a: Tensor | float = 0.5) -> SPDE:
        return equation(**{**_COMMON, **self.keys}, parameters={"a": a})

    def solve(self, a: Tensor | float = 0.5, **options: object) -> Solution:
        return solve(self.problem(a), self.scheme, **{**self.sizes, **options})

    def gradient(self, **options: object) -> Tensor:
        """The derivative in a of the sum of the squared values."""
        a = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
        return torch.autograd.grad(self.solve(a, **options).values().abs().square().sum(), a)[0]


def _legendre() -> Eigenbasis:
    x, weights = np.polynomial.legendre.leggauss(24)
    n = np.arange(6)
    functions = np.polynomial.legendre.legvander(x, 5) * np.sqrt(n + 0.5)
    return Eigenbasis(points=x, weights=weights, functions=functions, eigenvalues=-n * (n + 1))


def kinds() -> dict[str, SmallEquation]:
    euler = ExponentialEuler()
    ring = {"boundary": "periodic"}
    square = ["periodic", "neumann"]
    pair = {"fields": ["u", "v"], "diffusion": 0.2}
    wave = {"linear": {"u": "v", "v": "a*lap(u)"}, "drift": {"v": "-sin(u)"}}
    burgers = {"drift": "a*u*dx(u)"}
    by_fft = {"modes": 512, "quadrature": "collocation"}
    walls = {"left": {"value": "a*sin(t)"}, "right": {"flux": "t"}}
    return {
        "reaction": SmallEquation(DFMM(), {}),
        "default": SmallEquation(ExponentialMilstein(), {}),
        "FFT": SmallEquation(RKS(), ring | burgers, by_fft),
        "Stratonovich": SmallEquation(Milstein(), {"calculus": "stratonovich"}),
        "box": SmallEquation(
            CDFM(),
            {"boundary": square, "initial": {"random": {"eigenvalues": "exp(-k)"}}},
            {"modes": 4},
        ),
        "stopping": SmallEquation(
            WagnerPlaten(), {}, {"stop": "u > 3 - 25*t", "on_failure": "mask"}
        ),
        "moving walls": SmallEquation(Strang(), {"boundary": walls, "diffusion": 0.2}),
        "Robin wall": SmallEquation(
            DFMM(), {"boundary": {"left": "neumann", "right": {"robin": [2, 1, 1]}}}
        ),
        "layers": SmallEquation(
            LinearImplicitEuler(), {"linear": "dx(where(x < 0.5, 1, 0.1)*dx(u))"}
        ),
        "waves": SmallEquation(ETDRK4(), pair | wave | {"correlation": [[1, 0.5], [0.5, 1]]}),
        "complex": SmallEquation(euler, ring | {"complex": True, "linear": "i*a*lap"}),
        "transport noise": SmallEquation(DFM(), ring | {"diffusion": "0.1*dx(u)*dW + 0.1*u*dW"}),
        "conserved noise": SmallEquation(
            euler, ring | {"diffusion": "0.1*div(dW)", "noise": "white"}, {"modes": 5}
        ),
        "Wick": SmallEquation(
            ExponentialEuler(exact_convolution=True), {"drift": "-a*wick(u^3)", "diffusion": 0.2}
        ),
        "eigenbasis": SmallEquation(euler, {"domain": _legendre()}),
        "mesh": SmallEquation(euler, {"domain": {"mesh": "disc", "refine": 3}}, {"modes": 3}),
    }
