"""What a step of a scheme costs on a problem, in evaluations."""

from .._operators.spde import SPDE
from .._schemes.base import Stepper
from .._schemes.cost import Evaluations


def step_evaluations(problem: SPDE, scheme: Stepper, n: int, k: int) -> Evaluations:
    """The cost of one step with `n` modes and `k` noise modes, which may be symbols."""
    pointwise = problem.diffusion.pointwise
    counts = scheme.evaluations(n, k, pointwise)
    if not problem.listed_parts("drift"):
        counts = counts._replace(drift=0)
    if problem.calculus == "stratonovich" or problem._has_pathwise_products:
        extra = scheme.stratonovich_terms * (n if pointwise else n * k)
        counts = counts._replace(
            diffusion=counts.diffusion + extra, derivative=counts.derivative + extra
        )
    return counts
