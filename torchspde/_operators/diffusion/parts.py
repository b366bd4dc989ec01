"""The diffusions that are given by values on the grid. Each is a description of its terms."""

from collections.abc import Callable, Sequence

from torch import Tensor

from ..._bases.space import Space
from ..._core import validate
from ..._core.errors import InputError
from ..._core.signatures import Form, form_of
from ..._core.stored import stored_as
from ..._core.types import Number
from ..._core.wording import call_text, nested, value_text
from ..._noise.covariance import BoundNoise
from ..derivatives import AXES, parse_all
from ..pointwise import GridFunction
from .base import Diffusion
from .binding import bind_terms
from .bound import BoundDiffusion
from .terms import Term, TimesSolution


class AdditiveDiffusion(Diffusion):
    """B w = σ·w, whatever the solution is.

    Args:
        sigma: a number, one for each field or path, or a function of x, t or both.
    """

    pointwise = True
    _label = "AdditiveDiffusion: sigma"
    sigma: Tensor | Callable[..., object]

    def __init__(self, sigma: Number | Callable[..., object] = 1.0) -> None:
        super().__init__()
        self.form: Form = ()
        if callable(sigma):
            fix = "For noise that depends on u, use PointwiseDiffusion."
            self.form = form_of("AdditiveDiffusion", sigma, [("x",), ("t", "x")], fix)
        self._keep("sigma", sigma, functions=True)

    def _terms(self) -> tuple[Term, ...]:
        return (Term(self.sigma, self.form),)

    def _describe(self) -> str:
        return f"additive: {call_text(self.sigma, *self.form)}"


class PointwiseDiffusion(Diffusion):
    """(B(u)w)(x) = b(t, x, u(x))·w(x), or b(u(x))·w(x).

    Args:
        function: b, as `f(t, x, u)` or `f(u)`. In a system it returns a value for each field.
        derivative: ∂b/∂u, with the same arguments. Milstein uses it in place of automatic
            differentiation; no scheme needs it.
    """

    pointwise = True
    _label = "PointwiseDiffusion's function"

    def __init__(
        self, function: Callable[..., object], derivative: Callable[..., object] | None = None
    ) -> None:
        super().__init__()
        forms = [("t", "x", "u"), ("u",)]
        fix = "Give its other parameters defaults. In a system, the fields are u[0], u[1], …."
        self.form = form_of("PointwiseDiffusion", function, forms, fix)
        self.derivative_form = self.form
        if derivative is not None:
            # Where both forms would fit the derivative, it takes the function's.
            forms.sort(key=lambda form: len(form) != len(self.form))
            self.derivative_form = form_of("PointwiseDiffusion: derivative", derivative, forms)
        self.function = function
        self.derivative = derivative
        self.takes_t_x = len(self.form) > 1

    def _terms(self) -> tuple[Term, ...]:
        return (Term(self.function, self.form),)

    def _describe(self) -> str:
        return call_text(self.function, *self.form)

    def bound_to(self, space: Space, noise: BoundNoise) -> BoundDiffusion:
        if self.derivative is None:
            return super().bound_to(space, noise)
        if space.fields > 1:
            raise InputError("PointwiseDiffusion: derivative is for one field. Leave it out.")
        label = "PointwiseDiffusion's derivative"
        derivative = GridFunction(label, self.derivative, self.derivative_form, space)
        return bind_terms(
            self._label, self._terms(), space, noise, self.pointwise, self.additive, derivative
        )


class ProportionalDiffusion(Diffusion):
    """B(u)w = σ·u·w. With a `ScalarWiener` the step needs no transform.

    Args:
        sigma: a number, or one for each path.
    """

    pointwise = True
    _label = "ProportionalDiffusion: sigma"
    sigma: Tensor

    def __init__(self, sigma: float | Tensor = 1.0) -> None:
        super().__init__()
        self._keep("sigma", sigma)
        if self.sigma.numel() != 1 and self.sigma.dim() < 2:
            raise InputError(f"ProportionalDiffusion: sigma={sigma!r} must be one number.")

    def _terms(self) -> tuple[Term, ...]:
        return (Term(TimesSolution(self.sigma), ("u",)),)

    def _describe(self) -> str:
        return f"{value_text(self.sigma)}*u"


@stored_as("Terms", "terms")
class SumDiffusion(Diffusion):
    """Any sum of terms, as a formula with derivatives, shared noise or complex noise gives."""

    def __init__(self, terms: Sequence[Term], additive: bool = False) -> None:
        super().__init__()
        self.terms = tuple(terms)
        self._additive = additive

    def _terms(self) -> tuple[Term, ...]:
        return self.terms

    @property
    def additive(self) -> bool:
        """Whether B does not depend on the solution."""
        return self._additive


class DifferentialDiffusion(SumDiffusion):
    """B(u)w = outer(b·w), where b may also read derivatives of u.

    Conserved noise is `DifferentialDiffusion(torch.sqrt, outer="dx")`, and transport noise is
    `DifferentialDiffusion(lambda u, ux: 0.3 * ux, ["dx"])`.

    Args:
        function: b, with the arguments of a `PointwiseDrift`'s function.
        derivatives: those of u that become further arguments of b, as in `PointwiseDrift`.
        outer: "dx", "dy" or "dz" differentiates the product with the noise, and lets none of it
            through a wall. "div" sums over the axes, with an independent noise for each.
    """

    def __init__(
        self,
        function: Callable[..., object],
        derivatives: Sequence[str] = (),
        outer: str | None = None,
    ) -> None:
        words, inputs = parse_all(derivatives)
        form = form_of("DifferentialDiffusion", function, [("t", "x", *inputs), inputs])
        if outer:
            outer = validate.choice("outer", outer, (*AXES, "div"))
        super().__init__([Term(function, form, words, outer)])
        # As an attribute, a module's parameters join the problem's.
        self.function = function

    def _describe(self) -> str:
        (term,) = self.terms
        return call_text(term.function, *term.form, around=nested(term.outer_words, "{}*dW"))
