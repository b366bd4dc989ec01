"""task=convergence: error against cost."""

import csv
import math
import re
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from ..._display.board import board
from ..._jobs.job import Job
from ..._jobs.reporting import describe
from ..._operators.spde import SPDE
from ..._runs.settings import Settings
from ..._schemes.base import Stepper
from ..._storage.tables import as_text, write_csv
from ..._studies.design import Design
from ..._studies.fitting import error_margin
from ..._studies.reference import Reference
from ..._studies.results import Measurement, Order, Study, weak_table
from ..._studies.sweep import Headline
from .. import console, outputs
from ..config import objects
from ..config.first_choice import takes_default
from ..config.schema import Config, Section, Sizes, one_of
from ..functionals import make_functional
from ..outcomes import Outcome, log_outcome
from .shared_options import TolerantOptions

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


class _ReferenceOptions(Section):
    """The keys under `task.reference`."""

    kind: Annotated[str, one_of("auto", "exact", "fine")] = "auto"
    scheme: object = None
    modes: Sizes = None
    noise_modes: Sizes = None
    steps: Sizes = None


class Options(TolerantOptions):
    """The keys of task=convergence. Their defaults are in conf/task/convergence.yaml."""

    task = "convergence"

    schemes: object
    norm: Annotated[str, one_of("H", "grid")]
    reference: object
    published: bool
    functional: object = None


def _reference(content: object) -> Reference | str:
    """The reference as `convergence_study` takes it: the name of a kind, or a scheme and sizes."""
    if isinstance(content, str):
        content = {"kind": content}
    given = _ReferenceOptions.read(content, "task.reference")
    sizes = given.model_dump(exclude={"kind", "scheme"})
    if given.kind == "exact" or not any([given.scheme, *sizes.values()]):
        return given.kind
    scheme = objects.make_scheme(given.scheme, "task.reference.scheme") if given.scheme else None
    return Reference(scheme, **sizes)


def _schemes(config: Config, options: Options, problem: SPDE) -> list[Stepper]:
    if config.scheme is not None:
        return [objects.make_scheme(config.scheme)]
    if not options.schemes and takes_default(problem):
        return [objects.chosen_scheme(None, problem)]
    names = options.schemes or [
        "dfmm" if problem.diffusion.pointwise else "cdfm",
        "exponential_euler",
    ]
    listed = names if isinstance(names, list) else [names]
    return [objects.make_scheme(name, "task.schemes") for name in listed]


def _published(config: Config, study: Study) -> list[float]:
    """The paper's error for each result, where its tables have that run."""
    name = str(config.problem.get("_target_")).removeprefix("torchspde.problems.")
    text = (resources.files("torchspde.problems") / "published.csv").read_text(encoding="utf-8")
    table = {
        (row["scheme"], int(row["modes"]), int(row["steps"])): float(row["error"])
        for row in csv.DictReader(text.splitlines())
        if row["problem"] == name
    }
    return [table.get((r.scheme, r.modes, r.steps), math.nan) for r in study.results]  # type: ignore[arg-type]


