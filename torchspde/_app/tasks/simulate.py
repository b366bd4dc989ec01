"""task=simulate: paths, statistics and pictures."""

import math
from pathlib import Path
from typing import Annotated

import numpy as np
import torch

from ..._accuracy.estimates import estimate_for_run
from ..._accuracy.kept_estimate import KeptEstimate, keep_estimate
from ..._core.errors import warn
from ..._core.phrases import only_if
from ..._core.types import JsonDict
from ..._ensembles.frames import burn_in_steps, with_frames
from ..._ensembles.moments import Summary
from ..._ensembles.stages import split_into_stages
from ..._ensembles.statistics import Statistics, summary_texts
from ..._ensembles.streamed_moments import KINDS
from ..._ensembles.streaming import GROUP_PATHS, Simulation
from ..._formulas.conditions import condition
from ..._jobs.job import Job
from ..._operators.description import field_names
from ..._runs import footprint
from ..._runs.settings import Settings
from ..._studies.sweep import Headline
from .. import console, outputs
from ..config import objects, times
from ..config.schema import Config, Count, Natural, Real, Section, one_of
from ..functionals import make_functionals
from ..outcomes import PATH_ERROR, Outcome, logged, simulation_results
from ..simulation_figures import draw as _draw

_GROUP_PATHS = GROUP_PATHS
_DEFAULT_SAVES = 64
_Request = bool | int | str | list[int | str] | JsonDict | None


class Options(Section):
    """The keys of task=simulate. Their defaults are in conf/task/simulate.yaml."""

    saves: Count
    save_at: list[Real] | Real | None = None
    burn_in: Real = 0.0
    start: str | None = None
    stop: str | None = None
    on_failure: Annotated[str, one_of("raise", "mask")] = "raise"
    earlier_ends: list[Real] = []  # noqa: RUF012
    keep_paths: Natural
    functionals: JsonDict
    spectrum: _Request = None
    structure_factor: _Request = None
    spatial_correlation: _Request = None
    time_correlation: _Request = None
    estimate_errors: bool = True


def _tell_of_frames(run: Settings, saves: int, burn_in: int) -> None:
    """Say which frames there will be, if `saves` does not divide the steps after `burn_in`."""
    steps = run.steps - burn_in
    if saves == _DEFAULT_SAVES or steps % saves == 0:
        return
    even = math.ceil(steps / saves) * saves
    if burn_in:
        these_steps = f"the {steps} steps after the burn-in"
        better = f"{even} such steps give"
    else:
        these_steps = f"steps={steps}"
        better = f"steps={even} gives"
    last = steps % run.save_every
    but_for_last = only_if(last, f" but for the last, after {last * run.h:.4g}")
    text = (
        f"task.saves={saves} does not divide {these_steps}, so you get {run.saves} frames with "
        f"t = {run.time_at(burn_in):g}, {run.save_every * run.h:.4g} apart{but_for_last}. "
        f"{better} {saves + 1} frames, evenly spaced."
    )
    if saves < steps:
        warn(text)
    else:
        # A trial with a few steps keeps them all, and loses nothing.
        console.say(text)


def _last_figures(summary: Summary) -> list[str]:
    """The last frame's mean and variance with their margins, averaged over any points."""
    return summary_texts(*(part[-1].mean() for part in summary))


def _show(result: Statistics, end: float) -> None:
    """Print the last frame's statistics, and what to keep in mind about them."""
    final = [(name, *_last_figures(summary)) for name, summary in result.functionals.items()]
    typical = _last_figures(result.field)
    columns = ["", "mean", "± 95%", "variance", "± 95%"]
    when = "the final time" if result.times[-1] > end * (1 - 1e-9) else f"t = {result.times[-1]:g}"
    title = f"At {when}, over {result.paths - result.left_out} paths"
    console.table(title, columns, [*final, ("a typical grid point", *typical)])
    concerned: dict[str, list[str]] = {}
    for name, sentences in result.caveats.items():
        for sentence in sentences:
            concerned.setdefault(sentence, []).append(name.removeprefix("functional "))
    for sentence, names in concerned.items():
        everyone = len(names) == len(result.caveats)
        console.say(sentence if everyone else f"{', '.join(names)}: {sentence}")


