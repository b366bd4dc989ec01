"""Samples that are simulated when they are asked for."""

import copy
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Annotated, Literal

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from .._accuracy.error_estimate import ErrorEstimate, pooled
from .._accuracy.estimates import affordable_seconds, estimate_within
from .._core import validate
from .._core.errors import InputError, warn
from .._core.isolation import isolated
from .._core.stored import stored_as
from .._core.types import Auto, GridSize, History, Quadrature, Shape, Size
from .._jobs.reporting import reporting
from .._operators.initial import Rows
from .._operators.spde import SPDE
from .._runs import footprint
from .._runs.event_list import JumpEvents, listed_events
from .._runs.settings import Settings
from .._schemes.base import Stepper
from .._solver.integrator import Integrator
from .._solver.solve import as_solution, collect
from ._jumps import jump_values
from ._resolution import fewest_steps, solved_by, with_even_frames
from ._vary import Variation, check_range
from ._wiener import wiener_values

SPLITS = ("train", "valid", "test")
# Sample i of split s is path s·2²⁹ + i, so no two splits share noise.
_PATHS_PER_SPLIT = 2**29
_ESTIMATED_SETTINGS = 4
Batch = dict[str, Tensor]
Trajectories = Annotated[Tensor, "samples times [fields] *points"]
# Something that is known of each path of a run, on the stored times and points.
Quantity = Callable[[Settings], Trajectories]


