"""The linear part A as a function of the Laplacian, and any linear part at a resolution."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any

import torch
from torch import Tensor

from .._bases.box import axis_rates
from .._bases.eigenbasis import Scattered
from .._bases.space import Space
from .._core.errors import InputError
from .._core.functions import Call, form_of, shaped
from .._core.module import Part, placed
from .._core.per_path import PerPath
from .._core.types import Number, PerMode
from .blocks import Blocks, Coupling, Entries
from .bound_linear import BoundLinear, Diagonal
from .derivatives import AXES, has_laplacian

# What a linear part is a function of, by name.
Variables = dict[str, Annotated[Tensor, "fields *modes"]]


class LinearPart(Part):
    """`forward` maps the Laplacian's eigenvalues, shaped (fields, modes), to those of A.

    One that is no function of the Laplacian gives `entries(space, variables)` in its place.
    """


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
        moving = laplacian != 0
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


def variables_of(space: Space) -> Variables:
    """Where the basis is a product of the Laplacian's, "dx" has the eigenvalues of ∂²/∂x²."""
    boxes, place = space.box.by_field, space.place.setup
    found = {"lap": space.laplacian(place).reshape(space.fields, *space.modes)}
    if has_laplacian(space) and not isinstance(boxes[0].axes[0], Scattered):
        each = [axis_rates(box, space.modes) for box in boxes]
        for word, *rates in zip(AXES, *each, strict=False):
            found[word] = place(torch.stack(rates)).expand(found["lap"].shape)
    return found


def _eigenvalues(parts: Sequence[LinearPart], space: Space, laplacian: PerMode) -> PerMode:
    """In full precision, from one part for all fields or one for each."""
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


def entries_of(parts: Sequence[Any], space: Space, variables: Variables) -> Entries:
    if hasattr(parts[0], "entries"):
        return parts[0].entries(space, variables)
    values = _eigenvalues(parts, space, variables["lap"].flatten())
    by_field = values.unflatten(-1, variables["lap"].shape).unbind(-1 - len(space.modes))
    return {Coupling(field, field): entry for field, entry in enumerate(by_field)}


def from_entries(entries: Entries, space: Space) -> BoundLinear:
    if any(target != source or axes for target, source, axes in entries):
        return Blocks(entries, space)
    zero = space.place.setup(torch.zeros(space.modes))
    rows = [entries.get(Coupling(field, field), zero) for field in range(space.fields)]
    flat = [row.flatten(-len(space.modes)) for row in torch.broadcast_tensors(*rows)]
    return Diagonal(torch.cat(flat, -1), space)


def bound(parts: Sequence[LinearPart], space: Space) -> BoundLinear:
    if hasattr(parts[0], "entries"):
        return from_entries(entries_of(parts, space, variables_of(space)), space)
    return Diagonal(_eigenvalues(parts, space, space.laplacian(space.place.setup)), space)
