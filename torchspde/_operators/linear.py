"""The linear part A, which is diagonal in the basis."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._bases.space import Space
from .._errors import InputError
from .._functions import Call, form_of, shaped
from .._module import Part, placed
from .._per_path import PerPath
from .._types import Number, PerMode


class LinearPart(Part):
    """`forward` maps the Laplacian's eigenvalues, shaped (fields, modes), to those of A."""


class Laplacian(LinearPart):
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

    def forward(self, laplacian: Tensor, paths: PerPath | None = None) -> Tensor:
        paths = paths or PerPath(1)
        diffusivity, power, shift = (
            paths.by_field(f"Laplacian: {name}", getattr(self, name), len(laplacian))[..., None]
            for name in ("diffusivity", "power", "shift")
        )
        moving = laplacian < 0
        return shift - diffusivity * moving * torch.where(moving, -laplacian, 1.0) ** power


class LaplacianFunction(LinearPart):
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


def _of_part(part: LinearPart, laplacian: Tensor, space: Space) -> PerMode:
    paths, function = space.paths, placed(part, space.place.setup)
    own = type(part).forward is Laplacian.forward
    result = function(laplacian, paths) if own else function(laplacian)
    shape = tuple(laplacian.shape)
    if (len(laplacian) == 1 and paths.lead(result, 1)) or any(
        paths.lead(result, n) for n in (2, 3)
    ):
        result, shape = result.reshape(paths.count, -1, result.shape[-1]), (paths.count, *shape)
    return shaped("The linear part", result, shape, laplacian).flatten(-2)


def eigenvalues(parts: Sequence[LinearPart], space: Space, at_zero: bool = False) -> PerMode:
    """A's eigenvalues in full precision, from one part for all fields or one for each.

    With `at_zero`, what they would be if the Laplacian's were 0.
    """
    place = space.place.setup
    laplacian = place(torch.zeros(space.size)) if at_zero else space.laplacian(place)
    rows = laplacian.reshape(len(parts), space.fields // len(parts), -1)
    results = [_of_part(part, row, space) for part, row in zip(parts, rows, strict=True)]
    values = torch.cat(torch.broadcast_tensors(*results), -1)
    if not values.isfinite().all():
        where = laplacian.expand_as(values)[~values.isfinite()][0].item()
        raise InputError(
            f"The linear part is not finite where the Laplacian is {where:g}. Write a fractional "
            "power as -(-lap)**s, and do not divide by lap on a basis with a constant mode."
        )
    return values