def _show_ended(result: Statistics, end: float) -> None:
    """Print how many paths failed or stopped, if the run allowed either."""
    if result.failed is not None:
        share = result.left_out / result.paths
        remark = only_if(result.left_out, " The statistics leave them out at all times.")
        console.say(
            f"{result.left_out} of {result.paths} paths ({share:.1%}) turned non-finite.{remark}"
        )
    if result.stop_times is None:
        return
    time = result.stop_time
    if time is None:
        console.say(f"No path stopped by t = {end:g}.")
        return
    margin = only_if(np.isfinite(time.mean_margin), f" ± {time.mean_margin:.2g} (95%)")
    remark = only_if(result.stopped < 1, " That mean leaves out the paths that would stop later.")
    console.say(
        f"{100 * result.stopped:.4g}% of the paths stopped by t = {end:g}, at a mean time of "
        f"{time.mean:.4g}{margin}. Each keeps its last value in the statistics.{remark}"
    )


def _estimate(folder: Path, settings: Settings, result: Statistics) -> KeptEstimate:
    """The discretisation error, which needs paths that run from t = 0 to the end."""
    if settings.start is not None:
        reason = "the run goes on from task.start"
    elif result.stopped > 0:
        reason = "paths stopped early"
    elif result.left_out > 0:
        reason = "paths failed"
    else:
        return keep_estimate(folder, lambda: estimate_for_run(settings))
    return KeptEstimate(
        math.nan,
        f"The discretisation error is not estimated, since {reason}. To judge it, compare "
        "with a run that has more steps and modes.",
    )


def _settings(config: Config, options: Options, job: Job) -> Settings:
    problem = objects.make_problem(config.problem)
    scheme = objects.chosen_scheme(config.scheme, problem)
    start = None
    paths = range(config.paths)
    source = options.start
    if source is not None:
        config.task["start"] = str(Path(source).expanduser().absolute())
        start, paths = job.ranks.on_writer(lambda: times.origin(source, problem, config.paths))
    return Settings.check(
        problem,
        scheme,
        modes=config.modes,
        noise_modes=config.noise_modes,
        steps=config.steps,
        dt=config.dt,
        paths=paths,
        **config.solver_options,
        save_at=options.save_at,
        start=start,
        stop=None if options.stop is None else condition(options.stop, problem, "task.stop"),
        on_failure=options.on_failure,
    )


def _earlier_ends(config: Config, options: Options, settings: Settings, job: Job) -> list[float]:
    """The folder's earlier final times, unless the config gives others."""
    folder = Path(config.output_dir)
    found = job.ranks.on_writer(lambda: times.earlier_ends(config, settings, folder))
    given = options.earlier_ends
    return found if found[: len(given)] == given else given


@torch.no_grad()
def run(config: Config, options: Options, job: Job) -> list[Outcome]:
    settings = _settings(config, options, job)
    end = settings.problem.t_final
    config.steps = settings.steps
    ends = _earlier_ends(config, options, settings, job)
    config.task["earlier_ends"] = ends

    # A simulation that was taken to a later end has a stage for each end.
    first, *later = split_into_stages(settings, ends)
    burn_in = burn_in_steps(first, options.burn_in, "task.burn_in")
    every = max(math.ceil((first.steps - burn_in) / options.saves), 1)
    first = with_frames(first, burn_in, every if options.save_at is None else first.steps)
    footprint.require_memory(first, 1)
    fields = field_names(settings.problem)
    functionals = make_functionals(options.functionals, first)
    stages = [first, *(with_frames(stage, 0, every) for stage in later)]
    asked = {kind: getattr(options, kind) for kind in KINDS}
    simulation = Simulation(stages, functionals, options.keep_paths, fields, _GROUP_PATHS, asked)

    frames = simulation.saved_steps
    first_time = first.time_at(frames[0])
    late = only_if(first_time, f" from t = {first_time:g}")
    outputs.show_run(settings, f"{config.paths} paths, {len(frames)} frames{late}")
    if options.save_at is None:
        _tell_of_frames(first, options.saves, burn_in)
    if ends:
        console.say(
            f"Past t = {ends[0]:g}, an earlier end, the paths go on with fresh noise. They are not "
            f"those of a single run to t = {end:g}, though they have the same law."
        )
    if config.dry_run:
        outputs.show_dry_run((repr(stage.scheme), stage, simulation.group) for stage in stages)
        return []
    with outputs.running(config, options, job, simulation.identity):
        with console.progress() as update:
            result = simulation.execute(job, update)
        if result is None:
            return []
        folder = simulation.save(job, result)
        _draw(folder, result)
        _show(result, end)
        _show_ended(result, end)
        results = simulation_results(result)
        if options.estimate_errors:
            error, report = _estimate(folder, settings, result)
            console.say(report)
            results[PATH_ERROR] = Headline(error)
        return logged(folder, config, Outcome(settings.scheme, results))
