"""The cheapest sizes that meet a target error: propose from the curves, check, and repeat."""

import dataclasses
import math

import numpy as np

from .._core import validate
from .._core.errors import InputError
from .._core.types import Size
from .._noise.address import MOST_MODES, MOST_STEPS
from .._noise.integrals import further_normals
from .._operators.spde import SPDE
from .._runs import footprint
from .._runs.settings import Settings, step_evaluations
from .._schemes.base import Stepper
from .estimates import PARTING, Survey, thorough_seconds
from .reruns import extent, path_counts

_SIZES = np.unique(np.geomspace(1, 2**16, 129).round().astype(int))
# Counts that can be halved many times, so that a check can run on the proposal's own noise.
_STEPS = np.unique([m << k for m in range(1, 16) for k in range(29)])
_ROUNDS = 7
_CROWD = 16
_MOST_SECONDS = 16.0
# How many doublings past the finest rerun a rate is trusted.
_MOST_REACH = 10


def step_cost(problem: SPDE, scheme: Stepper, modes: int, noise_modes: Size, steps: float) -> int:
    n, k = (
        math.prod(validate.shape("size", size, problem.basis_box.dimensions))
        for size in (modes, noise_modes)
    )
    n, k = problem.fields * n, problem.noise_fields * k
    further = further_normals(scheme.needs_integrals, k, problem.t_final / steps)
    return step_evaluations(problem, scheme, n, k).total + further


def survey_for_planning(run: Settings, crowd: int = 1) -> Survey:
    """With both errors measured, and more steps than `run` if that is what it takes.

    It takes up to `crowd` times the run's paths.
    """
    counts = path_counts(run, most=crowd * len(run.paths), least=16 * math.isqrt(crowd))
    for steps in (run.steps, min(16 * run.steps, MOST_STEPS)):
        run = dataclasses.replace(run, steps=steps, save_every=steps)
        seconds = min(thorough_seconds(run, counts[-1]), _MOST_SECONDS)
        survey = Survey.of(run, seconds, counts, overrun=1.0)
        if survey.time is not None:
            break
    found = survey.estimate()
    if math.isnan(found.steps + found.modes + found.noise_modes):
        raise InputError(f"The sizes cannot be planned. {' '.join(found.doubts)}")
    return survey


def _scatter(survey: Survey) -> float:
    """The relative sampling error of the total."""
    assert survey.time is not None and survey.space is not None
    found = survey.estimate()
    share = (found.steps / found.total) ** 2 if 0 < found.total < math.inf else 0.5
    return share * survey.time.scatter + (1 - share) * survey.space.scatter


def _allowed(survey: Survey, target: float) -> float:
    """The largest estimate that still promises `target`, given its sampling error and reach."""
    return target / min((1.1 + 2.5 * _scatter(survey)) * 1.03**survey.reach, 1.8)


def _most_modes(problem: SPDE) -> float:
    box = problem.basis_box
    return min(*MOST_MODES[: box.dimensions], box.most_modes)


def _resized(run: Settings, modes: int, noise_modes: int, steps: int) -> Settings:
    axes, finite = len(run.modes), run.problem.finite_noise_modes()
    modes, noise_modes = (int(min(n, _most_modes(run.problem))) for n in (modes, noise_modes))
    sizes = (modes,) * axes, finite or (noise_modes,) * axes
    return dataclasses.replace(
        run, modes=sizes[0], noise_modes=sizes[1], steps=steps, save_every=steps
    )


def _proposal(survey: Survey, aim: float) -> Settings | None:
    """The cheapest sizes at which the survey's curves give `aim`."""
    run, time, space = survey.run, survey.time, survey.space
    assert time is not None and space is not None
    problem, finite = run.problem, run.problem.finite_noise_modes()

    def in_space(n: np.ndarray, k: np.ndarray) -> np.ndarray:
        heard = np.minimum(n, k) if problem.diffusion.pointwise else k
        return np.hypot(space.by_modes(n), space.by_noise(heard))

    sizes = _SIZES[: np.searchsorted(_SIZES, _most_modes(problem), side="right")]
    n, k = np.meshgrid(sizes, [max(finite)] if finite else sizes, indexing="ij")
    # The curves add up changes as if independent. Let them agree with what was measured.
    here = float(in_space(np.array(extent(run.modes)), np.array(max(run.noise_modes))))
    factor = min(max(space.both / here, 0.5), 4.0) if here else 1.0
    left = aim**2 - (factor * in_space(n, k)) ** 2 - time.rounding**2
    counts = _STEPS[np.searchsorted(_STEPS, time.stable) :]
    # The worst error from each count on, so that a lucky coarse level is not trusted.
    in_time = np.maximum.accumulate(time.curve(counts)[::-1])[::-1]
    index = np.searchsorted(-(in_time**2), -left)
    options = [
        (int(modes), int(noise_modes), int(counts[i]))
        for modes, noise_modes, i in zip(n.flat, k.flat, index.flat, strict=True)
        if i < len(counts)
    ]
    if not options:
        return None
    best = min(
        options, key=lambda o: o[2] * step_cost(problem, run.scheme, o[0], finite or o[1], o[2])
    )
    if survey.estimate().relative > 0.5:
        # Rates seen so far from the solution say little about sizes far past the reruns.
        most = 2 * max(space.finest)
        best = min(best[0], most), min(best[1], most), min(best[2], 8 * time.finest)
    return _resized(run, *best)


