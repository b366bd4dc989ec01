"""What schemes and their options require of a diffusion, with the messages that refuse others."""

from .._core.errors import InputError
from .._operators.diffusion import Diffusion
from .._operators.spde import SPDE

OTHER_THAN_CONVOLUTION = (
    "Use exact_variance=True in its place, or WagnerPlaten if the noise is smooth."
)


def check_flag(name: str, value: object) -> bool:
    """`value`, if it is True or False."""
    if not isinstance(value, bool):
        raise InputError(f"{name}={value!r} is not valid: give True or False.")
    return value


def _kind_of(diffusion: Diffusion) -> str:
    if diffusion.pointwise or diffusion.takes_coefficients:
        return f"a {type(diffusion).__name__}"
    return "a diffusion with derivatives" if diffusion.differentiates else "mixed noises"


def require_values_alone(scheme: str, order: float, diffusion: Diffusion) -> None:
    """Refuse a diffusion that needs more than the solution's values on the grid."""
    if diffusion.differentiates or diffusion.takes_coefficients:
        advice = "or DFM if it does not commute." if order > 1 else "which has the same order."
        raise InputError(
            f"{scheme} needs a pointwise diffusion, and this problem has {_kind_of(diffusion)}. "
            f"Use CDFM, {advice}"
        )


def require_for_exact_convolution(diffusion: Diffusion) -> None:
    """Refuse a diffusion that is more than a factor σ(x)."""
    if not (diffusion.additive and diffusion.pointwise):
        fix = "Use exact_variance=True." if diffusion.additive else "Leave exact_convolution out."
        raise InputError(
            "The exact convolution needs an additive noise σ dW, and this problem has "
            f"{_kind_of(diffusion)}. {fix}"
        )
    if not diffusion.constant_in_time:
        raise InputError(
            f"The exact convolution needs a diffusion without t. {OTHER_THAN_CONVOLUTION}"
        )


def require_for_memory(
    scheme: str, is_pathwise: bool, needs_integrals: tuple[str, ...], problem: SPDE
) -> None:
    """Refuse a scheme that rests on the noise being white in time, if it is not."""
    law = problem._memory
    if law is None:
        return
    if needs_integrals:
        raise InputError(
            f"{scheme} takes integrals of white noise, and this noise has a {law.key}. Leave the "
            "scheme out."
        )
    if problem._has_pathwise_products and not is_pathwise:
        raise InputError(
            f"{scheme} follows Itô's calculus, and would be wrong where a noise with a {law.key} "
            "multiplies the solution. Leave the scheme out, or use WongZakai or Strang."
        )
