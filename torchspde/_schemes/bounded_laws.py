"""Maps of a standard normal number z that keep a value inside its bounds.

Below, m is the distance to the nearer bound, and w·m the standard deviation of a step's noise. Each
law gives a new distance m′ with the mean m and that deviation, as the relative change m′/m − 1.
Every branch is evaluated at every point, so divisions and special functions are kept few. A branch
that is not taken is given harmless numbers, so that its gradient is not NaN.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .._bases.bounds import least_distance

# Up to this w², a quadratic in z can have the variance and yet never be negative.
_MOST_QUADRATIC = 1.5
# From this share c of the largest possible variance on, all but 2% of that is reached.
_SATURATED = 2.4
# The share of the way to a bound that a step may go, if the noise can never get there.
REACH = 0.9
# No normal number that is ever drawn is larger.
_LARGEST_NORMAL = 8.5


def _tail_root_coefficients() -> list[float]:
    """Those of the polynomial in x that is Φ(−z)^(1/16) for z = (x + 1)·_LARGEST_NORMAL/2."""
    x = np.polynomial.chebyshev.chebpts1(13)
    tails = [0.5 * math.erfc(z / math.sqrt(2)) for z in (x + 1) * _LARGEST_NORMAL / 2]
    return np.polynomial.polynomial.polyfit(x, np.power(tails, 1 / 16), len(x) - 1).tolist()


_TAIL_ROOT = _tail_root_coefficients()


def normal_tail(z: Tensor) -> Tensor:
    """Φ(−z) to six digits, which is uniform between 0 and 1. `erfc` would double a step's time."""
    x = z.abs().clamp(max=_LARGEST_NORMAL) * (2 / _LARGEST_NORMAL) - 1
    root = _TAIL_ROOT[-1] * x + _TAIL_ROOT[-2]
    for coefficient in reversed(_TAIL_ROOT[:-2]):
        root = root * x + coefficient
    smaller = (root**4) ** 4
    return torch.where(z > 0, smaller, 1 - smaller)


def _quadratic(w: Tensor, z: Tensor) -> Tensor:
    """αz + γ(z² − 1), with α² + 2γ² = w², and with γ just large enough to keep it above −1."""
    w = w.clamp(max=math.sqrt(_MOST_QUADRATIC))
    gamma_over_w = w * (1 / 4 + w * w * (1 / 18))
    return w * ((1 - 2 * gamma_over_w**2).sqrt() * z + gamma_over_w * (z * z - 1))


def _exponential(w: Tensor, tail: Tensor) -> Tensor:
    """m′ is exponential with the chance p = 2/(1 + w²), and else 0."""
    inverse_p = 0.5 * (1 + w * w)
    return -inverse_p * (tail * inverse_p).clamp(max=1).log() - 1


def _uniform(w: Tensor, tail: Tensor) -> Tensor:
    """m′ is uniform. If that would cross the bound, it is so with a chance p, and else 0."""
    inverse_p = 0.75 * (1 + w * w)
    from_zero = 2 * inverse_p * (1 - tail * inverse_p).clamp(min=0) - 1
    return torch.where(inverse_p > 1, from_zero, math.sqrt(12) * w * (0.5 - tail))


def _ratio(deviation: Tensor, m: Tensor, divisor: Tensor) -> tuple[Tensor, Tensor]:
    """deviation/divisor, and whether m is so small that the noise all but surely takes it to 0."""
    is_lost = m <= least_distance(0.0, m.dtype) + math.sqrt(torch.finfo(m.dtype).eps) * deviation
    return torch.where(is_lost, 0.0, deviation) / torch.where(is_lost, 1.0, divisor), is_lost


def change_beside_one_bound(m: Tensor, deviation: Tensor, z: Tensor) -> Tensor:
    """m′ − m, by Andersen's choice between a quadratic and an exponential law."""
    w, is_lost = _ratio(deviation, m, m)
    change = torch.where(w * w > _MOST_QUADRATIC, _exponential(w, normal_tail(z)), _quadratic(w, z))
    return m * torch.where(is_lost & (deviation > 0), -1.0, change)


def lognormal_distance(m: Tensor, deviation: Tensor, z: Tensor) -> Tensor:
    """m′ of a geometric Brownian motion, which never gets to the bound."""
    w, _ = _ratio(deviation, m, m)
    return m * (w * (z - 0.5 * w)).exp()


def change_between_bounds(m: Tensor, deviation: Tensor, z: Tensor, width: Tensor | float) -> Tensor:
    """m′ − m between bounds that are `width` apart.

    Noise that would carry Andersen's laws past the far bound gets a uniform law in their place.
    """
    most_variance = m * (width - m)
    ratio, is_lost = _ratio(deviation, m, most_variance)
    # The variance nears its limit as 1 − e^(−c) does 1, which is exact for √(u(1 − u)).
    c = (ratio * deviation).clamp(max=_SATURATED)
    damping = 1 - c * (1 / 4 - c * (1 / 24))
    w = ratio * (width - m) * damping

    tail = normal_tail(z)
    change = torch.where(w * w > _MOST_QUADRATIC, _exponential(w, tail), _quadratic(w, z))
    change = torch.where(m * (1 + w * (4 + 6 * w)) > width, _uniform(w, tail), change)
    change = m * torch.where(is_lost & (deviation > 0), -1.0, change)

    # If even that reaches the far bound, m′ is uniform with the chance `between`, and else on one.
    reaches_both = 1.5 * m * (1 + w * w) > width
    between = torch.where(reaches_both, most_variance * (1 - c * damping**2) * (6 / width**2), 1.0)
    position = (0.5 + (m * (1 / width) - tail) / between).clamp(0, 1)
    return torch.where(reaches_both, width * position - m, change)


def change_within_room(
    below: Tensor, above: Tensor, deviation: Tensor, z: Tensor, width: float | None = None
) -> Tensor:
    """The change of a value that has this room on either side. `width` is their sum, if fixed."""
    is_lower = below <= above
    m = torch.where(is_lower, below, above)
    away = torch.where(is_lower, z, -z)
    # Where there is no room at all, any width leaves the value in its place.
    whole = width or torch.where(m > least_distance(0.0, m.dtype), below + above, 1.0)
    change = change_between_bounds(m, deviation, away, whole)
    return torch.where(is_lower, change, -change)
