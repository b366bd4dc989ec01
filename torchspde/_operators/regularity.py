"""The parameters of the paper's error bound."""

from dataclasses import dataclass, fields
from fractions import Fraction

from .._core import validate
from .._core.errors import InputError


@dataclass(frozen=True)
class Regularity:
    """The parameters of the paper's error bound, from its assumptions (A2) and (A3).

    Give the suprema: orders then hold up to any ε. N and K count per axis.

    Args:
        gamma: the solution lies in the domain of (−A)^γ.
        beta: F and B are smooth on the domain of (−A)^β.
        alpha: the error from K falls as η_K^α. Leave it out for finitely many noise modes.
        rho_a: the eigenvalues of −A grow as N^rho_a.
        rho_q: those of Q fall as K^(−rho_q). Leave it out together with `alpha`.
    """

    gamma: Fraction | float
    beta: Fraction | float = 0
    alpha: Fraction | float | None = None
    rho_a: Fraction | float = 2
    rho_q: Fraction | float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None:
                continue
            check = validate.finite if field.name == "beta" else validate.positive
            check(field.name, value)
            object.__setattr__(self, field.name, Fraction(value).limit_denominator(10**4))
        if not 0 <= self.beta < self.gamma:
            raise InputError(f"beta={self.beta} must be at least 0 and below gamma={self.gamma}.")
        if (self.alpha is None) != (self.rho_q is None):
            raise InputError("Give both alpha and rho_q, or neither for finite-dimensional noise.")
