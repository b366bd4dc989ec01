"""What a study measures its errors against."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch

from .._accuracy.norms import Final
from .._checks.losses import spoils
from .._core.complex_pairs import split
from .._core.errors import InputError
from .._core.functions import shaped
from .._core.types import Shape, Size
from .._noise.address import MOST_STEPS, odd_part
from .._noise.brownian import BrownianPath
from .._operators.linear_equation import keeps_variance
from .._runs.scheme_choice import needs_own_scheme, scheme_or_default
from .._runs.settings import Settings
from .._schemes.base import Stepper
from .._schemes.cdfm import CDFM
from .._schemes.dfmm import DFMM
from .._schemes.exponential_milstein import ExponentialMilstein
from .._schemes.strang import Strang
from . import levels


@dataclass(frozen=True)
class Reference:
    """A fine solution that stands in for the exact one. What is left out is chosen to suit.

    Args:
        scheme: the scheme that solves it.
        modes: its number of modes, N.
        noise_modes: its number of noise modes, K.
        steps: its number of steps, M.
    """

    scheme: Stepper | None = None
    modes: Size | None = None
    noise_modes: Size | None = None
    steps: int | None = None


def default_scheme(own: Settings, refines_time: bool) -> Stepper:
    """The scheme for a reference to levels like `own`."""
    diffusion = own.problem.diffusion
    # With the same steps, the same scheme leaves the time error out of the difference.
    if not refines_time or (diffusion.additive and diffusion.pointwise):
        return own.scheme
    if needs_own_scheme(own.problem) or own.problem._memory is not None:
        return own.scheme
    # The paper's schemes would lose the variance that these levels keep.
    if keeps_variance(own.scheme) and not diffusion.additive:
        return ExponentialMilstein(tamed=own.scheme.tamed)
    # One that takes further integrals is more accurate than those that do without.
    if own.scheme.needs_integrals:
        return own.scheme
    # A first-order drift would be further off than these levels, where the noise is small.
    if own.scheme.order_without_noise > 1:
        return Strang(tamed=own.scheme.tamed)
    return (DFMM if diffusion.pointwise else CDFM)(tamed=own.scheme.tamed)


def _largest(shapes: Iterable[Shape]) -> Shape:
    """The most modes on each axis."""
    return tuple(map(max, zip(*shapes, strict=True)))


def _fine_modes(runs: Sequence[Settings], name: str, is_varying: bool) -> Shape:
    """The reference's N or K, as `name` says. A computed basis has only so many modes."""
    largest = _largest(getattr(run, name) for run in runs)
    if not is_varying:
        return largest
    factor = 4 if len(largest) == 1 else 2
    possible = runs[0].problem.domain.limit_modes(tuple(factor * n for n in largest))
    return _largest([largest, possible])


def _fine_steps(runs: Sequence[Settings], varying: list[str], weak: bool) -> int:
    """The reference's M."""
    most = max(run.steps for run in runs)
    steps = most
    if varying == ["steps"]:
        steps *= 16
    elif "steps" in varying:
        # Reach a sixteenth of every level's time error, but never take fewer steps than a level.
        needed = 16 * max(run.steps ** min(levels.time_order(run, weak), 1) for run in runs)
        while steps < needed:
            steps *= 2
    if steps > MOST_STEPS:
        raise InputError(
            f"steps={most} needs a reference of {steps} steps, and at most {MOST_STEPS} are "
            "possible. Use fewer steps, or set the reference's own."
        )
    return steps


def fine_run(
    wanted: Reference, own: Settings, runs: Sequence[Settings], varying: list[str], weak: bool
) -> Settings:
    """The reference for `own`'s scheme, finer than all `runs` in each size that is `varying`."""

    def cut_off(name: str) -> Size:
        given = getattr(wanted, name)
        return _fine_modes(runs, name, name in varying) if given is None else given

    fine = Settings.check(
        own.problem,
        wanted.scheme or default_scheme(own, "steps" in varying),
        modes=cut_off("modes"),
        noise_modes=cut_off("noise_modes"),
        steps=_fine_steps(runs, varying, weak) if wanted.steps is None else wanted.steps,
        paths=own.paths,
    )
    sizes = {name: getattr(fine, name) for name in levels.SIZES}
    fine = dataclasses.replace(own, scheme=fine.scheme, save_every=fine.steps, **sizes)
    if wanted.scheme is None and "steps" in varying and spoils(fine):
        if needs_own_scheme(own.problem):
            return dataclasses.replace(fine, scheme=scheme_or_default(None, own.problem))
        return dataclasses.replace(fine, scheme=ExponentialMilstein(tamed=own.scheme.tamed))
    return fine


def require_shared_paths(runs: Sequence[Settings]) -> None:
    """Refuse step counts that do not differ by powers of two."""
    for run in runs:
        if odd_part(run.steps) != odd_part(runs[0].steps):
            raise InputError(
                f"steps={runs[0].steps} and steps={run.steps} cannot share Brownian paths. Use "
                "step counts that differ by powers of two, such as 100, 200 and 400."
            )


def exact_solution(runs: Sequence[Settings]) -> Final:
    """The exact coefficients at the final time, far past the finest level's modes."""
    run = runs[0]
    problem = run.problem
    assert problem.exact is not None
    largest = _largest(each.modes for each in runs)
    wanted = [max(4 * n, 256) if len(largest) == 1 else 2 * n for n in largest]
    modes = problem.domain.limit_modes(tuple(wanted))
    increments = BrownianPath(run.seed).increments(
        paths=run.paths,
        noise_modes=problem.finite_noise_modes() or _largest(each.noise_modes for each in runs),
        steps=odd_part(run.steps),
        t_final=problem.t_final,
        fields=problem.noise_fields,
        device=run.place.device,
    )
    numbers = torch.meshgrid([run.place.setup(range(1, n + 1)) for n in modes], indexing="ij")
    result = problem.exact(problem.t_final, increments.sum(1), *numbers)
    if problem.is_complex:
        whole = torch.as_tensor(result).to(torch.complex128)
        result = split(whole, -1 - len(modes), problem.fields // 2)
    shape = (len(run.paths), *run.coefficient_shape[: -len(modes)], *modes)
    return shaped("exact", result, shape, increments).detach().cpu()
