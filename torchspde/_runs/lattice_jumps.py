"""Jumps of a solution that has bounds.

They are added at the end of their step, to the values at the points. Damping a jump from its own
time could take a value past a bound that the jump itself respects.
"""

import numpy as np
import torch

from .._bases.lattice_space import LatticeSpace
from .._core.errors import InputError
from .._core.types import Coeffs, Scalar, Values, Vector
from .._noise.events import Events
from .._operators.discretization import Discretization
from .._operators.linear_flow import Shares
from .jump_sizes import BoundSize, example_events
from .jump_step import LEVEL, JumpStep
from .settings import Settings


class LatticeJumps(JumpStep):
    """A `JumpStep` whose sizes take the lattice's states, and give values at its points."""

    _space: LatticeSpace

    def __init__(self, run: Settings, equation: Discretization) -> None:
        super().__init__(run, equation)
        self._goes_in_turns = True

    def __call__(
        self, t: Scalar, before: Vector, after: Vector, events: Events, shares: Shares
    ) -> Vector:
        space = self._space
        owners = np.unique(events.rows, return_inverse=True)[1]
        index = torch.as_tensor(owners, device=after.device)
        for group in self._groups(events):
            y = after[index[group]]
            u = self._inside(space.values(y, t) + self._size(t, y, events.picked(group)))
            after = after.index_copy(0, index[group], space.state_of(u, t))
        return after

    def _inside(self, u: Values) -> Values:
        """The values after some jumps, which must not have left the bounds."""
        space = self._space
        try:
            space.bounds.require_inside("After a jump, the solution", u, None, space.modes)
        except InputError as error:
            fault = str(error).rpartition(". ")[0]
            raise InputError(
                f"{fault}. Give a size that ends at the bound, as max(size, -u) does at 0, or "
                "widen the bounds."
            ) from None
        return space.bounds.snapped(u)

    def change(self, size: BoundSize, t: Scalar, y: Vector, events: Events) -> Vector:
        return size(t, y, events)

    def examples(self, t: Scalar, y: Vector) -> list[Vector]:
        return [size(t, y, example_events(self._t_final, len(y))) for size in self.sizes]

    def _level(self) -> Vector:
        return self._space.place(torch.full((self._space.size,), LEVEL))

    def _as_coefficients(self, sizes: Values) -> Coeffs:
        return self._space.to_coefficients(sizes)


def bound_jumps(run: Settings, equation: Discretization) -> JumpStep:
    """What adds the jumps of a run that has some."""
    return (JumpStep if run.problem.bounds is None else LatticeJumps)(run, equation)
