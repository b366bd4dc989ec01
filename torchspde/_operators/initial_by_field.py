"""An initial value whose fields start in different ways."""

from collections.abc import Sequence

import torch
from torch import nn

from .._bases.space import Space
from .._core.stored import stored_as
from .._core.types import Coeffs
from .initial import Initial, Rows, Start


@stored_as("InitialByField", "names", "starts")
class InitialByField(Initial):
    """Takes each field from an initial value of its own.

    Args:
        names: the fields.
        starts: for each, an initial value of the whole system. So a random field has the normal
            numbers that it would have if all fields were random.
    """

    def __init__(self, names: Sequence[str], starts: Sequence[Initial]) -> None:
        super().__init__()
        self.names = tuple(names)
        self.starts = nn.ModuleList(starts)

    def _each(self) -> list[Initial]:
        return [start for start in self.starts if isinstance(start, Initial)]

    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        bound = [start.bound_to(space, seed, paths) for start in self._each()]

        def start(rows: Rows) -> Coeffs:
            systems = [space.place(each(rows)).chunk(len(bound), -1) for each in bound]
            return torch.cat([system[field] for field, system in enumerate(systems)], -1)

        return start

    def _describe(self, axes: int) -> str:
        pairs = zip(self.names, self._each(), strict=True)
        return "\n".join(f"{name}: {start._describe(axes)}" for name, start in pairs)
