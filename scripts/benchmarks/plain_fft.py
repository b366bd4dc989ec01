"""2D Allen–Cahn against the loop that anyone would write with `rfft2` and `randn`."""

import math

import torch

import torchspde as ts

from .timing import Row, race, speedups

_NU, _SIGMA, _STEPS = 2e-3, 0.01, 64


def _plain(modes: int, points: int, paths: int) -> torch.Tensor:
    """The same scheme on the same grid, keeping the same harmonics."""
    n = torch.fft.fftfreq(points, 1 / points, dtype=torch.float64)
    rows, columns = n[:, None].abs(), n[: points // 2 + 1].abs()
    z = (-_NU * (2 * math.pi) ** 2 * (rows**2 + columns**2) / _STEPS).clamp(max=-1e-30)
    kept = torch.maximum(rows, columns) <= modes // 2
    decay, drift = z.exp(), kept * z.expm1() / z / _STEPS
    noise = kept * _SIGMA * points**2 * ((2 * z).expm1() / (4 * z * _STEPS)).sqrt()
    shape, spectrum = (points, points), torch.zeros(paths, *z.shape, dtype=torch.complex128)
    for _ in range(_STEPS):
        u = torch.fft.irfft2(spectrum, shape)
        draws = torch.view_as_complex(torch.randn(paths, *z.shape, 2, dtype=torch.float64))
        spectrum = decay * spectrum + drift * torch.fft.rfft2(u - u**3) + noise * draws
    return torch.fft.irfft2(spectrum, shape).square().mean()


def plain_fft() -> list[Row]:
    problem = ts.SPDE(
        basis=ts.Box(ts.Periodic(), ts.Periodic()),
        linear=ts.Laplacian(_NU),
        drift=ts.PointwiseDrift(lambda u: u - u**3),
        diffusion=ts.AdditiveDiffusion(_SIGMA),
        noise=ts.QWiener(ts.spectra.White()),
    )

    def compare(modes: int, paths: int, quadrature: str) -> list[Row]:
        def ours() -> torch.Tensor:
            options = {"modes": modes, "steps": _STEPS, "paths": paths, "quadrature": quadrature}
            solution = ts.solve(problem, ts.ExponentialEuler(exact_variance=True), **options)
            return solution.coefficients[:, -1].square().sum() / paths

        points = ts.Periodic().grid_for(modes, quadrature).size
        peer = f"`rfft2` loop on {points}²"
        timings = race({"torchspde": ours, peer: lambda: _plain(modes, points, paths)}, 3)
        if abs(timings[peer].result / timings["torchspde"].result - 1) > 0.15:
            raise SystemExit(f"The mean squares disagree: {timings}.")
        count = "one path" if paths == 1 else f"{paths} paths"
        return speedups(f"2D Allen–Cahn, {modes}², M={_STEPS}, {count}, {quadrature}", timings)

    sizes = ((128, 16), (128, 1), (256, 4), (512, 1))
    return [r for q in ("collocation", "galerkin") for size in sizes for r in compare(*size, q)]
