"""Spectra for `QWiener` and `GaussianField`.

Each is a function of a mode's wavenumber alone, so more modes add detail to the same equation.
Any number can be an `nn.Parameter`.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ._core.errors import InputError
from ._core.functions import Call
from ._core.module import Part, safe_sqrt
from ._core.signatures import form_of
from ._core.types import PerMode

__all__ = ["Gaussian", "Matern", "PowerLaw", "Radial", "Spectrum", "White"]


class Spectrum(Part):
    """Subclasses give `forward(k2, dimensions)`: the eigenvalues at the squared wavenumbers.

    Args:
        amplitude: scales the noise, and so its variance by the square.
    """

    amplitude: Tensor

    def __init__(self, amplitude: float | Tensor = 1.0) -> None:
        super().__init__()
        self._keep("amplitude", amplitude)

    def _keep_positive(self, name: str, value: float | Tensor) -> None:
        self._keep(name, value)
        if (getattr(self, name) <= 0).any():
            raise InputError(f"{type(self).__name__}: {name}={value} must be above 0.")


class White(Spectrum):
    """η = amplitude²: space-time white noise, cut off at the run's noise modes.

    Args:
        amplitude: scales the noise, and so its variance by the square.
    """

    def forward(self, k2: PerMode, dimensions: int) -> PerMode:
        return self.amplitude**2 * torch.ones_like(k2)


class PowerLaw(Spectrum):
    """η = amplitude²·(k²)^(−exponent/2), and 0 for the constant mode.

    Args:
        exponent: how fast the variance falls with the wavenumber.
        amplitude: scales the noise, and so its variance by the square.
    """

    exponent: Tensor

    def __init__(self, exponent: float | Tensor, amplitude: float | Tensor = 1.0) -> None:
        super().__init__(amplitude)
        self._keep("exponent", exponent)

    def forward(self, k2: PerMode, dimensions: int) -> PerMode:
        varies = k2 > 0
        decay = torch.where(varies, k2, 1.0) ** (-self.exponent / 2)
        return self.amplitude**2 * torch.where(varies, decay, 0.0)


class Matern(Spectrum):
    """Matérn covariance with range √(2·smoothness)·r/length_scale and variance amplitude².

    The variance holds away from the boundary, when `length_scale` is small beside the box.

    Args:
        length_scale: the distance over which the noise is correlated.
        smoothness: ν. The noise has ⌈ν⌉ − 1 derivatives in space.
        amplitude: the standard deviation at a point.
    """

    length_scale: Tensor
    smoothness: Tensor

    def __init__(
        self,
        length_scale: float | Tensor,
        smoothness: float | Tensor = 1.5,
        amplitude: float | Tensor = 1.0,
    ) -> None:
        super().__init__(amplitude)
        self._keep_positive("length_scale", length_scale)
        self._keep_positive("smoothness", smoothness)

    def forward(self, k2: PerMode, dimensions: int) -> PerMode:
        nu = self.smoothness
        half = dimensions / 2
        kappa2 = 2 * nu / self.length_scale**2
        scale = (4 * math.pi / kappa2) ** half * (torch.lgamma(nu + half) - torch.lgamma(nu)).exp()
        return self.amplitude**2 * scale * (1 + k2 / kappa2) ** -(nu + half)


class Gaussian(Spectrum):
    """Covariance amplitude²·exp(−r²/(2·length_scale²)), away from the boundary.

    Args:
        length_scale: the distance over which the noise is correlated.
        amplitude: the standard deviation at a point.
    """

    length_scale: Tensor

    def __init__(self, length_scale: float | Tensor, amplitude: float | Tensor = 1.0) -> None:
        super().__init__(amplitude)
        self._keep_positive("length_scale", length_scale)

    def forward(self, k2: PerMode, dimensions: int) -> PerMode:
        scale = (2 * math.pi * self.length_scale**2) ** (dimensions / 2)
        return self.amplitude**2 * scale * torch.exp(-k2 * self.length_scale**2 / 2)


class Radial(Spectrum):
    """η = function(k), such as `Radial(lambda k: torch.exp(-((k - 6) ** 2) / 2))` for a ring.

    Args:
        function: of the wavenumber's length, in radians per length.
    """

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        form_of("Radial", function, [("k",)], named=False)
        self.function = function

    def forward(self, k2: PerMode, dimensions: int) -> PerMode:
        k = safe_sqrt(k2).flatten()
        # The function may return a plain number, or a row for each path.
        values = Call("Radial's function", self.function, ("k",))(k) + torch.zeros_like(k)
        return values.unflatten(-1, k2.shape)
