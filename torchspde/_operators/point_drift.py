"""A term of the drift that sits on a point, a line or a plane."""

import torch
from torch import nn

from .._bases.space import Space
from .._core.stored import stored_as
from .._core.types import Vector
from .._core.wording import function_text
from .derivatives import Words
from .drift import Drift
from .facts import Facts
from .locations import Location, Strength
from .point_values import AtSite
from .sites import Site
from .state import State


@stored_as("PointDrift", "strength", "location", "outer_words")
class PointDrift(Drift):
    """A derivative of strength·δ, for a delta at a `location`. At a point a, mode i gains eᵢ(a).

    Args:
        strength: Formulas with a value for each field, which are read at the location.
        location: Where the delta is.
        words: The derivatives around the whole.
    """

    def __init__(self, strength: Strength, location: Location, words: Words = ()) -> None:
        super().__init__()
        self.strength = strength
        self.location = location
        self.outer_words = words

    @property
    def facts(self) -> Facts:
        """Those of the strength."""
        return self.strength.facts

    @property
    def _has_wick_powers(self) -> bool:
        return self.facts.has_wick_powers

    def bound_to(self, space: Space) -> nn.Module:
        return BoundPointDrift(self, space)

    def _describe(self) -> str:
        return f"a delta of strength {function_text(self.strength)}"


class BoundPointDrift(nn.Module):
    """P_N of a `PointDrift`."""

    def __init__(self, drift: PointDrift, space: Space) -> None:
        super().__init__()
        self.reads_solution = drift.facts.reads_fields
        self._site = Site.for_delta(drift.location, space, drift.facts.reads_x)
        self._strength = AtSite(drift.strength, self._site)
        self._project = self._site.projection(drift.outer_words)
        self._constant: Vector | None = None
        varies = drift.facts.reads_t or drift.facts.calls_python or drift.location.moves
        if not (varies or self.reads_solution):
            zeros = space.place(0.0).expand(space.paths.count, space.size)
            self._constant = self.forward(State(space.place(0.0), zeros)).squeeze(0)

    def forward(self, state: State) -> Vector:
        if self._constant is not None:
            return self._constant + torch.zeros_like(state.y)
        where = self._site.whereabouts(state.t, state.y)
        return self._project(self._strength(state.t, state.y, where), where)
