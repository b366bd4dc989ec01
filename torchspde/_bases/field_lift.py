"""What a domain must give so that one field can have data at its walls.

A run solves for the solution less a lift, which is a function that meets those data. A lift is
linear in a vector of amplitudes, which are read from the data at each time.
"""

from collections.abc import Callable, Sequence
from typing import Annotated, Protocol

from torch import Tensor

from .._core.module import Placement
from .._core.types import LinearMap, Scalar, Shape
from .conditions import Wall
from .grids import Points

Amplitudes = Annotated[Tensor, "[paths] amplitudes"]
# From the time to a wall's data at some of its points.
Reading = Callable[[Scalar], Annotated[Tensor, "[paths] *points"]]
Reader = Callable[[Wall, Points], Reading]
# From the time to the amplitudes.
Sampler = Callable[[Scalar], Amplitudes]


class FieldLift(Protocol):
    """The lift of one field, which has `size` amplitudes. Its maps return flat values."""

    size: int

    def on(self, points: Points, orders: Shape, laplacians: int, place: Placement) -> LinearMap:
        """The map from amplitudes to a derivative of the lift, on the product of `points`."""

    def under_own_operator(self, points: Points, place: Placement) -> LinearMap:
        """The same for the operator that `lap` stands for."""

    def as_flux(self, place: Placement) -> LinearMap:
        """The map from the amplitudes of what flows in to ∫ flux·eᵢ over the walls."""

    def sampler(
        self, walls: Sequence[Wall], read: Reader, place: Placement, fineness: int
    ) -> Sampler:
        """The function of time that gives the amplitudes for the data of these `walls`."""
