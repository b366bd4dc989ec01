"""Gradients and datasets."""

import tempfile
from pathlib import Path

import torch

import torchspde as ts
from torchspde._app.config.groups import CONF
from torchspde._app.config.objects import make_problem
from torchspde._app.config.text import read_yaml
from torchspde.ml._mat import write_mat

from .equations import ReactionDiffusion
from .peers import GivenNoise, torchsde_solve
from .timing import Row, in_new_process, peak_megabytes, race, reset_peak, speedups

_MODES, _PATHS, _STEPS = 64, 64, 4096
_SCHEMES = {"torchspde implicit Euler": ts.LinearImplicitEuler(), "torchspde DFMM": ts.DFMM()}


def _gradient(contender: str, steps: int, increments: torch.Tensor | None = None) -> float:
    """d E‖X‖²/dσ, on the contender's own noise unless `increments` are given."""
    sigma = torch.ones((), dtype=torch.float64, requires_grad=True)
    if contender.startswith("torchsde"):
        equation = ReactionDiffusion(torch, _MODES)
        noise = None if increments is None else GivenNoise(increments)
        u = torchsde_solve(
            equation, steps, _PATHS, "euler", lambda *a: sigma * equation.product(*a), noise
        )
        loss = u.square().sum() / (_MODES + 1)
    else:
        problem = ts.problems.reaction_diffusion()
        problem.diffusion = ts.PointwiseDiffusion(lambda u: sigma * (1 - u) / (1 + u * u))
        sizes = {"modes": _MODES, "steps": steps, "paths": _PATHS, "quadrature": "collocation"}
        solution = ts.solve(problem, _SCHEMES[contender], increments=increments, **sizes)
        loss = solution.coefficients[:, -1].square().sum()
    return torch.autograd.grad(loss / _PATHS, sigma)[0].item()


def measure_gradient(contender: str) -> tuple[float, float, float]:
    """Memory is the rise of the peak, from before the first call."""
    reset_peak()
    before = peak_megabytes()
    timing = race({"": lambda: _gradient(contender, _STEPS)}, rounds=3)[""]
    return timing.warm, timing.first, peak_megabytes() - before


def gradient() -> list[Row]:
    """Each contender has a new process. A figure is torchsde's time over ours, and our memory."""
    peer, rows = "torchsde Euler", []
    increments = ts.BrownianPath(0).increments(paths=_PATHS, noise_modes=_MODES, steps=1024)
    expected = _gradient(peer, 1024, increments)
    seconds, first, memory = in_new_process("learning", "measure_gradient", peer)
    for name in _SCHEMES:
        if abs((found := _gradient(name, 1024, increments)) / expected - 1) > 0.05:
            raise SystemExit(f"On the same noise, {name} gives {found} and {peer} {expected}.")
        own_seconds, own_first, own_memory = in_new_process("learning", "measure_gradient", name)
        figure = f"{seconds / own_seconds:.1f}×, +{own_memory:.0f} MB"
        rows.append(Row("", name, f"{own_seconds:.3g}", f"{own_first:.2g}", figure))
    work = "a gradient, N=64, M=4096, 64 paths"
    return [Row(work, peer, f"{seconds:.3g}", f"{first:.2g}", f"+{memory:.0f} MB"), *rows]


def phi41() -> list[Row]:
    content = read_yaml(CONF / "problem" / "phi41.yaml")
    del content["defaults"]
    sizes = {"samples": 1200, "modes": 128, "steps": 50, "saves": 50, "quadrature": "collocation"}
    scheme = ts.ExponentialEuler(exact_variance=True)
    dataset = ts.ml.SPDEDataset(make_problem(content), scheme, **sizes)

    def generate() -> list[dict[str, torch.Tensor]]:
        return [dataset.batch(range(first, first + 400)) for first in range(0, 1200, 400)]

    with tempfile.TemporaryDirectory() as folder:

        def write() -> None:
            blocks = ({name: part.numpy() for name, part in block.items()} for block in generate())
            write_mat(Path(folder, "phi41.mat"), dataset, blocks, ["u"], {})

        timings = race({"in memory": generate, "and written to .mat": write}, 3)
    return [
        Row(
            "" if index else "Φ⁴₁, 1200 samples, M=50",
            name,
            f"{t.warm:.3g}",
            f"{t.first:.2g}",
        )
        for index, (name, t) in enumerate(timings.items())
    ]


def varied() -> list[Row]:
    def problem(nu: float = 0.01, rate: float = 1.0, sigma: float = 0.2) -> ts.SPDE:
        return ts.equation(
            boundary="periodic",
            parameters={"nu": nu, "rate": rate, "sigma": sigma},
            linear="nu*lap",
            drift="rate*u - u^3",
            diffusion="sigma*cos(u)",
            noise={"spectrum": "matern", "length_scale": 0.1},
        )

    def samples(make: object, **options: object) -> torch.Tensor:
        sizes = {"samples": 512, "modes": 64, "steps": 512, "saves": 16}
        return ts.ml.SPDEDataset(make, ts.DFMM(), **sizes, **options).batch(range(512))["solution"]

    vary = {"nu": (0.005, 0.02), "rate": (0.5, 2), "sigma": (0.1, 0.3)}
    works = {
        "fixed parameters": lambda: samples(problem()),
        "`vary` in A, F and B": lambda: samples(problem, vary=vary),
    }
    return speedups("a dataset of 512 samples, N=64, M=512", race(works, 3))
