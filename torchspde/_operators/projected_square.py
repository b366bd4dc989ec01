"""The part of Itô's correction that a projected factor of the noise leaves out.

The correction ½ b b′ Σⱼ fⱼ² has the square of each profile in b. A narrow profile's square has
more mass than the square of its projection, so the product b b′ is projected as a whole.
"""

from torch import nn

from .._core.types import Vector
from .diffusion import BoundDiffusion
from .diffusion.term_sum import TermSum
from .pointwise import GridFunction
from .state import State


class SquareCorrection(nn.Module):
    """The drift to add to a `StratonovichCorrection` of `B`, given its factor's `product` b b′."""

    def __init__(self, B: TermSum, product: GridFunction) -> None:
        super().__init__()
        self.B = B
        self.product = product

    def forward(self, state: State) -> Vector:
        B = self.B
        u = B.argument(state)
        with_projections = B.column_derivatives(state.t, u, B(state.t, u))
        return 0.5 * B.project(self.product(state.t, u) * B.variance - with_projections)


def square_corrections(B: BoundDiffusion) -> list[SquareCorrection]:
    """One if B has a projected profile, and each real field has one factor and its own noise."""
    if not isinstance(B, TermSum) or not B.on_grid or len(B.grid_functions) != 1:
        return []
    (factor,) = B.grid_functions
    facts = factor.facts
    if not factor.is_projected or facts is None or facts.is_additive or not facts.is_local:
        return []
    if B.correlation is not None or B.space.is_complex:
        return []
    formulas = factor.function._times_own_slopes()  # type: ignore[attr-defined]
    label = "The Stratonovich correction"
    return [SquareCorrection(B, GridFunction(label, formulas, factor.call.form, B.space))]
