"""What a study measures its errors against."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from .. import theory
from .._accuracy.norms import Final
from .._core.complex_pairs import split
from .._core.errors import InputError, warn
from .._core.module import shaped
from .._core.types import Shape, Size
from .._noise.address import MOST_STEPS, odd_part
from .._noise.brownian import BrownianPath
from .._operators.diffusion import AdditiveDiffusion
from .._runs.settings import Settings
from .._schemes.base import Stepper
from .._schemes.cdfm import CDFM
from .._schemes.dfmm import DFMM
from .._schemes.strang import Strang
from . import levels

# The largest share of the finest level's error that the reference's own error may have.
_MOST_SHARE = 0.36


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
    diffusion = own.problem.diffusion
    # With the same steps, the same scheme leaves the time error out of the difference.
    if not refines_time or isinstance(diffusion, AdditiveDiffusion):
        return own.scheme
    # One that takes further integrals is more accurate than those that do without.
    if own.scheme.needs_integrals:
        return own.scheme
    # A first-order drift would be further off than these levels, where the noise is small.
    if own.scheme.order_without_noise > 1:
        return Strang(tamed=own.scheme.tamed)
    return (DFMM if diffusion.pointwise else CDFM)(tamed=own.scheme.tamed)


def _possible(run: Settings, modes: Sequence[int]) -> Shape:
    """A computed basis has only so many modes."""
    axes = zip(*(box.axes for box in run.problem.basis_box.by_field), strict=True)
    return tuple(
        int(min(n, *(axis.most_modes for axis in each)))
        for n, each in zip(modes, axes, strict=True)
    )


def _time_rate(run: Settings, weak: bool) -> float:
    """The mean of a functional has order 1 even where the paths have ½."""
    return max(run.scheme.order_on(run.problem), float(weak))


def fine_run(
    wanted: Reference, own: Settings, runs: Sequence[Settings], varying: list[str], weak: bool
) -> Settings:
    """The reference for `own`'s scheme, finer than all `runs` in each size that is `varying`."""
    factor = 4 if len(own.modes) == 1 else 2

    def finer(name: str) -> Size:
        largest = map(max, zip(*(getattr(run, name) for run in runs), strict=True))
        own_sizes = tuple(largest)
        more = _possible(own, [size * (factor if name in varying else 1) for size in own_sizes])
        return tuple(map(max, more, own_sizes))

    steps = max(run.steps for run in runs)
    if varying == ["steps"]:
        steps *= 16
    elif "steps" in varying:
        # Reach a sixteenth of every level's time error, but never take fewer steps than a level.
        needed = 16 * max(run.steps ** min(_time_rate(run, weak), 1) for run in runs)
        while steps < needed:
            steps *= 2
    if wanted.steps is None and steps > MOST_STEPS:
        raise InputError(
            f"steps={max(run.steps for run in runs)} needs a reference of {steps} steps, and at "
            f"most {MOST_STEPS} are possible. Use fewer steps, or set the reference's own."
        )
    fine = Settings.check(
        own.problem,
        wanted.scheme or default_scheme(own, "steps" in varying),
        finer("modes") if wanted.modes is None else wanted.modes,
        finer("noise_modes") if wanted.noise_modes is None else wanted.noise_modes,
        steps if wanted.steps is None else wanted.steps,
    )
    sizes = {name: getattr(fine, name) for name in levels.SIZES}
    return dataclasses.replace(own, scheme=fine.scheme, save_every=fine.steps, **sizes)


def require_shared_paths(runs: Sequence[Settings]) -> None:
    for run in runs:
        if odd_part(run.steps) != odd_part(runs[0].steps):
            raise InputError(
                f"steps={runs[0].steps} and steps={run.steps} cannot share Brownian paths. Use "
                "step counts that differ by powers of two, such as 100, 200 and 400."
            )


def too_coarse(reference: Settings, runs: Sequence[Settings], weak: bool = False) -> str | None:
    """Why the reference's own error, by the bound's rates, would show in the finest level's."""
    problem = reference.problem

    def term(run: Settings, name: str) -> float:
        rate = _time_rate(run, weak) if name == "steps" else 1.5
        if name != "steps" and problem.regularity is not None:
            rate = float(theory.rates(problem, run.scheme)[levels.SIZES.index(name)] or rate)
        return levels.extent(run, name) ** -rate

    for name in levels.SIZES:
        finest = min(runs, key=lambda run: term(run, name))
        share = term(reference, name) / term(finest, name)
        # A size that is held fixed may equal the reference's: its error then cancels.
        if share > (_MOST_SHARE if name in levels.refined(runs) else 1.0):
            return (
                f"The reference is too coarse for the finest level of {finest.scheme!r}: at "
                f"{name}={levels.extent(reference, name):.0f}, the bound's term in that size is "
                f"{share:.0%} of the level's. Raise the reference's {name}, or drop that level."
            )
    return None


def warn_if_coarse(pairs: Sequence[tuple[Settings, Sequence[Settings]]], weak: bool) -> bool:
    """Before any work, where the sizes alone show it. Returns whether it warned."""
    if reason := next(filter(None, (too_coarse(*pair, weak) for pair in pairs)), None):
        warn(reason)
    return reason is not None


def exact_solution(runs: Sequence[Settings]) -> Final:
    """The exact coefficients at the final time, far past the finest level's modes."""
    run, problem = runs[0], runs[0].problem
    modes, noise_modes = (
        tuple(map(max, zip(*(getattr(r, name) for r in runs), strict=True)))
        for name in levels.SIZES[:2]
    )
    modes = _possible(run, [max(4 * n, 256) if len(modes) == 1 else 2 * n for n in modes])
    increments = BrownianPath(run.seed).increments(
        paths=run.paths,
        noise_modes=problem.finite_noise_modes() or noise_modes,
        steps=odd_part(run.steps),
        t_final=problem.t_final,
        fields=problem.noise_fields,
        device=run.place.device,
    )
    numbers = torch.meshgrid([run.place.setup(range(1, n + 1)) for n in modes], indexing="ij")
    assert problem.exact is not None
    result = problem.exact(problem.t_final, increments.sum(1), *numbers)
    if problem.is_complex:
        whole = torch.as_tensor(result).to(torch.complex128)
        result = split(whole, -1 - len(modes), problem.fields // 2)
    shape = (len(run.paths), *run.coefficient_shape[: -len(modes)], *modes)
    return shaped("exact", result, shape, increments).detach().cpu()
