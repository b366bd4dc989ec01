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


def _ours(steps: int, paths: int = _PATHS, compile: bool = True) -> np.ndarray:
    problem = ts.SPDE(
        basis=ts.Box(ts.Periodic(), ts.Periodic()),
        linear=ts.Laplacian(_NU),
        drift=ts.PointwiseDrift(lambda u: u - u**3),
        diffusion=ts.AdditiveDiffusion(_SIGMA),
        noise=ts.QWiener(ts.spectra.White()),
        t_final=_T,
    )
    options = {"modes": _SIZE, "steps": steps, "paths": paths, "quadrature": "collocation"}
    solution = ts.solve(
        problem, ts.ExponentialEuler(exact_variance=True), compile=compile, **options
    )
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


def _euler_variance(steps: int) -> float:
    """Euler–Maruyama's variance on py-pde's grid, for the equation linearised about u = 0.

    The peer's runs cannot share noise, and sampling noise would hide a 2% difference.
    """
    sines = 4 * _SIZE**2 * np.sin(np.pi * np.arange(_SIZE) / _SIZE) ** 2
    factor = (1 + (1 - _NU * (sines[:, None] + sines)) * _T / steps) ** 2
    return float(_SIGMA**2 * _T / steps * ((1 - factor**steps) / (1 - factor)).sum())


def allen_cahn() -> list[Row]:
    fine = (_ours(128, 4, False) ** 2).mean()
    own = next(
        m
        for m in (4, 8, 16, 32, 64)
        if abs((_ours(m, 4, False) ** 2).mean() / fine - 1) < _TOLERANCE
    )
    limit = _euler_variance(10**6)
    theirs = next(
        m for m in range(144, 10**4, 16) if abs(_euler_variance(m) / limit - 1) < _TOLERANCE
    )
    peer = f"py-pde Euler, M={theirs}"
    timings = race(
        {f"torchspde exponential Euler, M={own}": lambda: _ours(own), peer: _py_pde(theirs)}, 2
    )
    variances = [(timing.result**2).mean() for timing in timings.values()]
    # Finite differences damp the finest modes less, which adds some variance.
    if abs(variances[1] / variances[0] - 1) > 0.12:
        raise SystemExit(f"The variances disagree: {variances}.")
    return speedups("2D Allen–Cahn, 128², 32 paths, variance within 2%", timings, {peer: 5})