def _further(survey: Survey, aim: float) -> Settings | None:
    """Sizes from which to look again, where errors have not yet begun to fall."""
    run, time, space = survey.run, survey.time, survey.space
    assert time is not None and space is not None
    stuck_in_time = float(time.curve(MOST_STEPS)) > aim / 2
    stuck_in_space = float(space.by_modes.joined(space.by_noise)(_SIZES[-1])) > aim / 2
    if survey.reach > 0 or not ((stuck_in_time and not time.falls) or not space.falls):
        return None
    modes = 2 * max(space.finest) if stuck_in_space else run.modes[0]
    steps = 4 * time.finest if stuck_in_time else max(run.steps, time.steady)
    return _resized(run, modes, modes, steps)


def _refusal(survey: Survey, target: float, parts: bool) -> InputError:
    run, found = survey.run, survey.estimate()
    reason = " ".join(found.doubts) if not found.converges or survey.stalled else PARTING * parts
    if survey.time is not None and survey.time.rounding > 0.5 * target:
        reason = "Rounding alone is about that large: use float64."
    sizes = f"modes={run.modes[0]}, noise_modes={run.noise_modes[0]}, steps={run.steps}"
    last = f" At {sizes} the error is about {found.total:.2g}." * math.isfinite(found.total)
    advice = reason or "The sizes that it needs are too large to check: ask for a larger error."
    return InputError(f"error={target:g} is out of reach of {run.scheme!r} here.{last} {advice}")


def _meets(survey: Survey, goal: float) -> bool:
    unsure = survey.reach > _MOST_REACH or (survey.stalled and survey.reach > 0)
    return not unsure and survey.estimate().total <= _allowed(survey, goal)


def _next_run(surveys: list[Survey], goal: float) -> Settings | None:
    """None when there is nothing better to try."""
    last, passed = surveys[-1], [survey.run for survey in surveys if _meets(survey, goal)]
    run, allowed = last.run, _allowed(last, goal)
    if len(surveys) > 1 and _meets(last, goal) and last.estimate().total >= 0.8 * allowed:
        return None
    # Each near miss lowers the aim.
    aim = allowed * 0.9 * 0.93 ** max(len(surveys) - len(passed) - 2, 0)
    proposal = _proposal(last, aim) or _further(last, aim)
    if not passed and any(survey.run == proposal for survey in surveys):
        n, k = (math.ceil(1.2 * shape[0]) for shape in (run.modes, run.noise_modes))
        proposal = _resized(run, n, k, min(2 * run.steps, MOST_STEPS))
    if proposal is None or any(survey.run == proposal for survey in surveys):
        return None
    worthwhile = all(proposal.evaluations.total < 0.85 * r.evaluations.total for r in passed)
    return proposal if worthwhile else None


def cheapest_run(first: Survey, target: float) -> Survey:
    """The survey of the cheapest run that was found to meet `target`."""
    surveys, goal, crowd = [first], target, 1
    while (found := surveys[-1].estimate()).converges:
        if surveys[-1].parting < target and found.norm > target:
            # Where an error ε sends a share ε/‖X‖ of the paths another way, their mean square is
            # ε‖X‖, and a sample may hold none of them.
            goal = min(goal, target**2 / found.norm)
        if len(surveys) == _ROUNDS or (proposal := _next_run(surveys, goal)) is None:
            break
        # Gaussian errors scatter by at most 0.71/√paths. Heavy tails need more paths.
        time = surveys[-1].time
        if time is not None and _scatter(surveys[-1]) * math.sqrt(len(time.final)) > 1:
            crowd = _CROWD
        try:
            footprint.require_memory(proposal, 1)
            surveys.append(survey_for_planning(proposal, crowd))
        except InputError:
            break
    if not (passed := [survey for survey in surveys if _meets(survey, goal)]):
        raise _refusal(surveys[-1], target, goal < target)
    return min(passed, key=lambda survey: survey.run.evaluations.total)
