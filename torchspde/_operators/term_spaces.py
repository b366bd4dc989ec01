"""The grid that each term of an equation is evaluated on."""

from collections.abc import Sequence
from typing import NamedTuple

from .._bases.box import domain_of
from .._bases.space import Space
from .._core.types import Shape
from .diffusion import Term
from .diffusion.terms import TimesSolution
from .drift import Drift, PointwiseDrift
from .exact_grids import Integrand, NoiseFactor, exact_space
from .inputs import fields_read
from .spde import SPDE
from .usage import Monomial, Polynomial, polynomial_of

_UNKNOWN = Integrand(None)


class TermSpaces(NamedTuple):
    """The space to bind each of the drifts to, and that for the diffusion and its noise."""

    drifts: list[Space]
    diffusion: Space


def term_spaces(
    problem: SPDE,
    drifts: Sequence[Drift],
    space: Space,
    noise_modes: Shape,
    noise_power: int | None,
) -> TermSpaces:
    """The least exact grid for each term. Those that read u itself share one, and its transform.

    Args:
        problem: The equation.
        drifts: The terms of its drift.
        space: The run's, whose results all the others give.
        noise_modes: K, for each axis.
        noise_power: The highest power of ΔW that a step projects where b is affine in u. None
            stands for a step that may do anything with b.
    """
    of_drifts = [space] * len(drifts)
    sharing: dict[int, PointwiseDrift] = {}
    for number, drift in enumerate(drifts):
        if not isinstance(drift, PointwiseDrift) or drift._spares_grid(space):
            continue
        if fields_read([drift.function], 0, space):
            sharing[number] = drift
        else:
            of_drifts[number] = exact_space(space, [_of_drift(drift)]).reading(frozenset())

    integrands = [_of_drift(drift) for drift in sharing.values()]
    if _reads_solution_on_grid(problem, noise_power):
        integrands += _of_diffusion(problem, space, noise_modes, noise_power)
        shared = of_diffusion = exact_space(space, integrands)
    else:
        read = fields_read([drift.function for drift in sharing.values()], 0, space)
        shared = exact_space(space, integrands).reading(read) if sharing else space
        of_diffusion = space
        if problem.needs_grid():
            of_noise = _of_diffusion(problem, space, noise_modes, noise_power)
            of_diffusion = exact_space(space, of_noise)
    for number in sharing:
        of_drifts[number] = shared
    return TermSpaces(of_drifts, of_diffusion)


def _of_drift(drift: PointwiseDrift) -> Integrand:
    polynomial = polynomial_of(drift.function)
    if polynomial is None:
        return _UNKNOWN
    return Integrand(frozenset(monomial.differentiated(drift.outer) for monomial in polynomial))


def _reads_solution_on_grid(problem: SPDE, noise_power: int | None) -> bool:
    """Whether a step may hand B the same values of u as it hands the drift."""
    diffusion = problem.diffusion
    if diffusion.takes_coefficients or diffusion.additive or diffusion.differentiates:
        return False
    return problem.needs_grid() or problem.fields > 1 or noise_power is None


def _of_diffusion(
    problem: SPDE, space: Space, noise_modes: Shape, noise_power: int | None
) -> list[Integrand]:
    """What a step projects for each term of B, with Milstein's and Itô's corrections."""
    diffusion = problem.diffusion
    terms = diffusion._terms()
    if noise_power is None or diffusion.has_given_derivative or not terms:
        return [_UNKNOWN]
    if diffusion.additive or diffusion.differentiates:
        # There is no correction, or each of its products with the noise is projected by itself.
        noise_power = 1
    elif problem.calculus == "stratonovich":
        noise_power = max(noise_power, 2)
    domains = [
        domain_of(process.own_box(space.domain.of_field(channel)))
        for channel, process in enumerate(problem.noise_channels())
    ]
    noise = NoiseFactor(domains, noise_modes, noise_power)
    factors = [_factor_of(term) for term in terms]
    if noise_power > 1:
        # Corrections divide by the variance, which cancels only for an affine b and plain noises.
        is_affine = all(monomial.degree <= 1 for factor in factors for monomial in factor or ())
        if not is_affine or hasattr(problem, "correlation"):
            return [_UNKNOWN]
    return [Integrand(factor, noise, not diffusion.differentiates) for factor in factors]


def _factor_of(term: Term) -> Polynomial | None:
    if isinstance(term.function, TimesSolution):
        return frozenset([Monomial(1)])
    return polynomial_of(term.function)
