"""The key `drift`: one `PointwiseDrift` for each derivative that stands around whole terms."""

from collections.abc import Sequence

from torch import nn

from .._bases.conditions import Value
from .._bases.domain import Domain
from .._bases.enriched import EnrichedAxis
from .._bases.mesh import Mesh
from .._bases.space import Space
from .._core.errors import InputError
from .._core.stored import stored_as
from .._operators.derivatives import AXES
from .._operators.drift import Drift, PointwiseDrift
from .calculus import ComplexTest
from .functions import Formulas, uniform_names
from .points import PointTerms
from .scope import Scope
from .spelling import spell
from .tree import ZERO, Apply, Derivative, Node, is_field_term, walk
from .whole_terms import WholeTerm, whole_terms

_BY_PARTS = (*AXES, "lap")


@stored_as("NonlocalDrift")
class NonlocalDrift(PointwiseDrift):
    """A drift whose `function` is a `Formulas` with integrals."""

    function: Formulas

    def is_local(self) -> bool:
        return False

    def _from_state(self) -> PointwiseDrift:
        formulas = self.function.with_integrals_from_state()
        return PointwiseDrift(formulas, formulas.derivatives, self.outer)

    def _parts(self, space: Space) -> list[Drift]:
        return self._from_state()._parts(space)

    def bound_to(self, space: Space) -> nn.Module:
        return self._from_state().bound_to(space)


def drifts_of(
    labels: Sequence[str],
    trees: Sequence[Node],
    scope: Scope,
    domain: Domain,
    label: str = "problem.drift",
) -> list[Drift]:
    """The terms whose sum is each field's tree. Errors call one by `labels`, and all by `label`."""
    parameters = scope.tensors(*trees)
    points = PointTerms(label, scope, domain)
    trees = [points.take_from(tree, field, labels[field]) for field, tree in enumerate(trees)]
    by_outer: dict[str | None, list[Node]] = {}
    for field, tree in enumerate(trees):
        if tree == ZERO:
            continue
        walls = domain.walls(scope.parts * field)
        has_flux = any(wall.condition.is_flux for wall in walls)
        for term in terms_by_parts(tree, scope, has_flux):
            if walls and not has_flux and not isinstance(walls[0].condition, Value):
                _require_flux_at_mesh_wall(labels[field], term, domain)
            for outer, inner in _as_the_basis_takes_it(term, domain):
                group = by_outer.setdefault(outer, [ZERO] * len(trees))
                group[field] = group[field] + inner
    drifts: list[Drift] = []
    for outer, group in by_outer.items():
        formulas = Formulas(group, scope.fields, domain, parameters, scope.is_complex, label)
        kind = NonlocalDrift if formulas.has_integrals else PointwiseDrift
        drifts.append(kind(formulas, formulas.derivatives, outer))
    return drifts + points.drifts()


def terms_by_parts(tree: Node, scope: Scope, has_flux: bool) -> list[WholeTerm]:
    """A field's drift as terms, with the derivatives that are taken by parts outside them.

    A wall that gives the flux holds back what any whole term would carry through it. So if the
    field `has_flux`, that goes for the derivatives of plain fields too.
    """
    uniform = uniform_names(scope.tensors(tree))
    terms = []
    for term in whole_terms(tree, uniform, _BY_PARTS, of_fields=has_flux):
        if term.outer and _has_phase(term.inner, scope):
            term = WholeTerm(None, Derivative(term.inner, term.outer))
        terms.append(term)
    return terms


def _has_phase(tree: Node, scope: Scope) -> bool:
    """Whether it has a phase, whose jumps by 2π are no part of its derivative."""
    is_complex = ComplexTest(scope.is_complex)
    return any(
        node.function in ("arg", "log", "ln") and is_complex(node.arguments[0])
        for node in walk(tree, into_inputs=False)
        if isinstance(node, Apply)
    )


def _as_the_basis_takes_it(term: WholeTerm, domain: Domain) -> list[WholeTerm]:
    """The terms for one. By parts twice, a tail would need f to vanish at a held wall."""
    bases = [basis for own in domain.by_field for basis in own.bases]
    if not any(isinstance(basis, EnrichedAxis) and basis.holds_a_value for basis in bases):
        return [_on_a_line(term, domain)]
    if term.outer != "lap":
        return [term]
    return [WholeTerm(word, Derivative(term.inner, word)) for word in AXES[: domain.coordinates]]


def _on_a_line(term: WholeTerm, domain: Domain) -> WholeTerm:
    """On a line, ∂ₓ∂ₓ is taken by parts twice if the modes are the Laplacian's, and else once."""
    if domain.coordinates > 1 or domain.has_own_points:
        return term
    if not domain.is_laplacian:
        return WholeTerm("dx", Derivative(term.inner, "dx")) if term.outer == "lap" else term
    if term.outer == "dx":
        inner_terms = whole_terms(term.inner, uniform_names({}), ["dx"])
        if len(inner_terms) == 1 and inner_terms[0].outer:
            return WholeTerm("lap", inner_terms[0].inner)
    return term


def _require_flux_at_mesh_wall(label: str, term: WholeTerm, domain: Domain) -> None:
    """A mesh takes lap(f) as if f had no slope at the wall, which nested derivatives do have."""
    if term.outer != "lap" or not isinstance(domain.bases[0], Mesh):
        return
    for node in walk(term.inner):
        if isinstance(node, Derivative) and node.word != "invlap" and not is_field_term(node):
            raise InputError(
                f"{label}: lap({spell(term.inner)}) carries a flux through the wall that depends "
                "on higher derivatives there, which a Mesh gives too roughly. Say what crosses "
                "the wall, as in boundary: {flux: 0}."
            )
