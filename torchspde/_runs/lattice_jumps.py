"""Jumps of a solution that has bounds.

They are added at the nearer end of their step, to the values at the points. Giving a jump a share
of the step could take a value past a bound that the jump and the step both respect.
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
from .taken_step import TakenStep


class LatticeJumps(JumpStep):
    """A `JumpStep` whose sizes take the lattice's states, and give values at its points."""

    _space: LatticeSpace

    def __init__(self, run: Settings, equation: Discretization) -> None:
        super().__init__(run, equation)
        self._goes_in_turns = True

    def __call__(self, step: TakenStep, events: Events, shares: Shares) -> Vector:
        y = step.after
        early = events.picked(shares < 0.5)
        size = step.run.size
        if len(early.rows):
            rows = np.unique(early.rows)
            first = self._jumped(step.start, step.before[:, :size], early)[rows]
            index = torch.as_tensor(rows, device=y.device)
            y = y[:, :size].index_copy(0, index, self._again(step, rows, first))
        late = events.picked(shares >= 0.5)
        return self._jumped(step.end, y[:, :size], late)[np.unique(events.rows)]

    def _jumped(self, t: Scalar, states: Vector, events: Events) -> Vector:
        """The states of a batch after these events, which all come at the time `t`."""
        space = self._space
        for group in self._groups(events):
            index = torch.as_tensor(events.rows[group], device=states.device)
            y = states[index]
            u = self._inside(space.values(y, t) + self._size(t, y, events.picked(group)))
            states = states.index_copy(0, index, space.state_of(u, t))
        return states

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
