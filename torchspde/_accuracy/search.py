"""The cheapest sizes that meet a target error: propose from the curves, check, and repeat."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._core import validate
from .._core.errors import InputError
from .._core.types import Size
from .._noise.address import MOST_MODES, MOST_STEPS
from .._noise.integrals import extra_normals
from .._operators.spde import SPDE
from .._runs import footprint
from .._runs.settings import Settings
from .._runs.step_cost import step_evaluations
from .._schemes.base import Stepper
from .error_estimate import ErrorEstimate
from .error_model import PARTING, UNRESOLVED_SHARE, ErrorModel
from .estimates import thorough_seconds
from .mode_errors import ModeErrors
from .reruns import extent, path_counts
from .step_error import StepError

_MODE_COUNTS = np.unique(np.geomspace(1, 2**16, 129).round().astype(int))
# Counts that can be halved many times, so that a check can run on the proposal's own noise.
_STEP_COUNTS = np.unique([m << k for m in range(1, 16) for k in range(29)])
_MOST_CHECKS = 7
# How many times more paths are taken where the errors have heavy tails.
_HEAVY_TAIL_FACTOR = 16
_MOST_SECONDS = 16.0
# How many doublings past the finest rerun a rate is trusted.
_MOST_REACH = 10


def step_cost(problem: SPDE, scheme: Stepper, modes: int, noise_modes: Size, steps: float) -> int:
    """The evaluations in one of so many steps, with the normals of any integrals of the noise."""
    axes = problem.domain.mode_axes
    n = problem.fields * modes**axes
    k = problem.noise_fields * math.prod(validate.shape("noise_modes", noise_modes, axes))
    normals = extra_normals(scheme.needs_integrals, k, problem.t_final / steps)
    return step_evaluations(problem, scheme, n, k).total + normals


@dataclass(frozen=True)
class Measured:
    """The error model at some sizes, with all of its parts known, and its estimate there."""

    model: ErrorModel
    time: StepError
    space: ModeErrors
    estimate: ErrorEstimate

    @classmethod
    def at(cls, run: Settings, paths: int, path_factor: int = 1) -> "Measured":
        """From up to `path_factor` times `paths` paths, with more steps if it must."""
        counts = path_counts(run, most=path_factor * paths, least=16 * math.isqrt(path_factor))
        for steps in (run.steps, min(16 * run.steps, MOST_STEPS)):
            run = replace(run, steps=steps, save_every=steps)
            seconds = min(thorough_seconds(run, counts[-1]), _MOST_SECONDS)
            model = ErrorModel.measured(run, seconds, counts, overrun=1.0)
            if model.time is not None:
                break
        found = model.estimate()
        is_known = not math.isnan(found.steps + found.modes + found.noise_modes)
        if model.time is None or model.space is None or not is_known:
            raise InputError(f"The sizes cannot be planned. {' '.join(found.doubts)}")
        return cls(model, model.time, model.space, found)

    @property
    def run(self) -> Settings:
        return self.model.run

    @property
    def scatter(self) -> float:
        """The relative sampling error of the total."""
        total = self.estimate.total
        time_share = (self.estimate.steps / total) ** 2 if 0 < total < math.inf else 0.5
        return time_share * self.time.scatter + (1 - time_share) * self.space.scatter

    @property
    def has_heavy_tails(self) -> bool:
        """Gaussian errors scatter by at most 0.71/√paths."""
        return self.scatter * math.sqrt(len(self.time.final)) > 1

    def allowed(self, target: float) -> float:
        """The largest estimate that still promises `target`, given its sampling error and reach."""
        return target / min((1.1 + 2.5 * self.scatter) * 1.03**self.model.reach, 1.8)

    def meets(self, target: float) -> bool:
        reach = self.model.reach
        is_unsure = reach > _MOST_REACH or (bool(self.model.stalled) and reach > 0)
        return not is_unsure and self.estimate.total <= self.allowed(target)


def _most_modes(problem: SPDE) -> float:
    return min(*MOST_MODES[: problem.domain.mode_axes], problem.domain.most_modes)


def _resized(run: Settings, modes: int, noise_modes: int, steps: int) -> Settings:
    most = _most_modes(run.problem)
    axes = len(run.modes)
    return replace(
        run,
        modes=(int(min(modes, most)),) * axes,
        noise_modes=run.problem.finite_noise_modes() or (int(min(noise_modes, most)),) * axes,
        steps=steps,
        save_every=steps,
    )


def _space_errors(measured: Measured, n: np.ndarray, k: np.ndarray) -> np.ndarray:
    """The error that each N and K would leave."""
    run = measured.run
    space = measured.space

    def by_curves(n: np.ndarray, k: np.ndarray) -> np.ndarray:
        noise_kept = np.minimum(n, k) if run.problem.diffusion.pointwise else k
        return np.hypot(space.by_modes.at_each(n), space.by_noise.at_each(noise_kept))

    # The curves add up changes as if independent. Let them agree with what was measured.
    here = float(by_curves(np.array(extent(run.modes)), np.array(max(run.noise_modes))))
    factor = min(max(space.both / here, 0.5), 4.0) if here else 1.0
    return factor * by_curves(n, k)


def _proposal(measured: Measured, aim: float) -> Settings | None:
    """The cheapest sizes at which the curves give `aim`."""
    run = measured.run
    time = measured.time
    finite = run.problem.finite_noise_modes()
    mode_counts = _MODE_COUNTS[_most_modes(run.problem) >= _MODE_COUNTS]
    n, k = np.meshgrid(mode_counts, [max(finite)] if finite else mode_counts, indexing="ij")
    left_for_steps = aim**2 - _space_errors(measured, n, k) ** 2 - time.rounding**2
    step_counts = _STEP_COUNTS[time.fewest_stable <= _STEP_COUNTS]
    # The worst error from each count on, so that a lucky coarse rung is not trusted.
    step_errors = np.maximum.accumulate(time.curve.at_each(step_counts)[::-1])[::-1]
    first_enough = np.searchsorted(-(step_errors**2), -left_for_steps)
    possible = first_enough < len(step_counts)
    if not possible.any():
        return None
    # More modes or noise modes that save no steps only cost more.
    possible[1:] &= first_enough[1:] < first_enough[:-1]
    possible[:, 1:] &= first_enough[:, 1:] < first_enough[:, :-1]

    def cost(sizes: list[int]) -> int:
        modes, noise_modes, steps = sizes
        return steps * step_cost(run.problem, run.scheme, modes, finite or noise_modes, steps)

    choices = np.stack([n[possible], k[possible], step_counts[first_enough[possible]]], axis=1)
    modes, noise_modes, steps = min(choices.tolist(), key=cost)
    if measured.estimate.relative > UNRESOLVED_SHARE:
        # Rates seen so far from the solution say little about sizes far past the reruns.
        modes = min(modes, 2 * max(measured.space.finest))
        noise_modes = min(noise_modes, 2 * max(measured.space.finest))
        steps = min(steps, 8 * time.finest)
    return _resized(run, modes, noise_modes, steps)


def _next_lookout(measured: Measured, aim: float) -> Settings | None:
    """Sizes from which to look again, where errors have not yet begun to fall."""
    run = measured.run
    time = measured.time
    space = measured.space
    stuck_in_time = time.curve(MOST_STEPS) > aim / 2
    stuck_in_space = space.by_modes.joined(space.by_noise)(_MODE_COUNTS[-1]) > aim / 2
    may_yet_fall = (stuck_in_time and not time.falls) or not space.falls
    if measured.model.reach > 0 or not may_yet_fall:
        return None
    modes = 2 * max(space.finest) if stuck_in_space else run.modes[0]
    steps = 4 * time.finest if stuck_in_time else max(run.steps, time.fewest_accurate)
    return _resized(run, modes, modes, steps)


def _was_checked(run: Settings, checks: list[Measured]) -> bool:
    sizes = [(check.run.modes, check.run.noise_modes, check.run.steps) for check in checks]
    return (run.modes, run.noise_modes, run.steps) in sizes


def _next_run(checks: list[Measured], goal: float) -> Settings | None:
    """The sizes to check next, or None when there is nothing better to try."""
    last = checks[-1]
    passed = [check.run for check in checks if check.meets(goal)]
    if len(checks) > 1 and last.meets(goal) and last.estimate.total >= 0.8 * last.allowed(goal):
        return None
    # Each near miss lowers the aim.
    aim = last.allowed(goal) * 0.9 * 0.93 ** max(len(checks) - len(passed) - 2, 0)
    proposal = _proposal(last, aim) or _next_lookout(last, aim)
    if proposal is not None and not passed and _was_checked(proposal, checks):
        modes = math.ceil(1.2 * last.run.modes[0])
        noise_modes = math.ceil(1.2 * last.run.noise_modes[0])
        proposal = _resized(last.run, modes, noise_modes, min(2 * last.run.steps, MOST_STEPS))
    if proposal is None or _was_checked(proposal, checks):
        return None
    saves = all(proposal.evaluations.total < 0.85 * run.evaluations.total for run in passed)
    return proposal if saves else None


def _goal(measured: Measured, target: float) -> float:
    """The estimate to aim at, which is far below the target where rare paths go another way.

    If an error ε sends a share ε/‖X‖ of the paths another way, their mean square is ε‖X‖, and a
    sample may hold none of them.
    """
    norm = measured.estimate.norm
    return target**2 / norm if measured.model.parting < target < norm else target


def _refusal(last: Measured, target: float, paths_part: bool) -> InputError:
    run = last.run
    found = last.estimate
    if last.time.rounding > 0.5 * target:
        reason = "Rounding alone is about that large: use float64."
    elif not found.converges or last.model.stalled:
        reason = " ".join(found.doubts)
    elif last.model.loss_advice:
        reason = last.model.loss_advice
    elif paths_part:
        reason = PARTING
    else:
        reason = "The sizes that it needs are too large to check: ask for a larger error."
    sentences = [f"error={target:g} is out of reach of {run.scheme!r} here."]
    if math.isfinite(found.total):
        sizes = f"modes={run.modes[0]}, noise_modes={run.noise_modes[0]}, steps={run.steps}"
        sentences.append(f"At {sizes} the error is about {found.total:.2g}.")
    return InputError(" ".join([*sentences, reason]))


def cheapest_run(first: Settings, paths: int, target: float) -> Measured:
    """The cheapest run that was found to meet `target`, in a search that starts at `first`."""
    checks = [Measured.at(first, paths)]
    goal = target
    path_factor = 1
    while checks[-1].estimate.converges:
        goal = min(goal, _goal(checks[-1], target))
        proposal = _next_run(checks, goal) if len(checks) < _MOST_CHECKS else None
        if proposal is None:
            break
        if checks[-1].has_heavy_tails:
            path_factor = _HEAVY_TAIL_FACTOR
        try:
            footprint.require_memory(proposal, 1)
            checks.append(Measured.at(proposal, paths, path_factor))
        except InputError:
            break
    passed = [check for check in checks if check.meets(goal)]
    if not passed:
        raise _refusal(checks[-1], target, paths_part=goal < target)
    return min(passed, key=lambda check: check.run.evaluations.total)
