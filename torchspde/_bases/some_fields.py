"""Maps that leave out the fields which nothing needs."""

from collections.abc import Mapping

from .._core.types import LinearMap, Vector
from .transforms import ByField


class ToZeros:
    """The map to `size` zeros, which take no memory."""

    def __init__(self, size: int) -> None:
        self.size = size

    def __call__(self, x: Vector) -> Vector:
        return x.new_zeros(()).expand(*x.shape[:-1], self.size)


def of_some_fields(maps: Mapping[int, LinearMap], fields: int, size: int) -> LinearMap:
    """The map on all fields that applies those of some, and gives `size` zeros for each other."""
    if not maps:
        return ToZeros(fields * size)
    return ByField([maps.get(field, ToZeros(size)) for field in range(fields)])
