"""The diffusion B. Each operator is free of a resolution until `bound_to` gives it a space."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

from torch import Tensor

from .._bases.space import Space
from .._core.errors import InputError
from .._core.functions import Call, Form, form_of, shaped
from .._core.module import Part, placed
from .._core.types import Coeffs, LinearMap, Number, Values
from .._noise.covariance import BoundNoise
from . import products
from .bound import BoundDiffusion
from .matrix import BoundMatrix, mode_numbers
from .pointwise import GridFunction


class Diffusion(Part):
    # Whether (B(u)w)(x) = b(x, u(x))·w(x), which DFMM and RKS need.
    pointwise: ClassVar[bool] = False

    @property
    def additive(self) -> bool:
        """Whether B is known not to depend on the solution."""
        return False

    def bound_to(self, space: Space, noise: BoundNoise) -> BoundDiffusion:
        raise NotImplementedError

    def noise_copies(self, coordinates: int) -> int:
        """How many independent noises it takes for each field."""
        return 1

    def needs_grid(self, scalar_noise: bool) -> bool:
        """Whether every step evaluates B on the grid."""
        return False

    def widths(self, size: int, noise_size: int) -> tuple[int, int]:
        """Numbers held per path for one evaluation, and for one evaluation per column."""
        return size, size * noise_size

    def setup_numbers(self, size: int, noise_size: int) -> int:
        """Numbers held for all paths together."""
        return 0


class AdditiveDiffusion(Diffusion):
    """B w = σ·w, whatever the solution is.

    Args:
        sigma: a number, one for each field or path, or a function of x, t or both.
    """

    pointwise = True
    sigma: Any

    def __init__(self, sigma: Number | Callable[..., Any] = 1.0) -> None:
        super().__init__()
        self.form: Form = ()
        if callable(sigma):
            fix = "For noise that depends on u, use PointwiseDiffusion."
            self.form = form_of("AdditiveDiffusion", sigma, [("x",), ("t", "x")], fix)
        self._keep("sigma", sigma, functions=True)

    @property
    def additive(self) -> bool:
        return True

    def needs_grid(self, scalar_noise: bool) -> bool:
        return "t" in self.form

    def widths(self, size: int, noise_size: int) -> tuple[int, int]:
        return size, size

    def bound_to(self, space: Space, noise: BoundNoise) -> BoundDiffusion:
        label = "AdditiveDiffusion: sigma"
        if "t" in self.form:
            return products.Additive(GridFunction(label, self.sigma, self.form, space), noise)
        to_noise: LinearMap
        same_basis = all(box == space.box.of_field(i) for i, box in enumerate(noise.boxes))
        pairs = zip(noise.modes, space.modes, strict=True)
        aliased = space.collocation and any(k > n for k, n in pairs)
        if isinstance(self.sigma, Tensor) and same_basis and not aliased:
            sigma = space.per_field(label, self.sigma, math.prod(noise.modes))
            to_noise = products.ModeByMode(sigma, noise, space)
        else:
            to_noise = products.ThroughGrid(space.sample(label, self.sigma), noise, space)
        return products.Unit(to_noise, noise.size, space)


class PointwiseDiffusion(Diffusion):
    """(B(u)w)(x) = b(t, x, u(x))·w(x), or b(u(x))·w(x).

    Args:
        function: b, as `f(t, x, u)` or `f(u)`. In a system it returns a value for each field.
        derivative: ∂b/∂u, with the same arguments. Milstein uses it in place of automatic
            differentiation; no scheme needs it.
    """

    pointwise = True

    def __init__(
        self, function: Callable[..., Any], derivative: Callable[..., Any] | None = None
    ) -> None:
        super().__init__()
        forms = [("t", "x", "u"), ("u",)]
        fix = "Give its other parameters defaults. In a system, the fields are u[0], u[1], …."
        self.form = self.derivative_form = form_of("PointwiseDiffusion", function, forms, fix)
        if derivative is not None:
            forms.sort(key=lambda form: len(form) != len(self.form))
            self.derivative_form = form_of("PointwiseDiffusion: derivative", derivative, forms)
        self.function, self.derivative, self.takes_t_x = function, derivative, len(self.form) > 1

    def needs_grid(self, scalar_noise: bool) -> bool:
        return True

    def bound_to(self, space: Space, noise: BoundNoise) -> BoundDiffusion:
        if self.derivative is not None and space.fields > 1:
            raise InputError("PointwiseDiffusion: derivative is for one field. Leave it out.")
        function = GridFunction("PointwiseDiffusion's function", self.function, self.form, space)
        if self.derivative is None:
            return products.Pointwise(function, noise)
        label = "PointwiseDiffusion's derivative"
        derivative = GridFunction(label, self.derivative, self.derivative_form, space)
        return products.Pointwise(function, noise, derivative)


class _Proportional:
    def __init__(self, sigma: Tensor) -> None:
        self.sigma = sigma

    def __call__(self, u: Values) -> Values:
        return self.sigma * u


class ProportionalDiffusion(Diffusion):
    """B(u)w = σ·u·w. With a `ScalarWiener` the step needs no transform.

    Args:
        sigma: a number, or one for each path.
    """

    pointwise = True
    sigma: Tensor

    def __init__(self, sigma: float | Tensor = 1.0) -> None:
        super().__init__()
        self._keep("sigma", sigma)
        if self.sigma.numel() != 1 and self.sigma.dim() < 2:
            raise InputError(f"ProportionalDiffusion: sigma={sigma!r} must be one number.")

    def needs_grid(self, scalar_noise: bool) -> bool:
        return not scalar_noise

    def bound_to(self, space: Space, noise: BoundNoise) -> BoundDiffusion:
        sigma = space.place(space.paths.by_field("ProportionalDiffusion: sigma", self.sigma, 1))
        if noise.scalar and space.fields == 1 and space.boundary is None:
            root = noise.amplitudes[..., :1]
            return products.Linear(sigma, root**2, products.Scaled(root), noise.size)
        sigma = sigma.reshape(-1, *[1] * len(space.points))
        function = GridFunction("ProportionalDiffusion", _Proportional(sigma), ("u",), space)
        return products.Pointwise(function, noise)


class GeneralDiffusion(Diffusion):
    """B(y)u = Σᵢⱼ μᵢⱼ(y) ⟨u, ẽⱼ⟩ eᵢ, for coefficients y shaped (paths, modes).

    Args:
        mu: `mu(y)` returns (paths, modes, noise_modes). `mu(y, i, j)` returns the entries for mode
            numbers i and j, which count from 1 and broadcast against that shape; this form works at
            every resolution and lets a scheme ask for single columns.
        derivative: Dμ(y)v, as `derivative(y, v)` or `derivative(y, v, i, j)`. No scheme needs it.
    """

    def __init__(
        self, mu: Callable[..., Tensor], derivative: Callable[..., Tensor] | None = None
    ) -> None:
        super().__init__()
        self.form = form_of("GeneralDiffusion", mu, [("y", "i", "j"), ("y",)])
        self.indexed, self.derivative_form = len(self.form) == 3, self.form
        if derivative is not None:
            forms = [("y", "v", "i", "j") if self.indexed else ("y", "v")]
            self.derivative_form = form_of("GeneralDiffusion: derivative", derivative, forms)
        self.mu, self.derivative = mu, derivative

    def widths(self, size: int, noise_size: int) -> tuple[int, int]:
        return size * noise_size, size * noise_size ** (1 if self.indexed else 2)

    def bound_to(self, space: Space, noise: BoundNoise) -> BoundDiffusion:
        label, numbers = "GeneralDiffusion's function", ("i", "j") * self.indexed
        mu, derivative = Call(label, placed(self.mu, space.place), ("y", *numbers), self.form), None
        if self.derivative is not None:
            function = placed(self.derivative, space.place)
            derivative = Call(label, function, ("y", "v", *numbers), self.derivative_form)
        return BoundMatrix(mu, self.indexed, noise.amplitudes, space, derivative)


class SeparableDiffusion(Diffusion):
    """μᵢⱼ(y) = weights(i, j)·gᵢ(y), which spares the matrix.

    Args:
        weights: a function of the mode numbers i and j, which count from 1.
        g: maps (paths, modes) to (paths, modes), and is g(y) = y by default. To precompute for a
            resolution, give it a method `at_modes(i)` that returns the function to use for the mode
            numbers i.
    """

    def __init__(
        self,
        weights: Callable[[Tensor, Tensor], Tensor],
        g: Callable[[Coeffs], Coeffs] | Any = None,
    ) -> None:
        super().__init__()
        form_of("SeparableDiffusion: weights", weights, [("i", "j")], named=False)
        if g is not None and not hasattr(g, "at_modes"):
            form_of("SeparableDiffusion: g", g, [("y",)], named=False)
        self.weights, self.g = weights, g

    def widths(self, size: int, noise_size: int) -> tuple[int, int]:
        return size, size * (1 if self.g is None else noise_size)

    def setup_numbers(self, size: int, noise_size: int) -> int:
        return 4 * size * max(noise_size, size * (self.g is not None))

    def bound_to(self, space: Space, noise: BoundNoise) -> BoundDiffusion:
        i, j = mode_numbers(space, noise.size)
        call = Call("SeparableDiffusion: weights", placed(self.weights, space.place), ("i", "j"))
        weights = shaped(call.label, call(i, j), (len(i), len(j)), i)
        g = self.g.at_modes(i[:, 0]) if hasattr(self.g, "at_modes") else self.g
        g = None if g is None else Call("SeparableDiffusion's g", placed(g, space.place), ("y",))
        return products.Separable(g, weights, noise.amplitudes, space)
