"""task=simulate: paths, statistics and pictures."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ... import _memory
from ..._analysis import moments
from ..._analysis.results import write_csv
from ..._analysis.study import OnProgress, describe
from ..._bases.series import collocation_points
from ..._jobs.job import Job
from ..._jobs.keys import Key, key_of
from ..._module import shaped
from ..._solver.settings import Settings
from ..._solver.solve import as_solution
from ..._storage.files import Arrays, load_arrays, replacing, save_arrays
from .. import console, outputs
from ..config import objects
from ..config.schema import Config, Count, Natural, Section
from ..functionals import Functional, make_functionals

# Paths are solved and summed in groups of at most this size, whatever the number of ranks.
_GROUP_BYTES, _GROUP_PATHS = 2**26, 4096


class Options(Section):
    saves: Count
    keep_paths: Natural
    functionals: dict[str, Any]


class _Tally:
    """The sums over the groups so far, and the paths that are kept."""

    def __init__(self, functionals: dict[str, Functional], keep: int) -> None:
        self.functionals, self.keep = functionals, keep
        self.paths, self.arrays = 0, Arrays()

    def add(self, run: Settings, history: np.ndarray) -> None:
        solution = as_solution(run, run.place(history), 0.0, False)
        values = solution.values().numpy(force=True)
        samples = {"field": values}
        for name, functional in self.functionals.items():
            result = functional(solution)
            result = shaped(f"The functional {name}", result, history.shape[:2], solution.times)
            samples[f"functional {name}"] = result.numpy(force=True)
        for name, batch in samples.items():
            self.arrays[name] = moments.accumulate(self.arrays.get(name), batch)
        # The first path is always kept for the pictures.
        if (wanted := max(self.keep, 1) - self.paths) > 0:
            kept = {"values": values, "coefficients": solution.coefficients.numpy(force=True)}
            for name, new in kept.items():
                self.arrays[name] = np.concatenate([self.arrays.get(name, new[:0]), new[:wanted]])
        self.paths += len(history)

    def summaries(self) -> dict[str, moments.Summary]:
        return {
            name: moments.summarise(self.arrays[f"functional {name}"], self.paths)
            for name in self.functionals
        }


def _group_size(run: Settings) -> int:
    most = min(max(_GROUP_BYTES // run.result_bytes(1), 1), _GROUP_PATHS)
    return -(-len(run.paths) // -(-len(run.paths) // most))


def _simulate(run: Settings, key: Key, tally: _Tally, job: Job, update: OnProgress) -> None:
    path, size = job.checkpoint("statistics"), _group_size(run)
    assert path is not None
    if stored := job.ranks.on_writer(lambda: load_arrays(path, key.text)):
        tally.paths, tally.arrays = stored[0]["paths"], stored[1]
    for first in range(tally.paths, len(run.paths), size):
        group = dataclasses.replace(run, paths=run.paths[first : first + size])
        name = f"paths-{first}"

        def report(done: float, first: int = first, count: int = len(group.paths)) -> None:
            update((first + done * count) / len(run.paths), describe(run))

        history = job.solve(group, name, Key(f"{key.text}-{first}", key.certain), report).history

        def fold(group: Settings = group, history: np.ndarray = history, name: str = name) -> None:
            tally.add(group, history)
            save_arrays(path, {"key": key.text, "paths": tally.paths}, tally.arrays)
            path.with_stem(name).unlink(missing_ok=True)

        job.ranks.on_writer(fold)


def _draw(
    folder: Path, axes: Arrays, fields: list[str], tally: _Tally, field: moments.Summary
) -> None:
    from tensorboard.compat.proto.summary_pb2 import Summary

    from .. import pictures

    def by_field(movie: np.ndarray, form: str = "{}") -> Arrays:
        parts = movie.swapaxes(0, 1) if len(fields) > 1 else [movie]
        return {form.format(name): part for name, part in zip(fields, parts, strict=True)}

    times, *grid = axes.values()
    path, summaries = by_field(tally.arrays["values"][0]), tally.summaries()
    figures = {
        "space_time": pictures.space_time(times, grid, path),
        "snapshots": pictures.snapshots(times, grid, path),
    }
    if tally.paths > 1:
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
                writer.add_scalar(f"{name}/mean", summary.mean[step], step)
                writer.add_scalar(f"{name}/margin", summary.mean_margin[step], step)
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


def _record(folder: Path, run: Settings, key: Key, fields: list[str], tally: _Tally) -> None:
    axes = {"t": np.array(run.saved_steps()) * run.h}
    axes |= dict(zip("xyz", collocation_points(run.problem._box, run.modes), strict=False))
    header = {"key": key.text, "paths": tally.paths, "fields": fields}
    field, summaries = moments.summarise(tally.arrays["field"], tally.paths), tally.summaries()
    save_arrays(folder / "statistics.npz", header, axes | field._asdict())
    if tally.keep:
        kept = {name: tally.arrays[name] for name in ("values", "coefficients")}
        save_arrays(folder / "paths.npz", header, axes | kept)
    if summaries:
        rows = [
            {"functional": name, "t": t} | {k: float(v[step]) for k, v in summary._asdict().items()}
            for name, summary in summaries.items()
            for step, t in enumerate(axes["t"].tolist())
        ]
        write_csv(folder / "functionals.csv", rows)
    _draw(folder, axes, fields, tally, field)
    console.say(f"{describe(run)}: {tally.paths} paths to t = {run.problem.t_final:g}")
    final = [
        (name, *(console.number(part[-1], ".4g") for part in s)) for name, s in summaries.items()
    ]
    final.append(("a typical grid point", *(console.number(p[-1].mean(), ".4g") for p in field)))
    console.table("At the final time", ["", "mean", "± 95%", "variance", "± 95%"], final)


@torch.no_grad()
def run(config: Config, options: Options, job: Job) -> None:
    problem = objects.make_problem(config.problem)
    scheme = objects.chosen_scheme(config.scheme, problem)
    sizes = (config.modes, config.noise_modes, config.steps, config.paths)
    settings = Settings.check(problem, scheme, *sizes, **config.solver_options)
    settings = dataclasses.replace(settings, save_every=-(-settings.steps // options.saves))
    held, keep = _group_size(settings), min(options.keep_paths, config.paths)
    settings.require_memory(held, copies=6)
    kept_bytes = settings.result_bytes(4 * keep + 6 * held + 12)
    _memory.require(kept_bytes, torch.device("cpu"), "task.keep_paths, task.saves or modes")
    fields = objects.field_names(config.problem, problem)
    tally = _Tally(make_functionals(options.functionals, config.problem, fields, settings), keep)
    if config.dry_run:
        outputs.show_dry_run([(repr(scheme), settings, held)])
        return
    key = key_of(settings)
    identity = {"task": "simulate", "paths": config.paths, "seed": config.seed}
    identity |= {"options": options.model_dump(), "equation or resolution": key.text}
    with outputs.running(config, job, lambda: identity) as folder:
        with console.progress() as update:
            _simulate(settings, key, tally, job, update)
        if job.ranks.is_writer:
            _record(folder, settings, key, fields, tally)
