"""The ensemble Kalman filter on the chaotic Kuramoto–Sivashinsky equation, for a few seeds.

The set-up is that of DAPPER's benchmark, which lists a root-mean-square error of 0.115.
"""

import torch

import torchspde as ts

MODES = 127
STEP = 0.5
ANALYSES = 1500
SPIN_UP = 150
SEEDS = range(4)


def equation(initial: object, t_final: float) -> ts.SPDE:
    return ts.equation(
        boundary="periodic",
        length="32*pi",
        linear="-lap - lap^2",
        drift="-dx(u^2)/2",
        initial=initial,
        t_final=t_final,
    )


def error_of_filter(seed: int) -> float:
    """The mean over the last two thirds of the analyses, with every grid point observed."""
    rough = {"random": {"spectrum": "gaussian", "length_scale": 2}}
    sizes = {"modes": MODES, "dt": STEP}
    chaotic = ts.solve(equation(rough, SPIN_UP), seed=seed, **sizes).coefficients[0, -1]
    times = list(range(1, ANALYSES + 1))
    hidden = ts.solve(
        equation({"coefficients": chaotic.tolist()}, ANALYSES), save_at=times, **sizes
    )
    truth = hidden.values()[0]
    generator = torch.Generator().manual_seed(seed)
    observations = truth + torch.randn(truth.shape, generator=generator)
    guesses = chaotic + 0.1 * torch.randn(20, MODES, generator=generator)
    result = ts.assimilate(
        equation(ts.Coefficients(guesses), ANALYSES),
        times=times,
        observations=observations,
        error=1,
        inflation=1.03,
        paths=20,
        seed=seed,
        **sizes,
    )
    errors = (result.values().mean(0) - truth).square().mean(-1).sqrt()
    return errors[ANALYSES // 3 :].mean().item()


if __name__ == "__main__":
    for seed in SEEDS:
        print(f"seed {seed}: root-mean-square error {error_of_filter(seed):.3f}", flush=True)
