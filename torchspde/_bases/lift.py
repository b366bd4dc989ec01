"""The function that meets the data at the walls of all fields."""

from collections.abc import Callable, Iterable, Sequence
from typing import Annotated, cast

import numpy as np
import torch
from torch import Tensor

from .._core.module import Placement
from .._core.types import LinearMap, Shape
from .box_lift import BoxLift
from .domain import Domain
from .field_lift import Amplitudes, FieldLift
from .grids import Points
from .transforms import side_by_side


class Lift:
    """The lifts of the fields that are `lifted`, whose amplitudes stand side by side.

    `wall_modes` resolve the data along the walls. A flux has no amplitudes at the `corners`.
    """

    def __init__(
        self, domain: Domain, lifted: Sequence[bool], wall_modes: Shape, corners: bool = True
    ) -> None:
        self.lifted = tuple(lifted)
        self.parts = {
            field: domain.of_field(field).field_lift(wall_modes, corners)
            for field, is_lifted in enumerate(lifted)
            if is_lifted
        }
        self.size = sum(part.size for part in self.parts.values())

    def belongs_to(self, axis: int | None) -> Annotated[np.ndarray, "amplitudes"]:
        """Which amplitudes are those of a box's walls across `axis`, or of its corners for None."""
        boxes = cast(Iterable[BoxLift], self.parts.values())
        return np.concatenate([part.belongs_to(axis) for part in boxes])

    def of_each(self, make: Callable[[FieldLift], LinearMap]) -> LinearMap:
        """The map that `make` gives each field, on its own amplitudes. Other fields get zeros."""
        maps = [make(part) for part in self.parts.values()]
        sizes = [part.size for part in self.parts.values()]

        def apply(amplitudes: Amplitudes) -> Tensor:
            shares = amplitudes.split(sizes, -1)
            results = [to(share) for to, share in zip(maps, shares, strict=True)]
            zeros = torch.zeros_like(results[0])
            return side_by_side([results.pop(0) if lifted else zeros for lifted in self.lifted])

        return apply

    def on(
        self, points: Points, place: Placement, orders: Shape = (), laplacians: int = 0
    ) -> LinearMap:
        """The map from amplitudes to the flat values of a derivative of the lift at `points`."""
        padded = (*orders, 0, 0, 0)[:3]
        return self.of_each(lambda part: part.on(points, padded, laplacians, place))
