"""The five equations of the paper's section 5, and one whose noise does not commute."""

from ._noncommuting import noncommuting_operator
from ._paper import heat_exact, linear_operator, mixed_bases, nonlinear_operator, reaction_diffusion

__all__ = [
    "heat_exact",
    "linear_operator",
    "mixed_bases",
    "noncommuting_operator",
    "nonlinear_operator",
    "reaction_diffusion",
]
