"""A linear part that the basis does not diagonalise, as its Galerkin matrix.

Its terms are written as a drift is, and mean the same at the walls. The matrix is what they make
of each mode. With a weight w, they are those of w·A, and A = M⁻¹K for Mᵢⱼ = ⟨eᵢ, w eⱼ⟩ and
Kᵢⱼ = ⟨eᵢ, wA eⱼ⟩. That keeps a radial operator self-adjoint, and conserves ∫wu.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Annotated

import torch
from torch import Tensor, nn

from .._bases.dense import matrix_map
from .._bases.grids import gauss_nodes
from .._bases.space import Space
from .._core.errors import InputError
from .._core.module import Placement
from .._core.per_path import PathAxis
from .._core.types import LinearMap, Scalar, Vector
from .blocks import Entries
from .components import without_rounding
from .dense_linear import DenseLinear
from .drift import Drift, Sum
from .facts import facts_of
from .linear import LinearPart, Variables
from .mesh_diffusion import MeshDiffusion
from .state import State

Matrix = Annotated[Tensor, "[paths] size size"]
# The most coefficients, over all fields. The set-up costs their cube, and a step their square.
MOST_DENSE_SIZE = 4096
# By the number of axes, the grid resolves at least so many modes, for the coefficients' sake.
_LEAST_RESOLVED = {1: 64, 2: 16, 3: 6}
# The modes go through the terms in batches of about so many values.
_BATCH_VALUES = 2**20


def require_dense_size(size: int, matrices: int = 1) -> None:
    """Refuse so many `matrices` for so many coefficients, if they are past the limit."""
    most = math.isqrt(MOST_DENSE_SIZE**2 // matrices)
    if size <= most:
        return
    each = f" for each of {matrices} paths" if matrices > 1 else ""
    raise InputError(
        f"The linear part needs a dense matrix{each}, which can have at most {most} coefficients "
        f"over all fields, and these modes have {size}. Use fewer modes, or split the term: keep "
        "a part with constant coefficients in linear, and move the rest to the drift. For "
        "dx(D*dx(u)) - u_x, write linear: D0*u_xx and drift: dx((D - D0)*dx(u)) - u_x, where the "
        "number D0 is the largest D."
    )


def _for_integrals(space: Space, place: Placement) -> Space:
    """`space` on a grid that integrates a coefficient times two modes, or their derivatives."""
    least = _LEAST_RESOLVED[len(space.modes)]
    resolved = tuple(max(count, least) for count in space.modes)
    domain = space.domain
    fine = Space(domain, space.fields, space.modes, "galerkin", place, resolved, paths=space.paths)
    fine.is_complex = space.is_complex
    fine.projected_profiles = space.projected_profiles
    fine.mesh_errors = space.mesh_errors
    # Between walls, an even grid is exact only for terms that are mirrored there as the modes are.
    gauss = {
        axis: gauss_nodes(basis._wavenumber_bounds(math.ceil(0.6 * resolved[axis])))
        for axis, basis in enumerate(domain.bases)
        if domain.is_fast_along(axis) and not domain.extents[axis].periodic
    }
    return fine.on_grids(gauss).alone()


def _matrix_of(apply: LinearMap, space: Space) -> Matrix:
    """That of a map on the states of `space`."""
    identity = space.place(torch.eye(space.size))
    paths = space.paths.count
    if paths > 1:
        return torch.stack([apply(mode.expand(paths, -1)) for mode in identity], -1)
    batch = max(1, _BATCH_VALUES // (space.fields * math.prod(space.points)))
    return torch.cat([apply(modes) for modes in identity.split(batch)]).mT


def _bound(terms: Sequence[Drift], space: Space) -> Callable[[Scalar, Vector], Vector]:
    total = Sum([term.bound_to(space) for term in terms])
    return lambda t, y: total(State(t, y))


def _formulas_of(term: Drift) -> list[object]:
    if isinstance(term, MeshDiffusion):
        return [term.factor, term.flux]
    return [getattr(term, "function", None)]


def _differ_by_path(terms: Sequence[Drift], space: Space) -> bool:
    if space.domain.varies_by_path:
        return True
    if not space.paths.has_values:
        return False
    known = [facts_of(formula) for term in terms for formula in _formulas_of(term)]
    return any(facts is None or facts.rows > 1 for facts in known)


def _assembled(terms: Sequence[Drift], space: Space) -> Matrix:
    """The matrix of some linear `terms`, between walls whose data are 0."""
    fine = copy.copy(_for_integrals(space, space.place.setup))
    fine.walls = fine.boundary = None
    if not _differ_by_path(terms, space):
        fine.paths = PathAxis()
    require_dense_size(space.size, fine.paths.count)
    apply = _bound(terms, fine)
    matrix = _matrix_of(lambda y: apply(fine.place(0.0), y), fine)
    if not matrix.isfinite().all():
        raise InputError(
            "The linear part has a coefficient that is not finite somewhere in the domain. Check "
            "that no divisor is 0 there. One may vanish at a wall, as x does in dx(x*dx(u))/x."
        )
    return matrix


def _over_weight(weight: Drift, space: Space, place: Placement) -> LinearMap:
    """M⁻¹."""
    return matrix_map(place(_assembled([weight], space).inverse()).contiguous(), 1)


class GalerkinPart(LinearPart):
    """A as a `symbol`, which the basis diagonalises, plus any linear `terms` that have no t.

    Args:
        symbol: the part with constant coefficients.
        terms: drifts whose sum is the rest, times the weight if there is one.
        weight: the drift that multiplies each field by its weight.
    """

    _is_dense = True

    def __init__(
        self, symbol: LinearPart, terms: Sequence[Drift], weight: Drift | None = None
    ) -> None:
        super().__init__()
        self.symbol = symbol
        self.terms = nn.ModuleList(terms)
        self.weight = weight

    @property
    def form(self) -> tuple[str, ...]:
        """The derivatives that its `entries` read."""
        return getattr(self.symbol, "form", ("lap",))

    @property
    def _drifts(self) -> list[Drift]:
        return [term for term in self.terms if isinstance(term, Drift)]

    def entries(self, space: Space, variables: Variables) -> Entries:
        """Those of the symbol alone."""
        return self.symbol.entries(space, variables)

    def _symbol_matrix(self, space: Space) -> Matrix:
        exact = copy.copy(space)
        exact.place = space.place.setup
        exact.on_grid = False
        apply = self.symbol.bound_to(exact).apply
        # The modes stand before an axis of paths, which the result has only if it needs one.
        images = apply(exact.place(torch.eye(space.size))[:, None])
        return images.movedim(0, -1).squeeze(0)

    def bound_to(self, space: Space) -> DenseLinear:
        """A on the modes of `space`."""
        require_dense_size(space.size)
        matrix = _assembled(self._drifts, space)
        if self.weight is not None:
            matrix = _assembled([self.weight], space).inverse() @ matrix
        matrix = without_rounding(matrix, space.fields) + self._symbol_matrix(space)
        require_dense_size(space.size, matrix.shape[:-2].numel())
        return DenseLinear(matrix, space)

    def _terms_of_lift(self, space: Space) -> Callable[[Scalar | None], Vector]:
        assert space.walls is not None
        moves = space.walls.moves
        place = space.place if moves else space.place.setup
        apply = _bound(self._drifts, _for_integrals(space, place))
        zero = place(torch.zeros(space.paths.count, space.size))
        unweighted = None
        if self.weight is not None:
            unweighted = _over_weight(self.weight, space, place)

        def at(t: Scalar | None) -> Vector:
            result = apply(place(0.0) if t is None else t, zero)
            return space.place(result if unweighted is None else unweighted(result)).squeeze(0)

        if moves:
            return at
        constant = at(None)
        return lambda t: constant

    def _describe(self) -> str:
        rest = " + ".join(term._describe() for term in self._drifts)
        if self.weight is not None:
            rest = f"({rest}) over the weight in {self.weight._describe()}"
        return f"{self.symbol._describe()} + {rest}"


class OverWeight(Drift):
    """A `term` of w·F, over the `weight` w as the matrix of a `GalerkinPart` is.

    A delta needs that. Its plain projection rings all over the domain, and A would take the ringing
    for a source where w is small.
    """

    def __init__(self, term: Drift, weight: Drift) -> None:
        super().__init__()
        self.term = term
        self.weight = weight

    def bound_to(self, space: Space) -> nn.Module:
        return _Mapped(self.term.bound_to(space), _over_weight(self.weight, space, space.place))

    def _describe(self) -> str:
        return f"{self.term._describe()} over the weight in {self.weight._describe()}"


class _Mapped(nn.Module):
    """A bound term of F, and then a linear map."""

    def __init__(self, term: nn.Module, then: LinearMap) -> None:
        super().__init__()
        self.term = term
        self.then = then

    def forward(self, state: State) -> Vector:
        return self.then(self.term(state))
