"""What the intervals share whose modes are computed, and have no fast transform."""

import hashlib
from collections.abc import Hashable, Sequence

import numpy as np
from torch import Tensor

from .._core.stored import stored_as
from .axis import Axis, ModeValues, RobinCoefficient, RobinCoefficients, Rows
from .grids import EXACT, PointArray

# A Robin coefficient in plain numbers: one, or one for each path.
PlainRobin = float | tuple[float, ...] | None


def digest(content: bytes) -> str:
    """A short name for numbers that are too many to print."""
    return hashlib.sha256(content).hexdigest()[:12]


def paths_of(robins: RobinCoefficients | None) -> int | None:
    """The number of paths, if a coefficient has a value for each."""
    counts = [len(robin) for robin in robins or () if isinstance(robin, Tensor) and robin.dim()]
    return max(counts, default=None)


def robins_for(robins: RobinCoefficients | None, rows: Rows | int) -> RobinCoefficients | None:
    """The coefficients of some paths. Those of a single path are plain numbers."""

    def picked(robin: RobinCoefficient) -> RobinCoefficient:
        if not isinstance(robin, Tensor) or not robin.dim():
            return robin
        own = robin[rows]
        return own.reshape(()) if own.numel() == 1 else own

    return None if robins is None else (picked(robins[0]), picked(robins[1]))


def plain_robins(robins: RobinCoefficients | None) -> tuple[PlainRobin, ...] | None:
    """The coefficients without their tensors, to be compared or stored."""

    def plain(robin: RobinCoefficient) -> PlainRobin:
        if robin is None:
            return None
        value = EXACT(robin)
        return tuple(value.flatten().tolist()) if value.dim() else value.item()

    return None if robins is None else tuple(map(plain, robins))


def _wall_text(robin: PlainRobin) -> str:
    if robin is None:
        return "value"
    if isinstance(robin, tuple):
        return f"robin #{digest(np.array(robin).tobytes())} for {len(robin)} paths"
    return f"robin {robin!r}" if robin else "slope"


@stored_as("Computed", wall_ratios="_robins")
class Computed(Axis):
    """An interval between walls with these Robin coefficients, or a periodic one for None."""

    def __init__(self, start: float, length: float, robins: RobinCoefficients | None) -> None:
        self.origin = start
        self.length = length
        self._robins = robins

    def __setstate__(self, state: dict[str, object]) -> None:
        if "wall_ratios" in state:
            state["_robins"] = state.pop("wall_ratios")
        vars(self).update(state)

    @property
    def start(self) -> float:
        return self.origin

    @property
    def robin_coefficients(self) -> RobinCoefficients | None:
        return self._robins

    @property
    def learns(self) -> bool:
        return any(
            isinstance(robin, Tensor) and robin.requires_grad for robin in self._robins or ()
        )

    def _operator_text(self) -> Sequence[str]:
        """What tells its operator from others between the same walls."""
        return ()

    def _identity(self) -> Hashable:
        return self.start, self.length, plain_robins(self._robins), *self._operator_text()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Computed) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        robins = plain_robins(self._robins)
        walls = ["periodic"] if robins is None else map(_wall_text, robins)
        parts = [repr(self.start), repr(self.start + self.length), *walls, *self._operator_text()]
        return f"Segment({', '.join(parts)})"

    def _zero_at_held_walls(self, table: ModeValues, along: PointArray) -> ModeValues:
        """The values with exact zeros where a wall fixes them. The root of −1e-17 would be NaN."""
        for robin, wall in zip(self._robins or (), (0.0, self.length), strict=False):
            if robin is None:
                table = table * EXACT(np.abs(along - wall) > 1e-14 * self.length)[:, None]
        return table
