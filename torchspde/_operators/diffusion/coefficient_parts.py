"""The diffusions that are given as in the paper, by a matrix μᵢⱼ(y) on the coefficients."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

from ..._bases.dense import Dense
from ..._bases.space import Space
from ..._core.functions import Call, shaped
from ..._core.module import placed
from ..._core.signatures import form_of
from ..._core.types import Coeffs, Matrix
from ..._core.wording import call_text, function_text
from ..._noise.covariance import BoundNoise
from . import factors
from .base import Diffusion
from .bound import BoundDiffusion
from .matrix import BoundMatrix, mode_numbers
from .noise_maps import WeightedModes
from .term_sum import TermSum

OfCoefficients = Callable[[Coeffs], Coeffs]


class PreparedForModes(Protocol):
    """A function of the coefficients that first works something out for the mode numbers."""

    def at_modes(self, i: Tensor, /) -> OfCoefficients: ...


class GeneralDiffusion(Diffusion):
    """B(y)u = Σᵢⱼ μᵢⱼ(y) ⟨u, ẽⱼ⟩ eᵢ, for coefficients y shaped (paths, modes).

    Args:
        mu: `mu(y)` returns (paths, modes, noise_modes). `mu(y, i, j)` returns the entries for mode
            numbers i and j, which count from 1 and broadcast against that shape; this form works at
            every resolution and lets a scheme ask for single columns.
        derivative: Dμ(y)v, as `derivative(y, v)` or `derivative(y, v, i, j)`. No scheme needs it.
    """

    takes_coefficients = True
    _label = "GeneralDiffusion's function"

    def __init__(
        self, mu: Callable[..., Tensor], derivative: Callable[..., Tensor] | None = None
    ) -> None:
        super().__init__()
        self.form = form_of("GeneralDiffusion", mu, [("y", "i", "j"), ("y",)])
        self.indexed = len(self.form) == 3
        self.derivative_form = self.form
        if derivative is not None:
            forms = [("y", "v", "i", "j") if self.indexed else ("y", "v")]
            self.derivative_form = form_of("GeneralDiffusion: derivative", derivative, forms)
        self.mu = mu
        self.derivative = derivative

    @property
    def python_functions(self) -> tuple[Callable[..., object], ...]:
        """The function μ."""
        return (self.mu,)

    def _describe(self) -> str:
        return f"on coefficients y, the matrix {call_text(self.mu, *self.form)}"

    def widths(self, size: int, noise_size: int) -> tuple[int, int]:
        matrix = size * noise_size
        # Without mode numbers, each column costs the whole matrix.
        return matrix, matrix if self.indexed else matrix * noise_size

    def bound_to(self, space: Space, noise: BoundNoise) -> BoundDiffusion:
        numbers = ("i", "j") if self.indexed else ()
        mu = Call(self._label, placed(self.mu, space.place), ("y", *numbers), self.form)
        derivative = None
        if self.derivative is not None:
            function = placed(self.derivative, space.place)
            derivative = Call(self._label, function, ("y", "v", *numbers), self.derivative_form)
        return BoundMatrix(mu, self.indexed, noise.amplitudes, space, derivative)


class SeparableDiffusion(Diffusion):
    """μᵢⱼ(y) = weights(i, j)·gᵢ(y), which spares the matrix.

    Args:
        weights: a function of the mode numbers i and j, which count from 1.
        g: maps (paths, modes) to (paths, modes), and is g(y) = y by default. To precompute for a
            resolution, give it a method `at_modes(i)` that returns the function to use for the mode
            numbers i.
    """

    takes_coefficients = True
    _label = "SeparableDiffusion's g"

    def __init__(
        self,
        weights: Callable[[Tensor, Tensor], Tensor],
        g: OfCoefficients | PreparedForModes | None = None,
    ) -> None:
        super().__init__()
        form_of("SeparableDiffusion: weights", weights, [("i", "j")], named=False)
        if g is not None and not hasattr(g, "at_modes"):
            form_of("SeparableDiffusion: g", g, [("y",)], named=False)
        self.weights = weights
        self.g = g

    @property
    def commutes_by_form(self) -> bool:
        """Whether g(y) = y, so that each mode is driven by itself alone."""
        return self.g is None

    @property
    def python_functions(self) -> tuple[Callable[..., object], ...]:
        """The function g, if there is one."""
        if self.g is None:
            return ()
        return (self.g.at_modes if hasattr(self.g, "at_modes") else self.g,)

    def _describe(self) -> str:
        weights = call_text(self.weights, "i", "j")
        if self.g is None:
            return f"on coefficients y, the matrix y_i*{weights}"
        return f"on coefficients y, the matrix g_i(y)*{weights} and g is {function_text(self.g)}"

    def widths(self, size: int, noise_size: int) -> tuple[int, int]:
        return size, size if self.g is None else size * noise_size

    def setup_numbers(self, size: int, noise_size: int) -> int:
        # g may hold a matrix of its own.
        columns = noise_size if self.g is None else max(noise_size, size)
        return 4 * size * columns

    def bound_to(self, space: Space, noise: BoundNoise) -> BoundDiffusion:
        """One term on the coefficients: the factor g(y) times the noise weights·ΔW."""
        i, j = mode_numbers(space, noise.size)
        call = Call("SeparableDiffusion: weights", placed(self.weights, space.place), ("i", "j"))
        weights = shaped(call.label, call(i, j), (len(i), len(j)), i)
        factor = self._factor(space, i[:, 0])
        any_time = space.place(0.0)

        def mu(y: Coeffs) -> Matrix:
            return factor(any_time, y)[..., None] * weights

        return TermSum(
            factor,
            WeightedModes(weights, noise),
            space,
            variance=Dense(weights.square())(noise.amplitudes.square()),
            matrix=BoundMatrix(mu, False, noise.amplitudes, space),
        )

    def _factor(self, space: Space, numbers: Tensor) -> factors.Factor:
        if self.g is None:
            return factors.UnitSlope(space.place(1.0))
        g = self.g.at_modes(numbers) if hasattr(self.g, "at_modes") else self.g
        return factors.OfCoefficients(Call(self._label, placed(g, space.place), ("y",)))
