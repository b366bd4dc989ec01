"""A step of forced vorticity on the sphere, against its five transforms alone in NumPy."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft

import torchspde as ts

from .tables import Cells, Table
from .timing import chosen, race


class Size(NamedTuple):
    """The highest degree, and how many paths and steps are timed."""

    degree: int
    paths: int
    steps: int

    def __str__(self) -> str:
        return f"degree {self.degree}, {self.paths} path(s)"


_SIZES = [Size(63, 1, 64), Size(63, 8, 32), Size(127, 1, 32), Size(127, 8, 8), Size(255, 1, 8)]


class PlainTransforms:
    """An FFT and a matrix for each order, on the least grid for a quadratic term.

    The time does not depend on the numbers in the matrices, so they are random.
    """

    def __init__(self, degree: int, paths: int) -> None:
        random = np.random.default_rng(0)
        latitudes = 3 * (degree + 1) // 2
        self._longitudes = 2 * latitudes
        self._functions, self._slopes = random.random((2, degree + 1, degree + 1, latitudes))
        self._weights = random.random((latitudes, 1))
        self._coefficients = random.random((degree + 1, degree + 1, 2 * paths))

    def _values(self, matrices: np.ndarray) -> np.ndarray:
        amplitudes = (matrices.transpose(0, 2, 1) @ self._coefficients).view(complex)
        return fft.irfft(amplitudes, self._longitudes, axis=0)

    def _projected(self, values: np.ndarray) -> np.ndarray:
        amplitudes = fft.rfft(values, axis=0)[: len(self._functions)] * self._weights
        return self._functions @ amplitudes.view(float)

    def of_steps(self, steps: int) -> None:
        """The four syntheses and the one analysis of a Jacobian, for each step."""
        for _ in range(steps):
            for matrices in (self._functions, self._slopes) * 2:
                values = self._values(matrices)
            self._projected(values)


def _cells(size: Size) -> Cells:
    problem = ts.equation(
        domain={"sphere": 1},
        fields="w",
        linear="1e-4*lap(w) - 10*dlon(invlap(w))",
        drift="-jacobian(invlap(w), w)",
        noise={"eigenvalues": "(1 + l)^-2"},
        t_final=0.01,
    )
    sizes = {"modes": size.degree + 1, "steps": size.steps, "paths": size.paths}
    works = {
        "ours": functools.partial(ts.solve, problem, ts.ExponentialEuler(), **sizes),
        "plain": functools.partial(PlainTransforms(size.degree, size.paths).of_steps, size.steps),
    }
    ours, plain = (1e3 * timing.warm / size.steps for timing in race(works, rounds=3).values())
    return [ours, plain, ours / plain]


def sphere() -> list[Table]:
    """A whole step of exponential Euler, with its noise and its rotation."""
    columns = ["A step (ms)", "Its transforms in NumPy (ms)", "Step over transforms"]
    rows = {str(size): _cells(size) for size in chosen(_SIZES)}
    return [Table("Vorticity on the sphere, on one core", columns, rows, is_higher_better=False)]