def _how_to_refine(run: Settings) -> str:
    """Advice for a study of one level. The lists end at that level where it is fine enough."""
    steps = run.steps
    modes = max(run.modes)
    least = steps // 4 if steps % 4 == 0 else steps
    in_time = ",".join(str(least * 2**i) for i in range(3))
    in_space = ",".join(str(max(modes // 4, 1) * 2**i) for i in range(3))
    return (
        "One level gives an error but no order. For an order, list the size to refine: "
        f"steps=[{in_time}] or modes=[{in_space}]."
    )


def _show(study: Study, published: list[float] | None) -> None:
    columns = ["scheme", "N", "K", "M", "error", "std", "cost", "seconds"]
    rows = [
        [
            r.label,
            *map(as_text, (r.modes, r.noise_modes, r.steps)),
            console.number(r.error),
            console.number(r.error_std, ".1e"),
            f"{r.cost:.1e}",
            f"{r.seconds:.1e}",
        ]
        for r in study.results
    ]
    if published is not None:
        columns += ["paper", "ours/paper"]
        for row, result, theirs in zip(rows, study.results, published, strict=True):
            row += [console.number(theirs, ".1e"), console.number(result.error / theirs, ".3f")]
    title = f"{study.norm}-norm errors against {study.reference}. Seconds are for {study.timing}."
    console.table(title, columns, rows)


def _show_orders(title: str, found: list[Order]) -> None:
    orders = [
        (
            o.label,
            o.against,
            *(console.number(x, ".3f") for x in (o.fitted, o.low, o.high, o.expected)),
        )
        for o in found
    ]
    console.table(title, ["scheme", "against", "fitted", "95% from", "to", "expected"], orders)


def _show_weak(study: Study, has_one_level: bool) -> None:
    title, rows, columns = weak_table(study)
    console.table(title, columns, rows)
    if has_one_level:
        return
    _show_orders("Weak orders", study.weak_orders)
    if not all(row.in_fit for row in study.weak_errors):
        console.say(
            "A weak order needs two errors of one sign that stand well clear of their intervals. "
            "More paths bring more levels into the fit."
        )


def _publish_figures(folder: Path, config: Config, study: Study) -> None:
    axes = {"cost", "seconds", study.orders[0].against}
    figures = {f"error_vs_{axis}": study.figure(axis) for axis in axes}
    for stale in (folder / "figures").glob("weak_error_vs_*.png"):
        stale.unlink()
    if study.weak_errors:
        for axis in axes - {"seconds"}:
            figures[f"weak_error_vs_{axis}"] = study.figure(axis, weak=True)
    with board(folder) as writer:
        outputs.publish(folder, writer, figures)
        writer.add_text("config", f"```\n{outputs.config_text(config)}```")


def _log_levels(writer: "SummaryWriter", results: list[Measurement]) -> None:
    for level, result in enumerate(results):
        for name in ("error", "error_std", "cost", "seconds"):
            writer.add_scalar(f"by_level/{name}", getattr(result, name), level)
        if result.error > 0:
            # TensorBoard's steps are whole numbers.
            step = round(100 * math.log10(result.cost))
            writer.add_scalar("log10_error/by_100_log10_cost", math.log10(result.error), step)


def _results(study: Study, label: str) -> dict[str, Headline]:
    """The main results of the scheme with this label: those of its last level, and its orders."""
    last = [row for row in study.results if row.label == label][-1]
    margin = error_margin(last.error_std, last.paths)
    results = {"error at last level": Headline.around(last.error, margin, 0)}
    for name, orders in {"order": study.orders, "weak order": study.weak_orders}.items():
        for order in orders:
            if order.label == label:
                results[name] = Headline(order.fitted, order.low, order.high)
    weak_errors = [row for row in study.weak_errors if row.label == label]
    if weak_errors:
        weak = weak_errors[-1]
        results["weak error at last level"] = Headline.around(weak.error, weak.margin)
    results["seconds at last level"] = Headline(last.seconds)
    return results


def _log_scheme(folder: Path, config: Config, study: Study, outcome: Outcome) -> None:
    """Write a TensorBoard run for one scheme, so that all schemes share each card."""
    label = repr(outcome.scheme)
    with board(folder, re.sub(r"\W+", "_", label).strip("_")) as writer:
        _log_levels(writer, [row for row in study.results if row.label == label])
        for level, weak in enumerate(row for row in study.weak_errors if row.label == label):
            for name in ("mean", "error", "margin"):
                writer.add_scalar(f"weak_by_level/{name}", getattr(weak, name), level)
        log_outcome(writer, config, outcome)


def run(config: Config, options: Options, job: Job) -> list[Outcome]:
    problem = objects.make_problem(config.problem)
    design = Design(
        problem,
        _schemes(config, options, problem),
        (config.modes, config.noise_modes, config.steps),
        _reference(options.reference),
        options.norm,  # type: ignore[arg-type]
        make_functional(options.functional),
        "task.functional",
        paths=config.paths,
        **config.solver_options,
    )
    first = design.levels[0]
    has_one_level = len(design.series[0]) == 1
    console.say(f"{problem}\n{config.paths} paths, {first.quadrature}")
    for runs in design.series:
        name = repr(runs[0].scheme)
        ends = dict.fromkeys(describe(run).removeprefix(name) for run in (runs[0], runs[-1]))
        console.say(name + " to".join(ends))
    console.say(f"{_how_to_refine(first)}\n" if has_one_level else "")
    if config.dry_run:
        names = [f"reference: {run.scheme!r}" for run in design.distinct.values()]
        names += [repr(run.scheme) for run in design.levels]
        outputs.show_dry_run(
            (n, run, config.paths) for n, run in zip(names, design.runs, strict=True)
        )
        return []
    with outputs.running(config, options, job, design.identity) as folder:
        with console.progress() as update:
            study = design.execute(job, update)
        if not job.ranks.is_writer:
            return []
        study.save(folder)
        published = _published(config, study) if options.published else None
        if published is not None:
            rows = [
                {"scheme": r.scheme, "modes": r.modes, "error": r.error, "published": theirs}
                for r, theirs in zip(study.results, published, strict=True)
            ]
            write_csv(folder / "published.csv", rows)
        _publish_figures(folder, config, study)
        schemes = [runs[0].scheme for runs in design.series]
        outcomes = [Outcome(scheme, _results(study, repr(scheme))) for scheme in schemes]
        for outcome in outcomes:
            _log_scheme(folder, config, study, outcome)
        _show(study, published)
        if not has_one_level:
            _show_orders("Orders", study.orders)
            if study.outside_theory:
                console.say(f"No order is expected. {study.outside_theory}")
        if study.weak_errors:
            _show_weak(study, has_one_level)
        return outcomes
