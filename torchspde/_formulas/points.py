"""The terms with `delta` in the formulas of all fields, gathered by where they sit."""

from collections.abc import Sequence
from typing import NamedTuple

from .._bases.domain import Domain
from .._core.errors import InputError
from .._operators.derivatives import Words
from .._operators.drift import Drift
from .._operators.locations import Location
from .._operators.point_drift import PointDrift
from .deltas import DeltaSplitter, Pins, ordinary_part
from .functions import Formulas, uniform_names
from .lowering import location_of
from .scope import Scope
from .tree import ZERO, Node


class DeltaKind(NamedTuple):
    """Where a delta sits, and the derivatives around it."""

    pins: Pins
    words: Words


class PointTerms:
    """Takes the deltas out of one key's formulas.

    Attributes:
        strengths: For each kind of delta that has been taken, each field's factor.
    """

    def __init__(self, label: str, scope: Scope, domain: Domain) -> None:
        self._label = label
        self._scope = scope
        self._domain = domain
        self.strengths: dict[DeltaKind, list[Node]] = {}

    def take_from(self, tree: Node, field: int, label: str) -> Node:
        """One field's formula without its deltas, which join the `strengths`."""
        domain = self._domain
        uniform = uniform_names(self._scope.tensors(tree))
        terms = DeltaSplitter(label, uniform, domain).terms(tree)
        for pins, words, strength in terms:
            if not pins:
                continue
            is_box = not domain.has_paired_points and domain.radius is None
            if not is_box and len(pins) < domain.coordinates:
                raise InputError(
                    f"{label} has a delta on a line or a plane, and on a mesh, a cylinder or a "
                    "sphere it must be a point: multiply one for each coordinate. For a line or a "
                    "plane, write a narrow Gaussian."
                )
            zeros: list[Node] = [ZERO] * len(self._scope.fields)
            by_field = self.strengths.setdefault(DeltaKind(pins, words), zeros)
            by_field[field] = by_field[field] + strength
        return ordinary_part(terms)

    def formulas(self, trees: Sequence[Node]) -> Formulas:
        """The trees as a function that may be called at any points."""
        return self._scope.formulas(self._label, trees, self._domain).with_integrals_from_state()

    def location(self, pins: Pins) -> Location:
        return location_of(self._label, dict(pins), self._scope.fields, self.formulas)

    def drifts(self) -> list[Drift]:
        """The terms of the drift that the `strengths` stand for."""
        return [
            PointDrift(self.formulas(trees), self.location(pins), words)
            for (pins, words), trees in self.strengths.items()
        ]
