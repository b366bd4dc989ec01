"""The domain of a system whose fields have different walls on one mesh."""

from collections.abc import Sequence

from .._core.stored import stored_as
from .conditions import Wall
from .point_domain import PointDomain


@stored_as("FieldMeshes")
class FieldMeshes(PointDomain):
    """A mesh on which each field has modes of its own. `bases` are those of the first."""

    def __init__(
        self, each: Sequence[PointDomain], conditions: Sequence[Sequence[Wall]] = ()
    ) -> None:
        super().__init__(each[0].bases, conditions)
        self._each = tuple(each)

    def __repr__(self) -> str:
        return repr(list(self._each))

    @property
    def by_field(self) -> tuple[PointDomain, ...]:  # type: ignore[override]
        return self._each
