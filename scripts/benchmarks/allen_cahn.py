"""2D Allen–Cahn with additive noise, against py-pde.

py-pde's noise is white on its grid, so both solve the equation with 128² noise modes. Each
solver is measured against its own run with far smaller steps, which charges neither for its
discretisation in space. Each takes the fewest steps that put the variance within 2%.
"""

from collections.abc import Callable

import numpy as np

import torchspde as ts

from .timing import Row, race, speedups

_SIZE, _PATHS, _T, _NU, _SIGMA, _TOLERANCE = 128, 32, 1.0, 2e-3, 0.01, 0.02


def _ours(steps: int, paths: int = _PATHS) -> np.ndarray:
    problem = ts.SPDE(
        basis=ts.Box(ts.Periodic(), ts.Periodic()),
        linear=ts.Laplacian(_NU),
        drift=ts.PointwiseDrift(lambda u: u - u**3),
        diffusion=ts.AdditiveDiffusion(_SIGMA),
        noise=ts.QWiener(ts.spectra.White()),
        t_final=_T,
    )
    options = {"modes": _SIZE, "steps": steps, "paths": paths, "quadrature": "collocation"}
    solution = ts.solve(problem, ts.ExponentialEuler(exact_variance=True), **options)
    return solution.values()[:, -1].numpy()


def _py_pde(steps: int) -> Callable[[int], np.ndarray]:
    """The stepper is compiled once and used for every path."""
    import pde

    grid = pde.CartesianGrid([[0, 1]] * 2, _SIZE, periodic=True)
    equation = pde.PDE({"u": f"{_NU}*laplace(u) + u - u**3"}, noise=_SIGMA**2)
    solver = pde.solvers.EulerSolver(equation, backend="numba", adaptive=False)
    stepper = solver.make_stepper(pde.ScalarField(grid), _T / steps)

    def solve(paths: int = _PATHS) -> np.ndarray:
        fields = [pde.ScalarField(grid) for _ in range(paths)]
        for field in fields:
            stepper(field, 0.0, _T)
        return np.stack([field.data for field in fields])

    return solve


def _variance(steps: int, spectral: bool = False) -> float:
    """Euler–Maruyama's variance for the equation linearised about u = 0.

    The peer's runs cannot share noise, and sampling noise would hide a 2% difference.
    """
    k = 2 * np.pi * np.fft.fftfreq(_SIZE)
    k2 = (_SIZE * (k if spectral else 2 * np.sin(k / 2))) ** 2
    factor = (1 + (1 - _NU * (k2[:, None] + k2)) * _T / steps) ** 2
    return float(_SIGMA**2 * _T / steps * ((1 - factor**steps) / (1 - factor)).sum())


def allen_cahn() -> list[Row]:
    fine = (_ours(256, 4) ** 2).mean()
    own = next(
        m for m in (4, 8, 16, 32, 64) if abs((_ours(m, 4) ** 2).mean() / fine - 1) < _TOLERANCE
    )
    limit = _variance(10**6)
    theirs = next(m for m in range(144, 10**4, 16) if abs(_variance(m) / limit - 1) < _TOLERANCE)
    peer = f"py-pde Euler, M={theirs}"
    works = {f"torchspde exponential Euler, M={own}": lambda: _ours(own), peer: _py_pde(theirs)}
    timings = race(works, 3)
    ours_found, theirs_found = ((timing.result**2).mean() for timing in timings.values())
    # Finite differences damp the finest modes less, which adds a known share of variance.
    if (
        abs(theirs_found / ours_found * _variance(10**6, True) / _variance(theirs) - 1)
        > 2 * _TOLERANCE
    ):
        raise SystemExit(f"The variances disagree: {ours_found} and {theirs_found}.")
    return speedups("2D Allen–Cahn, 128², 32 paths, variance within 2%", timings)
