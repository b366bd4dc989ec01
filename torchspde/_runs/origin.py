"""The states from which a run goes on: the last frame of an earlier solution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._bases import series
from .._bases.bounds import Bounds
from .._bases.domain import Domain
from .._bases.enriched import has_tails
from .._bases.lattice import Lattice
from .._bases.projection import common_nodes, is_same_region, projection
from .._bases.recorded_lift import RecordedLift
from .._bases.space import Space
from .._core import validate
from .._core.errors import InputError
from .._core.module import Placement
from .._core.types import Coeffs, Shape
from .._noise.past import NoisePast
from .._operators.description import field_names
from .._operators.initial import Rows, Start
from .._operators.path_values import in_terms
from .._operators.spde import SPDE
from .._results.solution import Solution


def require_sequel(problem: SPDE, time: float, fields: Sequence[str]) -> None:
    """Refuse a problem that ends by `time`, or that lists these `fields` in another order."""
    names = field_names(problem)
    if any(old != new and old in names for old, new in zip(fields, names, strict=False)):
        raise InputError(
            f"start has the fields {', '.join(fields)}, and the problem has {', '.join(names)}. "
            "List them in the same order."
        )
    if problem.t_final - time <= 1e-12 * time:
        raise InputError(
            f"start ends at t = {time:g}, and the problem at t_final={problem.t_final:g}. "
            "t_final is the time to go on to, so make it later."
        )


def last_time(solution: Solution) -> float:
    """The time at which it ends. One in float32 stands for the shortest decimal that rounds so."""
    time = solution.times[-1].item()
    return float(str(np.float32(time))) if solution.times.dtype == torch.float32 else time


def _has_other_modes(last: Solution, domain: Domain) -> bool:
    """Whether `domain` has other modes than `last`, or would have once its tensors move."""
    learns = any(basis.learns for own in domain.by_field for basis in own.bases)
    return last._domain != domain or (learns and torch.is_grad_enabled())


@dataclass(frozen=True, eq=False)
class _Projected:
    """The part of the frame `last` that must be projected on the modes of `domain`.

    Coefficients are relative to the walls' data, so that is the old `lift` less the new one. If
    the modes change, it is the old series too.
    """

    last: Solution
    domain: Domain
    lift: RecordedLift | None
    has_series: bool

    @classmethod
    def of(cls, last: Solution, domain: Domain, stop_times: Tensor) -> "_Projected | None":
        """None if the coefficients serve as they are."""
        has_series = _has_other_modes(last, domain)
        if not (has_series or last._lift is not None or domain.has_conditions):
            return None
        fields = len(last.field_names)
        modes = domain.limit_modes(last._modes)
        lift = RecordedLift.of(domain, fields, modes, last.times, len(stop_times), stop_times)
        return cls(last, domain, lift, has_series)

    def coefficients(self, modes: Shape) -> Annotated[Tensor, "paths|1 [fields] *modes"]:
        """Its coefficients at these `modes`."""
        last = self.last
        states = last.coefficients[:, -1]
        place = Placement(states.dtype, states.device)
        # A solution without gradients is a fixed function, even if its modes had some.
        is_fixed = not states.requires_grad
        total = self._of_lifts(modes, place, is_fixed)
        if self.has_series:
            project = projection(last._domain, last._modes, self.domain, modes, place, is_fixed)
            total = total + project(states.flatten(1))
        return total.unflatten(-1, (*states.shape[1 : -len(modes)], *modes))

    def _of_lifts(self, modes: Shape, place: Placement, is_fixed: bool) -> Coeffs:
        last = self.last
        old = last._domain
        fields = len(last.field_names)
        space = Space(self.domain.without_conditions(), fields, modes, "galerkin", place)
        total = place(torch.zeros(1, space.size))
        if last._record is None and self.lift is None:
            return total
        if old != self.domain:
            counts = enumerate(map(max, modes, last._modes))
            space = space.on_grids({a: common_nodes(old, self.domain, a, n) for a, n in counts})
        if last._record is not None:
            values = last._record.values(old, space.axis_points)[:, 0]
            total = total + space.project(
                values.detach() if is_fixed and self.has_series else values
            )
        if self.lift is not None:
            total = total - space.project(self.lift.values(self.domain, space.axis_points)[:, 0])
        return total


@dataclass(frozen=True, eq=False)
class _AtPoints(_Projected):
    """The frame `last` at the points of a lattice, for a problem with these `bounds`."""

    bounds: Bounds
    stop_times: Tensor

    def coefficients(self, modes: Shape) -> Annotated[Tensor, "paths [fields] *modes"]:
        last = self.last
        lattice = Lattice(self.domain, modes)
        # In full precision, since the run that goes on may have more digits than the last.
        place = Placement(torch.float64, last.coefficients.device)
        at_points = place(last._at(lattice.points)[:, 0])
        values = at_points.flatten(1)
        self.bounds.require_inside("start", values.to(last.coefficients), None, modes)
        values = self.bounds.clipped(values)
        fields = len(last.field_names)
        times = place(last.times)
        lift = RecordedLift.of(self.domain, fields, modes, times, len(values), self.stop_times)
        if lift is not None:
            values = values - lift.values(self.domain, lattice.points)[:, 0]
        return lattice.analysis(place)(values).reshape(at_points.shape)


@dataclass(frozen=True, eq=False)
class Origin:
    """The last frame of a solution. If it has one path, all of a run's paths start from that."""

    time: float
    coefficients: Annotated[Tensor, "paths [fields] *modes"]
    paths: range
    stop_times: Annotated[Tensor, "paths"]
    failed: Annotated[Tensor, "paths"]
    # The `coefficients` hold this as far as their modes go, and a run with more needs the rest.
    _projected: _Projected | None = None
    past: NoisePast | None = None

    @classmethod
    def of(cls, solution: object, problem: SPDE, paths: int | range | None = None) -> "Origin":
        """The end of a user's `start=`, as the beginning of a run of `problem` on `paths`."""
        if not isinstance(solution, Solution):
            raise InputError(
                f"start={solution!r:.60} is not valid: give a Solution. A simulation's `solution` "
                "has just the paths that it kept. For values at time 0, use initial=."
            )
        last = solution._split()._picked(times=slice(-1, None))
        own = last.paths or range(len(last.coefficients))
        if paths is not None and in_terms(problem):
            # The walls may differ by path, so each path that goes on needs a state of its own.
            continued = continued_paths(own, paths)
            last = last._picked(_rows_among(own, continued).tolist())
            own = continued
        _require_same_fields(last, problem)
        time = last_time(last)
        require_sequel(problem, time, last.field_names)

        states = last.coefficients[:, -1]
        stop_times = states.new_full(states.shape[:1], torch.inf)
        if last.stop_times is not None:
            stop_times = torch.where(last.stop_times <= last.times[-1], last.stop_times, stop_times)
        if problem.bounds is None:
            projected = _Projected.of(last, problem.domain, stop_times)
        else:
            projected = _AtPoints(last, problem.domain, None, True, problem.bounds, stop_times)
        if projected is not None:
            gain = projected.coefficients(projected.domain.limit_modes(last._modes))
            states = gain if projected.has_series else states + gain
        failed = ~states.flatten(1).isfinite().all(1)
        past = None if problem._memory is None else last._noise_past()
        return cls(time, states, own, stop_times, failed, projected, past)

    def without_states(self) -> "Origin":
        """Its time and its stops alone, which hold no large tensor and no graph."""
        return Origin(self.time, torch.empty(0), self.paths, self.stop_times.detach(), self.failed)

    def rows_for(self, paths: Sequence[int]) -> Rows:
        """The row from which each of these path numbers starts."""
        return _rows_among(self.paths, paths)

    def starting_states(self, paths: Sequence[int], modes: Shape, masks: bool) -> Start:
        """The function from positions among `paths` to their coefficients, at `modes`.

        A path that has failed goes on only in a run that `masks` failures.
        """
        own = self.rows_for(paths)
        failed = 0 if masks else int(self.failed[own].sum())
        if failed:
            raise InputError(
                f"{failed} paths of start have failed. Set on_failure='mask' to go on."
            )
        states = self._at(modes).flatten(1)
        return lambda rows: states[own[rows]]

    def _at(self, modes: Shape) -> Annotated[Tensor, "paths [fields] *modes"]:
        """The coefficients at other modes."""
        states = series.resize(self.coefficients, modes)
        own_modes = tuple(self.coefficients.shape[-len(modes) :])
        projected = self._projected
        if projected is None or modes == own_modes:
            return states
        # A wall's tail is another function for each number of modes.
        if projected.has_series or has_tails(projected.domain):
            return replace(projected, has_series=True).coefficients(modes)
        shared = tuple(map(min, modes, own_modes))
        if shared == modes:
            return states
        gain = projected.coefficients(modes)
        return states + (gain - series.resize(series.resize(gain, shared), modes))


