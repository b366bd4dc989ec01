"""A spectrum with a length scale of its own along each axis."""

import math
from collections.abc import Sequence

from torch import Tensor

from .._bases.intervals import Interval
from .._core.module import Part
from .._core.wording import function_text, value_text
from ..spectra import Spectrum


class StretchedSpectrum(Part):
    """The variances, by mode number, of a field whose coordinates are divided by `scales`.

    Args:
        spectrum: That of the field with the length scale 1.
        scales: One length for each axis.
        axes: The modes along each.
    """

    def __init__(
        self, spectrum: Spectrum, scales: Sequence[float], axes: Sequence[Interval]
    ) -> None:
        super().__init__()
        self.spectrum = spectrum
        self.scales = tuple(scales)
        self.axes = tuple(axes)

    def forward(self, *numbers: Tensor) -> Tensor:
        squares = [
            (scale * axis._wavenumber_of(j)) ** 2
            for scale, axis, j in zip(self.scales, self.axes, numbers, strict=True)
        ]
        return math.prod(self.scales) * self.spectrum(sum(squares[1:], squares[0]), len(numbers))

    def as_text(self) -> str:
        return f"{function_text(self.spectrum)} stretched by {value_text(list(self.scales))}"
