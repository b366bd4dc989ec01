"""The linear part A: what every kind of it offers, and the functions of the Laplacian."""

from collections.abc import Callable, Sequence
from typing import Annotated, ClassVar, cast

import torch
from torch import Tensor

from .._bases.space import Space
from .._core.errors import InputError
from .._core.functions import Call, shaped
from .._core.module import Part, placed
from .._core.per_path import PathAxis
from .._core.roots import FiniteRoots
from .._core.signatures import form_of
from .._core.types import Number, Scalar, Vector
from .._core.wording import call_text, function_text, value_text
from .blocks import Blocks, Coupling, Entries
from .bound_linear import BoundLinear, DiagonalLinear
from .derivatives import AXES

# The eigenvalues of what a linear part is a function of: "lap" of Δ, "dx" of ∂²/∂x², and so on.
Variables = dict[str, Annotated[Tensor, "fields [paths] *modes"]]
ByField = Annotated[Tensor, "[paths] fields modes"]


class LinearPart(Part):
    """A, free of any resolution.

    A kind of it gives its `entries` for each wavenumber. One that couples different wavenumbers
    overrides `bound_to` as well, to return a `BoundLinear` of its own.
    """

    # Whether it acts on each field and mode alone, so that a system may list one for each field.
    _is_diagonal: ClassVar[bool] = False
    # Whether it couples modes of different wavenumbers, which its `entries` leave out.
    _is_dense: ClassVar[bool] = False

    def entries(self, space: Space, variables: Variables) -> Entries:
        """The factor on each mode, for each way in which one field drives another."""
        raise NotImplementedError

    def bound_to(self, space: Space) -> BoundLinear:
        """A on the modes of `space`."""
        return from_entries(self.entries(space, variables_of(space)), space)

    def _terms_of_lift(self, space: Space) -> Callable[[Scalar | None], Vector] | None:
        """What it makes of the lift of `space` at any time, beyond what its `entries` do."""
        return None

    def _describe(self) -> str:
        return function_text(self)


class FunctionOfLaplacian(LinearPart):
    """An A whose `forward` maps the Laplacian's eigenvalues, shaped (fields, modes), to its own."""

    _is_diagonal = True

    def entries(self, space: Space, variables: Variables) -> Entries:
        """The eigenvalues, as the factor of each field on itself."""
        axes = len(space.modes)
        laplacian = variables["lap"].flatten(-axes).movedim(0, -2)
        by_field = self._finite_eigenvalues(laplacian, space).unflatten(-1, space.modes)
        return {Coupling(i, i): entry for i, entry in enumerate(by_field.unbind(-1 - axes))}

    def bound_to(self, space: Space) -> BoundLinear:
        """A on the modes of `space`."""
        laplacian = space.laplacian(space.place.setup).unflatten(-1, (space.fields, -1))
        return DiagonalLinear(self._finite_eigenvalues(laplacian, space).flatten(-2), space)

    def _finite_eigenvalues(self, laplacian: ByField, space: Space) -> ByField:
        values = self._eigenvalues(laplacian, space)
        if not values.isfinite().all():
            where = laplacian.expand_as(values)[~values.isfinite()][0].item()
            raise InputError(
                f"The linear part is not finite where the Laplacian is {where + 0.0:g}. Check that "
                "no parameter of 0 is a divisor in it. Write a fractional power as -(-lap)**s, and "
                "on a basis with a constant mode, write invlap(u) in place of u/lap."
            )
        return values

    def _eigenvalues(self, laplacian: ByField, space: Space) -> ByField:
        """Those of A in full precision, with an axis of paths if they differ from path to path."""
        paths = space.paths
        function = placed(self, space.place.setup)
        fields, modes = laplacian.shape[-2:]
        if type(self).forward is Laplacian.forward:
            result = function(laplacian, paths)
        else:
            with FiniteRoots():
                # So that a column of per-path values meets the paths, if the modes have any.
                result = function(laplacian.flatten(0, -2) if fields == 1 else laplacian)

        axes_of_one_path = (1, 2, 3) if fields == 1 else (2, 3)
        if any(paths.leads(result, axes) for axes in axes_of_one_path):
            result = result.reshape(paths.count, -1, result.shape[-1])
            return shaped("The linear part", result, (paths.count, fields, modes), laplacian)
        return shaped("The linear part", result, tuple(laplacian.shape), laplacian)