def continued_paths(earlier: range, paths: int | range | None) -> range:
    """The paths that go on from `earlier`. A count means its first so many, if it has that many."""
    if paths is None:
        return earlier
    wanted = validate.path_range(paths)
    if isinstance(paths, range) or len(wanted) > len(earlier):
        return wanted
    return earlier[: len(wanted)]


def _rows_among(earlier: range, paths: Sequence[int]) -> Rows:
    if len(earlier) == 1:
        return np.zeros(len(paths), np.int64)
    if isinstance(paths, range):
        numbers = np.arange(paths.start, paths.stop, paths.step)
    else:
        numbers = np.array(paths)
    rows, rest = np.divmod(numbers - earlier.start, earlier.step)
    if rest.any() or rows.min() < 0 or rows.max() >= len(earlier):
        raise InputError(
            f"start holds the paths {earlier}, and not all of {paths}. Leave paths out, or "
            "start from a solution of one path."
        )
    return rows


def seed_of(start: object) -> int | None:
    """The seed that a user's `start=` was solved with, if it has one."""
    return start.seed if isinstance(start, Solution) else None


def _require_same_fields(last: Solution, problem: SPDE) -> None:
    if bool(last._is_split) != problem.is_complex:
        before, after = ("real", "complex") if problem.is_complex else ("complex", "real")
        raise InputError(
            f"start has {before} fields, and the problem has {after} ones. To go from "
            "one to the other, pass its values as initial=."
        )
    states = last.coefficients[:, -1]
    fields = states.shape[1] if states.dim() > last._domain.mode_axes + 1 else 1
    domain = problem.domain
    if fields != problem.fields or not is_same_region(last._domain, domain):
        raise InputError(
            f"start has {fields} field(s) on {last._domain.describe()}, and the problem has "
            f"{problem.fields} on {domain.describe()}. To move to another region or other fields, "
            "pass its values as initial=."
        )
