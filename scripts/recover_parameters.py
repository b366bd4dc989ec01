"""Recover an equation's diffusivity and noise amplitude from snapshots of its solution.

The data's noise is unknown, so the fit matches each mode's mean and variance. The model keeps
one seed throughout, which makes the loss a smooth, deterministic function.
"""

import torch
from torch import Tensor

import torchspde as ts


def equation(diffusivity: float | Tensor, amplitude: float | Tensor) -> ts.SPDE:
    return ts.SPDE(
        basis=ts.Dirichlet(),
        linear=ts.Laplacian(diffusivity),
        drift=ts.PointwiseDrift(lambda u: u - u**3),
        diffusion=ts.PointwiseDiffusion(lambda u: amplitude * (1 + 0.5 * torch.cos(u))),
        noise=ts.QWiener(lambda j: j**-2.0),
        initial=lambda x: torch.sin(torch.pi * x) + torch.sin(3 * torch.pi * x),
        t_final=0.5,
    )


def moments(problem: ts.SPDE, steps: int, paths: int, seed: int) -> tuple[Tensor, Tensor]:
    """Each shaped (times, modes)."""
    options = {"steps": steps, "save_every": steps // 4, "paths": paths, "seed": seed}
    solution = ts.solve(problem, ts.DFMM(), modes=12, quadrature="collocation", **options)
    snapshots = solution.coefficients[:, 1:, :4]
    return snapshots.mean(0), snapshots.var(0)


def recover(diffusivity: float = 0.05, amplitude: float = 0.2) -> tuple[float, float]:
    mean, variance = moments(equation(diffusivity, amplitude), steps=256, paths=1024, seed=1)
    logs = torch.tensor([0.2, 0.05], dtype=torch.float64).log().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [logs], max_iter=20, tolerance_change=1e-6, line_search_fn="strong_wolfe"
    )

    def loss() -> Tensor:
        optimizer.zero_grad()
        our_mean, our_variance = moments(equation(*logs.exp()), steps=128, paths=512, seed=2)
        value = (
            (our_mean - mean) ** 2 / variance + (our_variance / variance).log() ** 2 / 2
        ).mean()
        value.backward()
        return value

    optimizer.step(loss)
    return logs[0].exp().item(), logs[1].exp().item()


if __name__ == "__main__":
    for name, true, found in zip(("diffusivity", "amplitude"), (0.05, 0.2), recover(), strict=True):
        print(f"{name}: true {true}, recovered {found:.4f} ({found / true - 1:+.1%})")