class Laplacian(FunctionOfLaplacian):
    """A = shift − diffusivity·(−Δ)^power.

    Each number may be a list with one entry per field, or a tensor shaped (paths, 1).

    Args:
        diffusivity: the factor on the Laplacian, at least 0.
        power: 1 for diffusion, 2 for the biharmonic operator, or a fraction.
        shift: a growth rate that is integrated exactly with the rest.
    """

    diffusivity: Tensor
    power: Tensor
    shift: Tensor

    def __init__(self, diffusivity: Number = 1.0, power: Number = 1.0, shift: Number = 0.0) -> None:
        super().__init__()
        self._keep("diffusivity", diffusivity)
        self._keep("power", power)
        self._keep("shift", shift)
        if (self.diffusivity < 0).any():
            raise InputError(f"Laplacian: diffusivity={diffusivity} must be at least 0.")
        if (self.power <= 0).any():
            raise InputError(f"Laplacian: power={power} must be above 0.")

    def forward(self, laplacian: ByField, paths: PathAxis | None = None) -> ByField:
        paths = paths or PathAxis()
        fields = laplacian.shape[-2] if laplacian.dim() > 1 else len(laplacian)
        diffusivity, power, shift = (
            paths.by_field(f"Laplacian: {name}", getattr(self, name), fields)[..., None]
            for name in ("diffusivity", "power", "shift")
        )
        # A power of 0 is 0. Its gradient would be NaN, and is kept for the first power alone.
        is_zero = laplacian == 0
        powered = torch.where(is_zero, 1.0, -laplacian) ** power
        at_zero = torch.where(power == 1, -laplacian, 0.0)
        return shift - diffusivity * torch.where(is_zero, at_zero, powered)

    def _describe(self) -> str:
        diffusivity, power, shift = map(value_text, (self.diffusivity, self.power, self.shift))
        text = f"{diffusivity}*lap" if power == "1" else f"-{diffusivity}*(-lap)^{power}"
        return text if shift == "0" else f"{text} + {shift}".replace("+ -", "- ")


class LaplacianFunction(FunctionOfLaplacian):
    """A = f(Δ). Swift–Hohenberg, for one, is `LaplacianFunction(lambda lap: r - (1 + lap)**2)`.

    Args:
        function: from a tensor of the Laplacian's eigenvalues to those of A.
    """

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        form_of("LaplacianFunction", function, [("lap",)], named=False)
        self.function = function

    def forward(self, laplacian: Tensor) -> Tensor:
        return Call("LaplacianFunction's function", self.function, ("lap",))(laplacian)

    def _describe(self) -> str:
        return call_text(self.function, "lap")


class _OneForEachField(FunctionOfLaplacian):
    """The A of a system that lists a function of the Laplacian for each field."""

    def __init__(self, parts: Sequence[FunctionOfLaplacian]) -> None:
        super().__init__()
        self.parts = tuple(parts)

    def _eigenvalues(self, laplacian: ByField, space: Space) -> ByField:
        pairs = zip(self.parts, laplacian.split(1, dim=-2), strict=True)
        each = [part._eigenvalues(own, space) for part, own in pairs]
        return torch.cat(torch.broadcast_tensors(*each), dim=-2)


def whole(parts: Sequence[LinearPart]) -> LinearPart:
    """A problem's one linear part, or those of its fields as one."""
    if len(parts) == 1:
        return parts[0]
    return _OneForEachField(cast(Sequence[FunctionOfLaplacian], parts))


def variables_of(space: Space) -> Variables:
    """The eigenvalues of Δ, and of each ∂²/∂x² where the modes have them."""
    place = space.place.setup
    axes = len(space.modes)
    laplacian = space.laplacian(place).unflatten(-1, (space.fields, *space.modes))
    variables = {"lap": laplacian.movedim(-1 - axes, 0)}
    if space.domain.is_laplacian:
        by_field = [own.axis_eigenvalues(space.modes) for own in space.domain.by_field]
        shape = variables["lap"].shape
        for word, *eigenvalues in zip(AXES, *by_field, strict=False):
            each = [place(own).expand(shape[1:]) for own in eigenvalues]
            variables[word] = torch.stack(each).expand(shape)
    return variables


def from_entries(entries: Entries, space: Space) -> BoundLinear:
    """The A that has these entries: diagonal if they allow it, and else in blocks."""
    if any(coupling.target != coupling.source or coupling.axes for coupling in entries):
        return Blocks(entries, space)
    zero = space.place.setup(torch.zeros(space.modes))
    by_field = [entries.get(Coupling(field, field), zero) for field in range(space.fields)]
    flat = [own.flatten(-len(space.modes)) for own in torch.broadcast_tensors(*by_field)]
    return DiagonalLinear(torch.cat(flat, -1), space)
