"""The benchmark's equations as finite SDEs, for the peers. `xp` is torch or jax.numpy."""

from typing import Any

import numpy as np

Array = Any


def _sines(n: int) -> np.ndarray:
    i = np.arange(1, n + 1)
    return np.sqrt(2) * np.sin(np.pi * np.outer(i, i) / (n + 1))


class LinearOperator:
    """The state is the coefficients."""

    def __init__(self, xp: Any, n: int = 32, k: int = 11) -> None:
        i, j = np.arange(1.0, n + 1), np.arange(1.0, k + 1)
        self.modes, self.noise_modes = n, k
        self.rate = xp.asarray(-0.01 * np.pi**2 * i**2 - 1)
        self.source = xp.asarray(np.sqrt(2) * (1 - (-1) ** i) / (np.pi * i))
        self.columns = xp.asarray(j**-1.5 / (i[:, None] ** 4 + j**4))

    def drift(self, y: Array) -> Array:
        return self.rate * y + self.source

    def matrix(self, y: Array) -> Array:
        return y[..., None] * self.columns

    def product(self, y: Array, dw: Array) -> Array:
        return y * (dw @ self.columns.T)

    def coefficients(self, y: Array) -> np.ndarray:
        return np.asarray(y)


class ReactionDiffusion:
    """The state is the collocation values, which takes the fewest matrix products."""

    def __init__(self, xp: Any, n: int, stratonovich: bool = False) -> None:
        i, self._sines = np.arange(1.0, n + 1), _sines(n)
        self.modes = self.noise_modes = n
        rates = -0.01 * np.pi**2 * i**2 - 1
        self.linear = xp.asarray(self._sines * rates @ self._sines / (n + 1))
        self.noise = xp.asarray((self._sines / i).T.copy())
        self.variance = xp.asarray(self._sines**2 @ i**-2) if stratonovich else None

    def drift(self, u: Array) -> Array:
        ito = u @ self.linear + 1
        if self.variance is None:
            return ito
        return ito - 0.5 * self.variance * (1 - u) * (u * u - 2 * u - 1) / (1 + u * u) ** 3

    def product(self, u: Array, dw: Array) -> Array:
        return (1 - u) / (1 + u * u) * (dw @ self.noise)

    def coefficients(self, u: Array) -> np.ndarray:
        return np.asarray(u) @ self._sines / (self.modes + 1)
