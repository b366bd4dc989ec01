"""task=simulate: paths, statistics and pictures."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._analysis.estimates import estimate_for_run
from ..._analysis.kept_estimate import keep_estimate
from ..._analysis.simulation import Simulation, Statistics
from ..._errors import warn
from ..._jobs.job import Job
from ..._solver import footprint
from ..._solver.settings import Settings
from ..._storage.files import Arrays, replacing
from .. import console, outputs
from ..config import objects
from ..config.schema import Config, Count, Natural, Section
from ..functionals import make_functionals

_GROUP_PATHS = 4096
_DEFAULT_SAVES = 64


class Options(Section):
    saves: Count
    keep_paths: Natural
    functionals: dict[str, Any]
    estimate_errors: bool = True


def _tell_of_frames(run: Settings, saves: int) -> None:
    if saves == _DEFAULT_SAVES or run.steps % saves == 0:
        return
    last = run.steps % run.save_every
    text = (
        f"task.saves={saves} does not divide steps={run.steps}, so you get {run.saves} frames with "
        f"t = 0, {run.save_every * run.h:.4g} apart"
        + f" but for the last, after {last * run.h:.4g}" * bool(last)
        + f". steps={-(-run.steps // saves) * saves} gives {saves + 1} frames, evenly spaced."
    )
    # A trial with a few steps keeps them all, and loses nothing.
    (warn if saves < run.steps else console.say)(text)


def _draw(folder: Path, result: Statistics, fields: list[str]) -> None:
    from tensorboard.compat.proto.summary_pb2 import Summary

    from .. import pictures

    def by_field(movie: np.ndarray, form: str = "{}") -> Arrays:
        parts = movie.swapaxes(0, 1) if len(fields) > 1 else [movie]
        return {form.format(name): part for name, part in zip(fields, parts, strict=True)}

    (times, *grid), field = result.axes.values(), result.field
    path, summaries = by_field(result.kept["values"][0]), result.functionals
    figures = {
        "space_time": pictures.space_time(times, grid, path),
        "snapshots": pictures.snapshots(times, grid, path),
    }
    if result.paths > 1:
        statistics = by_field(field.mean, "mean of {}") | by_field(field.variance, "variance of {}")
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


def _show(result: Statistics) -> None:
    final = [
        (name, *(console.number(part[-1], ".4g") for part in summary))
        for name, summary in result.functionals.items()
    ]
    typical = (console.number(part[-1].mean(), ".4g") for part in result.field)
    columns = ["", "mean", "± 95%", "variance", "± 95%"]
    title = f"At the final time, over {result.paths} paths"
    console.table(title, columns, [*final, ("a typical grid point", *typical)])
    concerned: dict[str, list[str]] = {}
    for name, sentences in result.caveats.items():
        for sentence in sentences:
            concerned.setdefault(sentence, []).append(name.removeprefix("functional "))
    for sentence, names in concerned.items():
        everyone = len(names) == len(result.caveats)
        console.say(sentence if everyone else f"{', '.join(names)}: {sentence}")


@torch.no_grad()
def run(config: Config, options: Options, job: Job) -> None:
    problem = objects.make_problem(config.problem)
    scheme = objects.chosen_scheme(config.scheme, problem)
    sizes = (config.modes, config.noise_modes, config.steps, config.paths)
    settings = Settings.check(problem, scheme, *sizes, **config.solver_options)
    settings = dataclasses.replace(settings, save_every=-(-settings.steps // options.saves))
    footprint.require_memory(settings, 1)
    fields = objects.field_names(config.problem, problem)
    functionals = make_functionals(options.functionals, config.problem, fields, settings)
    simulation = Simulation(settings, functionals, options.keep_paths, _GROUP_PATHS)
    outputs.show_run(settings, f"{config.paths} paths, {settings.saves} frames")
    _tell_of_frames(settings, options.saves)
    if config.dry_run:
        outputs.show_dry_run([(repr(scheme), settings, simulation.group)])
        return
    with outputs.running(config, options, job, simulation.identity) as folder:
        with console.progress() as update:
            result = simulation.execute(job, update)
        if result is None:
            return
        simulation.save(folder, result, fields)
        _draw(folder, result, fields)
        _show(result)
        if options.estimate_errors:
            console.say(keep_estimate(folder, lambda: estimate_for_run(settings)).report)
