"""Learn an unknown reaction term with a network, from paths whose driving noise was recorded."""

import torch
from torch import Tensor, nn

import torchspde as ts


class Reaction(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, 24), nn.Tanh(), nn.Linear(24, 1))

    def forward(self, u: Tensor) -> Tensor:
        return self.layers(u[..., None])[..., 0]


def solver(drift: ts.PointwiseDrift) -> ts.Solver:
    problem = ts.SPDE(
        basis=ts.Periodic(),
        linear=ts.Laplacian(0.005),
        drift=drift,
        diffusion=ts.AdditiveDiffusion(0.2),
        noise=ts.QWiener(ts.spectra.Matern(0.1)),
        initial=ts.GaussianField(ts.spectra.Gaussian(0.15, amplitude=0.8)),
        t_final=0.5,
    )
    options = {"modes": 16, "steps": 16, "save_every": 4, "paths": 32, "quadrature": "collocation"}
    return ts.Solver(problem, ts.ExponentialEuler(), compile=False, **options)


def learn(iterations: int = 150) -> float:
    """The learnt term's largest error on [−1.2, 1.2]."""
    torch.manual_seed(0)
    data, reaction = solver(ts.PointwiseDrift(lambda u: u - u**3))().coefficients, Reaction()
    model = solver(ts.PointwiseDrift(reaction)).double()
    optimizer = torch.optim.LBFGS(
        model.parameters(), max_iter=iterations, line_search_fn="strong_wolfe"
    )

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = (model().coefficients - data).square().sum()
        value.backward()
        return value

    optimizer.step(loss)
    u = torch.linspace(-1.2, 1.2, 101, dtype=torch.float64)
    return (reaction(u) - (u - u**3)).abs().max().item()


if __name__ == "__main__":
    print(f"largest error of the learnt u − u³ on [−1.2, 1.2]: {learn():.4f}")
