"""The linear part A, which is diagonal in the basis."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._bases.space import Space
from .._errors import InputError
from .._functions import Call, form_of, shaped
from .._module import Part, placed
from .._types import Number, PerMode


class LinearPart(Part):
    """`forward` maps the Laplacian's eigenvalues, shaped (fields, modes), to those of A."""


def _column(label: str, value: Tensor, like: Tensor) -> Tensor:
    if value.numel() not in (1, len(like)):
        raise InputError(
            f"Laplacian: {label} has {value.numel()} values: give one, or one for each of the "
            f"{len(like)} field(s)."
        )
    return value.reshape(-1, 1)


class Laplacian(LinearPart):
    """A = shift − diffusivity·(−Δ)^power. Each number may be a list with one entry per field."""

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

    def forward(self, laplacian: Tensor) -> Tensor:
        diffusivity, power, shift = (
            _column(name, getattr(self, name), laplacian)
            for name in ("diffusivity", "power", "shift")
        )
        moving = laplacian < 0
        return shift - diffusivity * moving * torch.where(moving, -laplacian, 1.0) ** power


class LaplacianFunction(LinearPart):
    """A = f(Δ). Swift–Hohenberg, for one, is `LaplacianFunction(lambda lap: r - (1 + lap)**2)`."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        form_of("LaplacianFunction", function, [("lap",)], named=False)
        self.function = function

    def forward(self, laplacian: Tensor) -> Tensor:
        return Call("LaplacianFunction's function", self.function, ("lap",))(laplacian)


def eigenvalues(parts: Sequence[LinearPart], space: Space, at_zero: bool = False) -> PerMode:
    """A's eigenvalues in full precision, from one part for all fields or one for each.

    With `at_zero`, what they would be if the Laplacian's were 0.
    """
    place = space.place.setup
    laplacian = place(torch.zeros(space.size)) if at_zero else space.laplacian(place)
    rows = laplacian.reshape(len(parts), space.fields // len(parts), -1)
    results = [
        shaped("The linear part", placed(part, place)(row), row.shape, row).flatten()
        for part, row in zip(parts, rows, strict=True)
    ]
    values = torch.cat(results)
    if not values.isfinite().all():
        where = laplacian[~values.isfinite()][0].item()
        raise InputError(
            f"The linear part is not finite where the Laplacian is {where:g}. Write a fractional "
            "power as -(-lap)**s, and do not divide by lap on a basis with a constant mode."
        )
    return values
