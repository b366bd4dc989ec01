"""The running sums of a simulation, and the statistics that they give in the end.

The sums are arrays by name, as the checkpoint has them. "field" and each "functional NAME" are
`moments.Sums`. "values" and "coefficients" are the paths that are kept whole. Where paths can end
early, "stop_times" and "failed" have an entry for every path. `streamed_moments` adds its own.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from .._core.errors import NonFiniteError
from .._noise.past import NoisePast, record_ending_with
from .._results.solution import Solution
from .._runs.settings import Settings
from .._solver.results import names_of, record_of
from .._storage.files import Arrays
from . import moments
from .final_states import last_frame
from .functionals import FormulaFunctional, Functional, evaluate
from .stages import saved_steps
from .statistics import Statistics
from .streamed_moments import SUMS_PREFIX, StreamedMoments

_ENDINGS = ("stop_times", "failed")
_KEPT = ("values", "coefficients")
# The values of the frames that are summed at once should stay in the cache.
_BLOCK_NUMBERS = 2**17


class GroupShare(NamedTuple):
    """What one group of paths adds: rows to append and its own sums, by their names."""

    appended: Arrays
    sums: Arrays
    final_states: Arrays


def functionals_for(run: Settings, given: Mapping[str, Functional]) -> dict[str, Functional]:
    """The functionals, with each formula made anew to read the per-path values of `run`."""
    return {
        name: functional.for_run(run) if isinstance(functional, FormulaFunctional) else functional
        for name, functional in given.items()
    }


class _FieldShare(NamedTuple):
    """The values of a group's first paths, and the sums of the values of those that are alive."""

    kept: np.ndarray
    sums: moments.Sums


