"""task=simulate: paths, statistics and pictures."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch

from ..._accuracy.estimates import estimate_for_run
from ..._accuracy.kept_estimate import keep_estimate
from ..._core.errors import warn
from ..._display.clouds import rasterized
from ..._ensembles import extensions
from ..._ensembles.statistics import Statistics
from ..._ensembles.streaming import GROUP_PATHS, Simulation
from ..._formulas.conditions import condition
from ..._jobs.job import Job
from ..._operators.description import field_names
from ..._runs import footprint
from ..._runs.settings import Settings
from ..._storage.files import Arrays, replacing
from .. import console, outputs
from ..config import objects, times
from ..config.schema import Config, Count, Natural, Real, Section, one_of
from ..functionals import make_functionals

_GROUP_PATHS = GROUP_PATHS
_DEFAULT_SAVES = 64


class Options(Section):
    saves: Count
    save_at: list[Real] | Real | None = None
    burn_in: Real = 0.0
    start: str | None = None
    stop: str | None = None
    on_failure: Annotated[str, one_of("raise", "mask")] = "raise"
    earlier_ends: list[Real] = []  # noqa: RUF012
    keep_paths: Natural
    functionals: dict[str, Any]
    estimate_errors: bool = True


def _tell_of_frames(run: Settings, saves: int, dropped: int) -> None:
    steps = run.steps - dropped
    if saves == _DEFAULT_SAVES or steps % saves == 0:
        return
    last, even = steps % run.save_every, -(-steps // saves) * saves
    counted = f"the {steps} steps after the burn-in" if dropped else f"steps={steps}"
    text = (
        f"task.saves={saves} does not divide {counted}, so you get {run.saves} frames with "
        f"t = {run.time_at(dropped):g}, {run.save_every * run.h:.4g} apart"
        + f" but for the last, after {last * run.h:.4g}" * bool(last)
        + (f". {even} such steps give" if dropped else f". steps={even} gives")
        + f" {saves + 1} frames, evenly spaced."
    )
    # A trial with a few steps keeps them all, and loses nothing.
    (warn if saves < steps else console.say)(text)


def _draw(folder: Path, result: Statistics) -> None:
    from tensorboard.compat.proto.summary_pb2 import Summary

    from ..._display import pictures

    fields, kept = result.field_names, result.kept["values"]

    def by_field(movie: np.ndarray, form: str = "{}") -> Arrays:
        parts = movie.swapaxes(0, 1) if len(fields) > 1 else [movie]
        return {form.format(name): part for name, part in zip(fields, parts, strict=True)}

    (times, *grid), field = result.axes.values(), result.field
    # The first path that did not fail, if one was kept.
    whole = np.isfinite(kept).reshape(len(kept), -1).all(1)
    path = by_field(kept[whole.argmax()]) if whole.any() else by_field(field.mean, "mean of {}")
    summaries, statistics = result.functionals, by_field(field.mean, "mean of {}")
    statistics |= by_field(field.variance, "variance of {}")
    if result.cells is not None:
        if len(points := grid) > 2:
            return
        for movies in (path, statistics):
            grid, images = rasterized(points, result.cells, *movies.values())
            movies.update(zip(movies, images, strict=True))
    figures = {
        "space_time": pictures.space_time(times, grid, path),
        "snapshots": pictures.snapshots(times, grid, path),
    }
    if result.paths - result.left_out > 1:
        draw = pictures.space_time if len(grid) == 1 else pictures.snapshots
        figures["statistics"] = draw(times, grid, statistics)
    if summaries:
        figures["functionals"] = pictures.functionals(times, summaries)
    with outputs.board(folder) as writer:
        outputs.publish(folder, writer, figures)
        for step in range(len(times)):
            writer.add_scalar("field/mean", field.mean[step].mean(), step)
            writer.add_scalar("field/variance", field.variance[step].mean(), step)
            for name, summary in summaries.items():
                tag = "field (functional)" if name == "field" else name
                writer.add_scalar(f"{tag}/mean", summary.mean[step], step)
                writer.add_scalar(f"{tag}/margin", summary.mean_margin[step], step)
        for name, movie in path.items() if len(grid) > 1 else ():
            gif, (width, height) = pictures.animation(movie)
            with replacing(folder / "figures" / f"animation_{name}.gif") as partial:
                partial.write_bytes(gif)
            # `add_video` would need moviepy to make the same GIF.
            image = Summary.Image(
                width=width, height=height, colorspace=3, encoded_image_string=gif
            )
            value = Summary.Value(tag=f"animation_{name}", image=image)
            writer.file_writer.add_summary(Summary(value=[value]))


def _show(result: Statistics, end: float) -> None:
    final = [
        (name, *(console.number(part[-1], ".4g") for part in summary))
        for name, summary in result.functionals.items()
    ]
    typical = (console.number(part[-1].mean(), ".4g") for part in result.field)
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
    if result.failed is not None:
        console.say(
            f"{result.left_out} of {result.paths} paths ({result.left_out / result.paths:.1%}) "
            "turned non-finite."
            + " The statistics leave them out at all times."
            * bool(result.left_out)
        )
    if result.stop_times is None:
        return
    if (time := result.stop_time) is None:
        console.say(f"No path stopped by t = {end:g}.")
        return
    margin = f" ± {time.mean_margin:.2g} (95%)" * bool(np.isfinite(time.mean_margin))
    console.say(
        f"{100 * result.stopped:.4g}% of the paths stopped by t = {end:g}, at a mean time of "
        f"{time.mean:.4g}{margin}. Each keeps its last value in the statistics."
        + " That mean leaves out the paths that would stop later."
        * (result.stopped < 1)
    )


def _estimate(folder: Path, settings: Settings, result: Statistics) -> str:
    """The estimate is that of paths which all run from t = 0 to the end."""
    reasons = {
        "the run goes on from task.start": settings.start is not None,
        "paths stopped early": result.stopped > 0,
        "paths failed": result.left_out > 0,
    }
    if reason := next((text for text, holds in reasons.items() if holds), None):
        return (
            f"The discretisation error is not estimated, since {reason}. To judge it, compare "
            "with a run that has more steps and modes."
        )
    return keep_estimate(folder, lambda: estimate_for_run(settings)).report


def _settings(config: Config, options: Options, job: Job) -> Settings:
    problem = objects.make_problem(config.problem)
    scheme = objects.chosen_scheme(config.scheme, problem)
    start, paths = None, range(config.paths)
    if (source := options.start) is not None:
        config.task["start"] = str(Path(source).expanduser().absolute())
        start, paths = job.ranks.on_writer(lambda: times.origin(source, problem, config.paths))
    return Settings.check(
        problem,
        scheme,
        config.modes,
        config.noise_modes,
        config.steps,
        paths,
        **config.solver_options,
        dt=config.dt,
        save_at=options.save_at,
        start=start,
        stop=None if options.stop is None else condition(options.stop, problem, "task.stop"),
        on_failure=options.on_failure,
    )


@torch.no_grad()
def run(config: Config, options: Options, job: Job) -> None:
    settings, folder = _settings(config, options, job), Path(config.output_dir)
    config.steps, end = settings.steps, settings.problem.t_final
    found = job.ranks.on_writer(lambda: times.earlier_ends(config, settings, folder))
    given = options.earlier_ends
    ends = config.task["earlier_ends"] = found if found[: len(given)] == given else given
    first, *later = extensions.split(settings, ends)
    dropped = extensions.burnt_steps(first, options.burn_in, "task.burn_in")
    every = max(-(-(first.steps - dropped) // options.saves), 1)
    first = extensions.framed(first, dropped, every if options.save_at is None else first.steps)
    footprint.require_memory(first, 1)
    fields = field_names(settings.problem)
    functionals = make_functionals(options.functionals, first)
    runs = [first, *(extensions.framed(leg, 0, every) for leg in later)]
    simulation = Simulation(runs, functionals, options.keep_paths, fields, _GROUP_PATHS)
    frames = simulation.saved_steps
    late = f" from t = {first.time_at(frames[0]):g}" * bool(first.time_at(frames[0]))
    outputs.show_run(settings, f"{config.paths} paths, {len(frames)} frames{late}")
    if options.save_at is None:
        _tell_of_frames(first, options.saves, dropped)
    if ends:
        console.say(
            f"Past t = {ends[0]:g}, an earlier end, the paths go on with fresh noise. They are not "
            f"those of a single run to t = {end:g}, though they have the same law."
        )
    if config.dry_run:
        outputs.show_dry_run((repr(leg.scheme), leg, simulation.group) for leg in runs)
        return
    with outputs.running(config, options, job, simulation.identity):
        with console.progress() as update:
            result = simulation.execute(job, update)
        if result is None:
            return
        _draw(folder := simulation.save(job, result), result)
        _show(result, end)
        _show_ended(result, end)
        if options.estimate_errors:
            console.say(_estimate(folder, settings, result))
