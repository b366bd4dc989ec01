"""Equations on periodic fields, and the sizes at which they are timed."""

import warnings
from typing import NamedTuple

import torch

import torchspde as ts

# The noisy cases take few steps on purpose, and the peer's loop damps the noise just as much.
warnings.filterwarnings("ignore", "At steps=.* damps away the noise", ts.SPDEWarning)

KS = "Kuramoto–Sivashinsky"
NS = "Navier–Stokes"
AC = "Allen–Cahn"
GS = "Gray–Scott"
NOISY = "noisy Allen–Cahn"

DIFFUSIVITY = 0.005
NOISY_T_FINAL = 0.5
_STEP_SIZES = {KS: 0.005, NS: 0.005, AC: 0.002, GS: 0.02}


class Case(NamedTuple):
    """One solve: by exponential Euler if the equation has noise, and else by ETDRK4."""

    equation: str
    axes: int
    modes: int
    steps: int
    paths: int = 1
    quadrature: str = "galerkin"

    def __str__(self) -> str:
        words = [f"{self.axes}D {self.equation}", f"N={self.modes}", f"M={self.steps}"]
        if self.paths > 1:
            words.append(f"{self.paths} paths")
        if self.quadrature != "galerkin":
            words.append(self.quadrature)
        return ", ".join(words)

    @property
    def length(self) -> float:
        return 32.0 if self.equation == KS else 1.0

    @property
    def step_size(self) -> float:
        return NOISY_T_FINAL / self.steps if self.equation == NOISY else _STEP_SIZES[self.equation]

    @property
    def sigma(self) -> float:
        """The strength of the white noise, which keeps the field of order 1."""
        return 0.2 / 4 ** (self.axes - 1)

    @property
    def points(self) -> int:
        """The peer's points on each axis: the fewest that keep our modes free of aliasing."""
        if self.quadrature == "collocation":
            return self.modes
        degree = 2 if self.equation in (KS, NS) else 3
        return self.modes * (degree + 1) // 2

    @property
    def unknowns(self) -> int:
        """The number of real numbers in the state of all paths."""
        fields = 2 if self.equation == GS else 1
        return self.paths * fields * self.modes**self.axes

    def problem(self) -> ts.SPDE:
        # Paths that were equal could be solved once for all.
        height = 0.2 if self.paths == 1 else torch.linspace(0.1, 0.2, self.paths)[:, None]
        return ts.equation(
            boundary=["periodic"] * self.axes,
            length=self.length,
            t_final=self.step_size * self.steps,
            parameters={"height": height, "sigma": self.sigma},
            **self._terms(),
        )

    def solve(self, problem: ts.SPDE, **options: object) -> ts.Solution:
        scheme = ts.ExponentialEuler() if self.equation == NOISY else ts.ETDRK4()
        sizes = {"modes": self.modes, "steps": self.steps, "paths": self.paths}
        return ts.solve(problem, scheme, quadrature=self.quadrature, **sizes, **options)

    def _terms(self) -> dict[str, object]:
        """The formulas, whose constants are the defaults of exponax."""
        names = "xyz"[: self.axes]
        waves = " + ".join(
            f"height*cos(2*pi*{k}*{x}/{self.length} + {k})" for k, x in enumerate(names, 1)
        )
        squared_slope = " + ".join(f"d{x}(u)^2" for x in names)
        return {
            KS: {"linear": "-lap - lap^2", "drift": f"-({squared_slope})/2", "initial": waves},
            NS: {
                "linear": "0.01*lap",
                "drift": "dx(invlap(u))*dy(u) - dy(invlap(u))*dx(u)",
                "initial": waves,
            },
            AC: {"linear": f"{DIFFUSIVITY}*lap + 1", "drift": "-u^3", "initial": waves},
            GS: {
                "fields": ["u", "v"],
                "linear": {"u": "2e-5*lap", "v": "1e-5*lap"},
                "drift": {"u": "0.04*(1 - u) - u*v^2", "v": "u*v^2 - 0.1*v"},
                "initial": {"u": f"0.7 + 0.2*({waves})", "v": f"0.2 - 0.2*({waves})"},
            },
            NOISY: {
                "linear": f"{DIFFUSIVITY}*lap",
                "drift": "u - u^3",
                "diffusion": "sigma",
                "noise": "white",
            },
        }[self.equation]


LINES = [
    Case(KS, 1, 128, steps=4096),
    Case(KS, 1, 128, steps=256, paths=64),
    Case(KS, 1, 256, steps=2048, quadrature="collocation"),
    Case(KS, 1, 512, steps=1024),
    Case(KS, 1, 1024, steps=512),
    Case(KS, 1, 1024, steps=32, paths=64),
    Case(KS, 1, 4096, steps=256),
    Case(AC, 1, 256, steps=2048),
]
BOXES = [
    Case(KS, 2, 64, steps=64),
    Case(KS, 2, 128, steps=32),
    Case(NS, 2, 32, steps=256),
    Case(NS, 2, 64, steps=64),
    Case(NS, 2, 64, steps=8, paths=16),
    Case(NS, 2, 128, steps=24),
    Case(NS, 2, 256, steps=8),
    Case(NS, 2, 256, steps=16, quadrature="collocation"),
    Case(AC, 2, 64, steps=64),
    Case(AC, 2, 128, steps=32),
    Case(AC, 2, 256, steps=8),
    Case(GS, 2, 128, steps=16),
    Case(GS, 2, 128, steps=64, quadrature="collocation"),
    Case(KS, 3, 32, steps=8),
    Case(AC, 3, 32, steps=8),
    Case(AC, 3, 64, steps=2),
    Case(GS, 3, 32, steps=6),
]
NOISY_LINES = [
    Case(NOISY, 1, 128, steps=8192),
    Case(NOISY, 1, 128, steps=512, paths=64),
    Case(NOISY, 1, 1024, steps=1024),
    Case(NOISY, 1, 1024, steps=64, paths=64),
    Case(NOISY, 1, 4096, steps=512),
]
NOISY_BOXES = [
    Case(NOISY, 2, 32, steps=1024),
    Case(NOISY, 2, 64, steps=32, paths=16),
    Case(NOISY, 2, 128, steps=128),
    Case(NOISY, 2, 512, steps=8),
    Case(NOISY, 3, 32, steps=32),
]


def engine(solution: ts.Solution) -> str:
    """The name of the engine that ran on the CPU."""
    return "fused" if solution.compiled else "eager"