@stored_as("SPDEDataset", "_run", "_make", "_points")
class SPDEDataset(Dataset[Batch]):
    """Paths of an equation as a PyTorch dataset. Sample i depends only on seed, split and i.

    With `kind="operator"` a sample has `initial` `([fields,] *points)`, and `noise` and `solution`
    `(times, [fields,] *points)`. `noise` is W itself: cumulative, and without the diffusion.
    With `kind="next_step"` it has `state`, the increment `noise`, `next` and `time`. Both have
    `parameters`, in the order of `vary`.

    If the equation has jumps, a sample also has `jumps`, shaped like its solution: the sum of their
    sizes so far, or within the step. A size that reads the solution is taken with each field at ½,
    so that it gives nothing of the solution away. `events` lists the events themselves.

    A complex field counts as its real and imaginary parts. The noise of `div(dW)` has the fields
    once for each axis. A mesh has one axis of points.

    Args:
        problem: an SPDE, or with `vary` a function that makes one from keyword parameters.
            Where it has values for each path, sample i takes row i of them.
        scheme: how to take a step. The default suits the equation, as in `ts.solve`.
        samples: the number of paths.
        modes, noise_modes, steps, dt: the sizes of the solve, as in `ts.solve`.
        saves: the number of stored steps. It must divide the steps after the burn-in.
        burn_in: the time of the first frame. What comes before is solved and dropped.
        points: the size of the stored grid, by default `modes`. It does not change the solve.
            A `Mesh` or an `Eigenbasis` has its own points. A sphere has so many latitudes, and
            twice as many longitudes.
        split: "train", "valid" or "test", which have no path in common.
        kind: what one item holds, as above.
        vary: for each parameter, the (low, high) of a uniform draw for every sample.
        precision: the dtype of the samples. `dtype` is that of the solve.
        seed, quadrature, grid, dtype, device, compile: as in `ts.solve`.
    """

    def __init__(
        self,
        problem: SPDE | Callable[..., SPDE],
        scheme: Stepper | None = None,
        *,
        samples: int,
        modes: Size,
        steps: int | None = None,
        dt: float | None = None,
        saves: int,
        burn_in: float = 0.0,
        noise_modes: Size | None = None,
        points: Size | None = None,
        split: Literal["train", "valid", "test"] = "train",
        kind: Literal["operator", "next_step"] = "operator",
        vary: Mapping[str, Sequence[float]] | None = None,
        seed: int = 0,
        quadrature: Quadrature = "galerkin",
        grid: GridSize | None = None,
        precision: torch.dtype | str = torch.float32,
        dtype: torch.dtype | str | None = None,
        device: torch.device | str | None = None,
        compile: Auto = "auto",
    ) -> None:
        self.samples = validate.count("samples", samples, most=_PATHS_PER_SPLIT)
        self.split = validate.choice("split", split, SPLITS)
        self.kind = validate.choice("kind", kind, ("operator", "next_step"))
        self.vary = {name: check_range(name, given) for name, given in (vary or {}).items()}
        self.precision = validate.dtype(precision)
        self._make = problem
        if isinstance(problem, SPDE) == bool(self.vary):
            raise InputError("Give an SPDE, or a function that makes one together with vary=.")
        first_path = SPLITS.index(split) * _PATHS_PER_SPLIT
        run = Settings.check(
            problem if isinstance(problem, SPDE) else self._variation.problem_at_middle(),
            scheme,
            modes=modes,
            noise_modes=noise_modes,
            steps=steps,
            dt=dt,
            paths=range(first_path, first_path + self.samples),
            seed=seed,
            quadrature=quadrature,
            grid=grid,
            dtype=dtype,
            device=device,
            compile=compile,
        )
        self.saves = validate.count("saves", saves)
        self._run = with_even_frames(run, self.saves, burn_in)
        footprint.require_memory(self._run, 1)
        self._shape = _grid_shape(run, points)
        # Whether the grid goes on to the walls.
        self._closed = False
        self._points = self._points_of(run)

    @property
    def scheme(self) -> str:
        """The scheme that solves the samples, such as "ExponentialMilstein()"."""
        return repr(self._run.scheme)

    @property
    def times(self) -> Annotated[Tensor, "times"]:
        """The stored times."""
        return torch.tensor(self._run.saved_times(), dtype=torch.float64)

    @property
    def grid(self) -> tuple[Annotated[Tensor, "points"], ...]:
        """The stored points along each axis. On a mesh, the coordinates of its points.

        A sphere has longitudes and latitudes, in radians. With `vary`, they are those at the
        middle of the ranges.
        """
        return tuple(torch.tensor(x) for along in self._points for x in np.atleast_2d(along))

    @property
    def fewest_steps(self) -> int:
        """The coarsest solve that shares this one's noise and has a step at every frame."""
        return fewest_steps(self._run)

    def __len__(self) -> int:
        return self.samples * self.saves if self.kind == "next_step" else self.samples

    def __getitem__(self, index: int) -> Batch:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[Batch]:
        """A `DataLoader` calls this, so that a batch is one solve."""
        batch = self.batch(indices)
        return [{name: part[row] for name, part in batch.items()} for row in range(len(indices))]

    def batch(self, indices: Sequence[int]) -> Batch:
        """Several samples, stacked.

        Args:
            indices: their numbers.
        """
        wanted = np.array([operator.index(index) for index in indices], dtype=np.int64)
        if not len(wanted) or wanted.min() < -len(self) or wanted.max() >= len(self):
            raise IndexError(f"Give indices below {len(self)}, not {list(indices)[:8]}.")
        wanted %= len(self)
        if self.kind == "operator":
            return self._simulate(wanted)
        rows, sample = np.unique(wanted // self.saves, return_inverse=True)
        step = wanted % self.saves
        whole = self._simulate(rows)
        forcing = {name: whole[name] for name in self._forcings}
        return {
            "state": whole["solution"][sample, step],
            **{name: f[sample, step + 1] - f[sample, step] for name, f in forcing.items()},
            "next": whole["solution"][sample, step + 1],
            "time": self.times.to(whole["solution"])[step],
            "parameters": whole["parameters"][sample],
        }

    def events(self, sample: int) -> JumpEvents:
        """The events of one sample's jumps, from the first stored time on.

        Args:
            sample: its number.
        """
        rows = np.array([validate.count("sample", sample, least=0, most=self.samples - 1)])
        run = self._variation.run_of(self._run, rows) if self.vary else self._run.subset(rows)
        return listed_events(run, run.saved_times()[0])

    @isolated
    def estimate_errors(self, samples: int | None = None) -> ErrorEstimate:
        """As `ts.estimate_errors`, with no warning, in seconds or a quarter of the samples' time.

        With `vary` it is the root mean square over four settings that span each parameter's range.

        Args:
            samples: how many paths to rerun, by default as many as are affordable.
        """
        run = self._run
        counts = None if samples is None else (validate.count("samples", samples, most=2**20),)
        if not self.vary:
            return estimate_within(run, affordable_seconds(run), counts)
        problems = self._variation.spanning_problems(_ESTIMATED_SETTINGS)
        seconds = affordable_seconds(run, self._samples_per_solve, least=6.0) / len(problems)
        runs = [dataclasses.replace(run, problem=problem) for problem in problems]
        return pooled([estimate_within(each, seconds, counts) for each in runs])

    def discretization_error(self, samples: int | None = None) -> float:
        """The relative L² error at the final time, from steps, modes and noise modes together.

        It is `estimate_errors(samples).relative`, and infinite if the equation has no limit.

        Args:
            samples: how many paths to rerun, by default as many as are affordable.
        """
        found = self.estimate_errors(samples)
        if math.isnan(found.steps + found.modes + found.noise_modes):
            warn(" ".join(found.doubts))
        return found.relative

    @property
    def _variation(self) -> Variation:
        return Variation(self._make, self.vary)

    @functools.cached_property
    def _most_per_solve(self) -> int:
        return self._variation.samples_per_solve(self._run) if self.vary else _PATHS_PER_SPLIT

    @property
    def _samples_per_solve(self) -> int:
        return min(self._most_per_solve, self.samples)

    @property
    def _sizes(self) -> Shape:
        """The number of stored points along each axis."""
        return tuple(along.shape[-1] for along in self._points)

    @property
    def _dtype_name(self) -> str:
        """The precision as NumPy names it."""
        return str(self.precision).removeprefix("torch.")

    @property
    def _noise_copies(self) -> int:
        """How many components each field's noise has."""
        return len(self._run.problem.noise_channels()) // self._run.problem.fields

    @property
    def _numbers_per_sample(self) -> int:
        """The size of a sample's noise, which its solution does not exceed."""
        fields = self._run.problem.fields * self._noise_copies
        return (self.saves + 1) * fields * math.prod(self._sizes)

    def _solved_by(self, scheme: Stepper | None, modes: Size, steps: int) -> "SPDEDataset":
        """The same samples by another solve."""
        other = copy.copy(self)
        other._run = solved_by(self._run, scheme, modes, steps)
        return other

    def _with_wall_points(self) -> "SPDEDataset":
        """The same samples, with the wall points that continue the grid."""
        other = copy.copy(self)
        other._closed = True
        other._points = other._points_of(self._run)
        return other

    def _first(self, count: int) -> "SPDEDataset":
        """The dataset of the first `count` samples."""
        other = copy.copy(self)
        other.samples = count
        other._run = self._run.subset(slice(count))
        return other

    def _points_of(self, run: Settings) -> list[np.ndarray]:
        return run.problem.domain.result_points(self._shape, self._closed)

    def _groups(self, size: int, stop: int | None = None) -> Iterator[Rows]:
        """The samples before `stop`, at most `size` at a time."""
        stop = self.samples if stop is None else stop
        return (np.arange(first, min(first + size, stop)) for first in range(0, stop, size))

    def _parameters(self, rows: Rows) -> Annotated[Tensor, "samples parameters"]:
        if not self.vary:
            return torch.zeros(len(rows), 0, dtype=torch.float64)
        return self._variation.drawn(self._run, rows)

    @torch.no_grad()
    @isolated
    def _evaluate(self, rows: Rows, *quantities: Quantity) -> list[Trajectories]:
        """Each of the `quantities` for these samples, in the dataset's precision."""
        footprint.require_memory(self._run, len(rows), copies=4)
        if not self.vary:
            run = self._run.subset(rows)
            return [quantity(run).to(self.precision) for quantity in quantities]
        groups = np.array_split(rows, math.ceil(len(rows) / self._most_per_solve))
        by_group = []
        # A single solve shows a bar of its own.
        with reporting("sampling", None if len(groups) > 1 else lambda *_: None) as update:
            for index, group in enumerate(groups):
                update(index / len(groups), "")
                run = self._variation.run_of(self._run, group)
                parts = [quantity(run)[: len(group)] for quantity in quantities]
                by_group.append([part.to(self.precision) for part in parts])
        return [torch.cat(parts) for parts in zip(*by_group, strict=True)]

    def _values(self, run: Settings, history: History) -> Trajectories:
        """The values on the stored grid of the run's paths with these coefficients."""
        return as_solution(run, history, 0.0, False)._at(self._points_of(run))

    def _solution(self, run: Settings) -> Trajectories:
        # The function that makes a varied problem may keep the columns where they cannot be cut.
        integrator = Integrator(run, whole=bool(self.vary) and len(run.paths) > 1)
        return self._values(run, collect(integrator, np.arange(len(run.paths))))

    def _noise(self, run: Settings) -> Trajectories:
        return wiener_values(run, self._points_of(run))

    def _jumps(self, run: Settings) -> Trajectories:
        return jump_values(run, self._points_of(run))

    @property
    def _forcings(self) -> dict[str, Quantity]:
        """What drives the solution, by its name in a sample."""
        if self._run.problem.listed_parts("jumps"):
            return {"noise": self._noise, "jumps": self._jumps}
        return {"noise": self._noise}

    def _simulate(self, rows: Rows) -> Batch:
        solution, *forcings = self._evaluate(rows, self._solution, *self._forcings.values())
        return {
            "initial": solution[:, 0],
            **dict(zip(self._forcings, forcings, strict=True)),
            "solution": solution,
            "parameters": self._parameters(rows).to(solution),
        }

    # The released name.
    @functools.cached_property
    def together(self) -> int:
        """How many samples with `vary` one solve takes.

        It is 1 unless the problem gives with columns of parameters what it gives with numbers.
        """
        return self._most_per_solve


def _grid_shape(run: Settings, points: Size | None) -> Shape:
    if points is None:
        return run.modes
    if run.problem.domain.has_own_points:
        raise InputError(
            f"points={points} cannot be used: a mesh or an Eigenbasis stores its samples at "
            "its own points. Leave points out."
        )
    if run.problem.domain.radius is not None and validate.is_list(points):
        raise InputError(f"points={points} does not fit a sphere: give the number of latitudes.")
    return validate.shape("points", points, len(run.modes))