def _field_share(solution: Solution, keep: int, earlier: moments.Sums | None) -> _FieldShare:
    """That of this solution, whose sums can be added to the `earlier` ones."""
    paths, frames = solution.coefficients.shape[:2]
    failed = last_frame(solution)["failed"]
    count = max(_BLOCK_NUMBERS // solution.coefficients[:, 0].numel(), 1)
    blocks = solution._expansion.on_grid_in_blocks(count)
    for first, on_grid in zip(range(0, frames, count), blocks, strict=True):
        block = slice(first, first + count)
        values = on_grid.numpy(force=True)
        if first == 0:
            shape = (frames, *values.shape[2:])
            kept = np.empty((min(keep, paths), *shape), values.dtype)
            sums = np.empty((5, *shape))
        kept[:, block] = values[:keep]
        if not failed.all():
            shift = None if earlier is None else earlier[0, block]
            moments.power_sums(values[~failed] if failed.any() else values, shift, sums[:, block])
    return _FieldShare(kept, sums)


def measure(
    solution: Solution,
    run: Settings,
    functionals: Callable[[Settings], Mapping[str, Functional]],
    second_moments: StreamedMoments,
    keep: int,
    earlier: Arrays,
) -> GroupShare:
    """Evaluate the paths of `run`, and keep the first `keep` of them whole.

    `solution` ends with the last step, whether or not the run saves that. `functionals` gives
    those for a run of some of the paths. The group's sums can be added to the `earlier` ones.
    """
    final_states = last_frame(solution)
    solution = solution._picked(times=slice(run.saves))
    field = _field_share(solution, max(keep, 0), earlier.get("field"))
    appended = {}
    if keep > 0:
        appended["values"] = field.kept
        appended["coefficients"] = solution.coefficients[:keep].numpy(force=True).copy()
        past = solution._picked(slice(keep))._noise_past()
        appended |= {} if past is None else past.arrays()
    if run.watched:
        appended |= {name: final_states[name] for name in _ENDINGS}
    failed = final_states["failed"]
    if failed.all():
        return GroupShare(appended, {}, final_states)
    if failed.any():
        alive = np.flatnonzero(~failed)
        solution = solution._picked(alive.tolist())
        run = run.subset(alive)
    sums = {"field": field.sums} | second_moments.sums(solution, earlier)
    for name, functional in functionals(run).items():
        own = solution
        if not isinstance(functional, FormulaFunctional):
            # A function may work in place.
            own = dataclasses.replace(solution, coefficients=solution.coefficients.clone())
        samples = evaluate(name, functional, own).numpy(force=True)
        label = f"functional {name}"
        sums[label] = moments.sums_of(samples, earlier.get(label))
    return GroupShare(appended, sums, final_states)


def add(sums: Arrays, group: GroupShare) -> None:
    """Take a group into the sums."""
    for name, rows in group.appended.items():
        sums[name] = np.concatenate([sums[name], rows]) if name in sums else rows
    for name, more in group.sums.items():
        sums[name] = moments.added(sums.get(name), more)


def _through_all_stages(by_stage: Sequence[Arrays], name: str) -> np.ndarray:
    """Times are the second axis, and each stage starts with the end of the one before."""
    first, *later = (sums[name] for sums in by_stage)
    if not later:
        return first
    return np.concatenate([first, *(part[:, 1:] for part in later)], axis=1)


def _kept_solution(
    stages: Sequence[Settings],
    fields: tuple[str, ...],
    times: np.ndarray,
    coefficients: np.ndarray,
    endings: Arrays,
    past: NoisePast | None,
) -> Solution:
    """The first paths as a solution."""
    count = len(coefficients)
    run = stages[0].subset(slice(count))
    y = torch.from_numpy(coefficients)
    saved_times = torch.tensor(times).to(y)
    own_endings = {name: torch.from_numpy(part[:count]) for name, part in endings.items()}
    whole_run = dataclasses.replace(run, steps=sum(stage.steps for stage in stages))
    solution = Solution(
        saved_times,
        y,
        whole_run.evaluations,
        0.0,
        False,
        run.problem.domain.settled(),
        seed=run.seed,
        paths=run.paths,
        stop_times=own_endings.get("stop_times"),
        failed=own_endings.get("failed"),
        field_names=fields,
        _lift=record_of(run, saved_times, count, own_endings.get("stop_times")),
        _is_split=run.problem.is_complex or None,
        _scheme=repr(run.scheme),
        _bounds=run.problem.bounds,
        _noise_record=record_ending_with(past, len(times)),
        _names=names_of(run).at_present(),
    )
    return solution._joined()


def statistics_of(
    stages: Sequence[Settings],
    by_stage: Sequence[Arrays],
    functionals: Sequence[str],
    second_moments: StreamedMoments,
    fields: tuple[str, ...],
) -> Statistics:
    """The result of a simulation, from the finished sums of each of its stages."""
    run = stages[0]
    count = len(run.paths)
    if "field" not in by_stage[0]:
        raise NonFiniteError(
            f"All {count} paths turned non-finite, so none is left for the statistics. Use "
            "more steps or an earlier end. on_failure='raise' tells when the first one fails.",
            run.steps,
            count,
        )
    endings = {name: by_stage[-1][name] for name in _ENDINGS if name in by_stage[-1]}
    kept = {name: _through_all_stages(by_stage, name) for name in _KEPT}
    past = NoisePast.among(by_stage[-1])
    by_path = (*_ENDINGS, *_KEPT, *(() if past is None else past.arrays()))
    summed = [name for name in by_stage[0] if name not in by_path]
    summed = [name for name in summed if not name.startswith(SUMS_PREFIX)]
    sums = {name: _through_all_stages(by_stage, name) for name in summed}
    domain = run.problem.domain
    times = run.t_start + np.array(saved_steps(stages)) * run.h
    alive = count - int(np.sum(endings.get("failed", 0)))
    can_stop = run.stop is not None or np.isfinite(endings.get("stop_times", [])).any()
    points = domain.result_coordinates(run.modes)
    solution = _kept_solution(stages, fields, times, kept["coefficients"], endings, past)
    return Statistics(
        paths=count,
        axes={"t": times, **dict(zip(domain.coordinate_names, points, strict=True))},
        field=moments.summarise(sums["field"], alive),
        functionals={
            name: moments.summarise(sums[f"functional {name}"], alive) for name in functionals
        },
        caveats={name: moments.caveats(part, alive) for name, part in sums.items()},
        kept=kept,
        field_names=fields,
        stop_times=endings["stop_times"] if can_stop else None,
        failed=endings["failed"] if run.on_failure == "mask" else None,
        solution=solution,
        cells=domain.cells,
        correlations=second_moments.curves(solution, by_stage, alive) or None,
    )
