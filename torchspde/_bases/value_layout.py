"""How flat grid values become the arguments of a user's function, and its results flat values."""

import math
from typing import Annotated

import torch
from torch import Tensor

from .._core.errors import InputError
from .._core.functions import shaped
from .._core.module import Placement
from .._core.per_path import PathAxis
from .._core.tensors import LISTS
from .._core.types import Shape, Values
from .domain import Domain


class ValueLayout:
    """The shapes of a `Space`, whose flat values hold all `points` of one field after another."""

    domain: Domain
    fields: int
    modes: Shape
    points: Shape
    place: Placement
    paths: PathAxis

    def by_field(self, values: Values) -> Annotated[Tensor, "*batch fields *points"]:
        return values.unflatten(-1, (self.fields, *self.points))

    def unpack(self, values: Values) -> Annotated[Tensor, "[fields] *batch *points"]:
        """Flat values in the shape that a user's function gets."""
        if self.fields > 1:
            return self.by_field(values).movedim(values.dim() - 1, 0)
        return values if len(self.points) == 1 else values.unflatten(-1, self.points)

    def pack(self, label: str, result: object, like: Values) -> Values:
        """The result of a user's function as flat values, with the batch of `like`."""
        shape = (*like.shape[:-1], *self.points)

        def flat(part: object) -> Tensor:
            return shaped(label, part, shape, like).flatten(-len(self.points))

        if self.fields == 1:
            return flat(result[0] if isinstance(result, LISTS) and len(result) == 1 else result)
        if not isinstance(result, LISTS):
            result = shaped(label, result, (self.fields, *shape), like).unbind()
        if len(result) != self.fields:
            raise InputError(
                f"{label} returned {len(result)} values: return one for each of the "
                f"{self.fields} fields."
            )
        return torch.cat([flat(part) for part in result], -1)

    def per_field(self, label: str, value: Tensor, each: int | None = None) -> Tensor:
        """A scalar as it is, or each field's number `each` times or once for each mode.

        A number per path, or per path and field, keeps the paths as a first axis.
        """
        table = self.place(self.paths.by_field(label, value, self.fields))
        if table.shape[-1:] in ((), (1,)):
            return table
        return table.repeat_interleave(each or math.prod(self.modes), dim=-1)

    def _has_rows_of_paths(self, result: object) -> bool:
        """Whether a profile's result has an axis of paths."""
        axes = len(self.points)
        if isinstance(result, LISTS):
            return any(self.paths.leads(part, axes) for part in result)
        # x itself has a first axis on a box, which must not pass for one of paths.
        if self.paths.count == self.domain.coordinates:
            return False
        return self.paths.leads(result, axes, after_fields=self.fields > 1)
