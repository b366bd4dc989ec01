"""What each key's formulas may read. The grammar itself is the same for all of them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._bases.domain import Domain
from .._operators.derivatives import AXES, COORDINATES, COUNTERTERM


class Vocabulary(NamedTuple):
    """The names and the derivatives that a formula may use, besides parameters and functions.

    Tables and integrals come with the variable x, and `wick` with the word "counterterm".
    """

    variables: Sequence[str] = ()
    fields: Sequence[str] = ()
    derivatives: Sequence[str] = ()


CONSTANT = Vocabulary()
# What the size of a jump may read of its event.
OF_EVENT = ("normal", "uniform", "x0", "y0", "z0", "lon0", "lat0")


def of_time_and_place(domain: Domain) -> Vocabulary:
    """For initial values and the walls' data."""
    count = domain.coordinates
    return Vocabulary(["t", *COORDINATES[:count]], (), [*AXES[:count], "lap"])


def of_solution(domain: Domain, fields: Sequence[str]) -> Vocabulary:
    """For the drift, functionals and conditions."""
    variables, _, derivatives = of_time_and_place(domain)
    return Vocabulary(variables, fields, [*derivatives, "invlap", COUNTERTERM])


def of_diffusion(domain: Domain, fields: Sequence[str], noises: Sequence[str]) -> Vocabulary:
    """For the diffusion, which may name the `noises`."""
    variables, _, derivatives = of_time_and_place(domain)
    divergence = ["div"] if "dW" in noises else []
    return Vocabulary([*variables, *noises], fields, [*derivatives, "invlap", *divergence])


def of_anything(
    domain: Domain, fields: Sequence[str], is_taken: Callable[[str], bool]
) -> Vocabulary:
    """For the check of a definition, which may be meant for any key, or for a symbol."""
    optional = ["dW", *(f"dW_{field}" for field in fields), "k", "l", "j", "j1", "j2", "j3"]
    free = [name for name in (*optional, *OF_EVENT) if not is_taken(name)]
    variables, _, derivatives = of_diffusion(domain, fields, free)
    words = ["lap", *AXES[: domain.coordinates]]
    return Vocabulary([*variables, *words], fields, [*derivatives, COUNTERTERM])


def of_linear_part(domain: Domain, fields: Sequence[str]) -> Vocabulary:
    """For the linear part, in which `lap` may also stand alone."""
    count = domain.coordinates
    return Vocabulary(["lap", *COORDINATES[:count]], fields, [*AXES[:count], "lap", "invlap"])
