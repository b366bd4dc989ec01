"""What schemes and their options require of a diffusion, with the messages that refuse others."""

from .._core.errors import InputError
from .._operators.diffusion import Diffusion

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
