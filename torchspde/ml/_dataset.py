"""Samples that are simulated when they are asked for."""

import contextlib
import copy
import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from .._accuracy.estimates import ErrorEstimate, Survey, affordable_seconds, pooled
from .._accuracy.reruns import UNFIT
from .._bases import series
from .._core import validate
from .._core.errors import InputError, SPDEError, warn
from .._core.isolation import isolated, pass_on_interruption
from .._core.module import safe_sqrt
from .._core.per_path import PerPath
from .._core.progress import progress
from .._core.stored import stored_as
from .._core.types import Auto, Quadrature, Shape, Size
from .._noise.address import PARAMETERS, odd_part
from .._noise.stream import Stream, standard_normals
from .._operators.initial import Rows
from .._operators.spde import SPDE
from .._runs import footprint
from .._runs.clock import steps_at
from .._runs.settings import Settings
from .._schemes.base import Stepper
from .._solver.integrator import Integrator
from .._solver.solve import as_solution, collect
from ._grids import has_own_points, stored_points

SPLITS = ("train", "valid", "test")
# Sample i of split s is path s·2²⁹ + i, so no two splits share noise.
_PATHS_PER_SPLIT = 2**29
_SETTINGS = 4
_NUMBERS_TOGETHER = 2**20
Batch = dict[str, Tensor]
Field = Annotated[Tensor, "samples times [fields] *points"]


@stored_as("SPDEDataset", "_run", "_make", "_points")
class SPDEDataset(Dataset[Batch]):
    """Sample i depends only on the seed, the split and i.

    With `kind="operator"` a sample has `initial` `([fields,] *points)`, and `noise` and `solution`
    `(times, [fields,] *points)`. `noise` is W itself: cumulative, and without the diffusion.
    With `kind="next_step"` it has `state`, the increment `noise`, `next` and `time`. Both have
    `parameters`, in the order of `vary`.

    A complex field counts as its real and imaginary parts. The noise of `div(dW)` has the fields
    once for each axis. A mesh has one axis of points.

    Args:
        problem: an SPDE, or with `vary` a function that makes one from keyword parameters.
        scheme: how to take a step.
        samples: the number of paths.
        modes, noise_modes, steps, dt: the sizes of the solve, as in `ts.solve`.
        saves: the number of stored steps. It must divide the steps after the burn-in.
        burn_in: the time of the first frame. What comes before is solved and dropped.
        points: the size of the stored grid, by default `modes`. It does not change the solve.
            A `Mesh` or an `Eigenbasis` has its own points.
        split: "train", "valid" or "test", which have no path in common.
        kind: what one item holds, as above.
        vary: for each parameter, the (low, high) of a uniform draw for every sample.
        precision: the dtype of the samples. `dtype` is that of the solve.
        seed, quadrature, dtype, device, compile: as in `ts.solve`.
    """

    def __init__(
        self,
        problem: SPDE | Callable[..., SPDE],
        scheme: Stepper,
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
        precision: torch.dtype | str = torch.float32,
        dtype: torch.dtype | str | None = None,
        device: torch.device | str | None = None,
        compile: Auto = "auto",
    ) -> None:
        self.samples = validate.count("samples", samples, most=_PATHS_PER_SPLIT)
        self.split = validate.choice("split", split, SPLITS)
        self.kind = validate.choice("kind", kind, ("operator", "next_step"))
        self.vary = {name: _bounds(name, given) for name, given in (vary or {}).items()}
        self.precision, self._make = validate.dtype(precision), problem
        if isinstance(problem, SPDE) == bool(self.vary):
            raise InputError("Give an SPDE, or a function that makes one together with vary=.")
        first = SPLITS.index(split) * _PATHS_PER_SPLIT
        middle = torch.tensor([sum(pair) / 2 for pair in self.vary.values()], dtype=torch.float64)
        paths = range(first, first + self.samples)
        where = (modes, noise_modes, steps, paths, seed, quadrature, None, dtype, device, compile)
        run = Settings.check(self._problem(middle), scheme, *where, dt=dt)
        self.saves = validate.count("saves", saves)
        (dropped,) = steps_at("burn_in", [burn_in], 0.0, run.problem.t_final, run.steps)
        every, rest = divmod(run.steps - dropped, self.saves)
        if dropped and (rest or not every):
            raise InputError(
                f"burn_in={burn_in} leaves {run.steps - dropped} steps, which saves={saves} must "
                "divide. Change saves, or the steps."
            )
        if rest:
            nearest = max(1, round(run.steps / self.saves)) * self.saves
            raise InputError(
                f"steps={run.steps} is not a multiple of saves={saves}. Try steps={nearest}."
            )
        frames = tuple(range(dropped, run.steps + 1, every)) if dropped else None
        self._run = dataclasses.replace(run, save_every=every, save_steps=frames)
        footprint.require_memory(self._run, 1)
        if points is not None and has_own_points(run.problem.basis_box):
            raise InputError(
                f"points={points} cannot be used: a mesh or an Eigenbasis stores its samples at "
                "its own points. Leave points out."
            )
        shape = run.modes if points is None else validate.shape("points", points, len(run.modes))
        self._shape, self._closed = shape, False
        self._points = self._points_of(run)

    @property
    def times(self) -> Annotated[Tensor, "times"]:
        """The stored times."""
        return torch.tensor(self._run.saved_times(), dtype=torch.float64)

    @property
    def grid(self) -> tuple[Annotated[Tensor, "points"], ...]:
        """The stored points along each axis. On a mesh, the coordinates of its points.

        With `vary`, they are those at the middle of the ranges.
        """
        return tuple(torch.tensor(x) for along in self._points for x in np.atleast_2d(along))

    @property
    def _sizes(self) -> Shape:
        return tuple(along.shape[-1] for along in self._points)

    @property
    def _noise_copies(self) -> int:
        """How many components each field's noise has."""
        return len(self._run.problem.noise_channels()) // self._run.problem.fields

    def __len__(self) -> int:
        return self.samples * (self.saves if self.kind == "next_step" else 1)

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
        whole, step = self._simulate(rows), wanted % self.saves
        return {
            "state": whole["solution"][sample, step],
            "noise": whole["noise"][sample, step + 1] - whole["noise"][sample, step],
            "next": whole["solution"][sample, step + 1],
            "time": self.times.to(whole["solution"])[step],
            "parameters": whole["parameters"][sample],
        }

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
            return Survey.of(run, affordable_seconds(run), counts).estimate()
        seconds = affordable_seconds(run, min(self.together, self.samples), least=6.0) / _SETTINGS
        order = np.random.default_rng(0).permuted(
            np.indices((len(self.vary), _SETTINGS))[1], axis=1
        )
        low, high = torch.tensor(list(self.vary.values()), dtype=torch.float64).T
        settings = low + (high - low) * torch.as_tensor(order.T + 0.5) / _SETTINGS
        runs = (dataclasses.replace(run, problem=self._problem(p)) for p in settings)
        return pooled([Survey.of(each, seconds, counts).estimate() for each in runs])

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
    def fewest_steps(self) -> int:
        """The coarsest solve that shares this one's noise and has a step at every frame."""
        common = math.gcd(*self._run.saved_steps())
        return self._run.steps // (common // odd_part(common))

    def _at(self, scheme: Stepper, modes: Size, steps: int) -> "SPDEDataset":
        """The same samples by another solve."""
        other, run = copy.copy(self), self._run
        checked = Settings.check(run.problem, scheme, modes, run.noise_modes, steps)
        if steps % self.fewest_steps or odd_part(steps) != odd_part(run.steps):
            raise InputError(
                f"steps={steps} cannot share the dataset's noise: give {self.fewest_steps} times "
                "a power of two."
            )
        changes: Any = {"modes": checked.modes, "steps": steps}
        changes["save_every"] = run.save_every * steps // run.steps
        changes["save_steps"] = run.save_steps and tuple(
            n * steps // run.steps for n in run.save_steps
        )
        if run.quadrature == "collocation" and checked.size < run.size:
            # A coarser grid would alias the noise modes that it cannot resolve.
            changes["noise_modes"] = tuple(map(min, run.noise_modes, checked.modes))
        other._run = dataclasses.replace(run, scheme=scheme, **changes)
        return other

    def _to_the_walls(self) -> "SPDEDataset":
        """The same samples, with the wall points that continue the grid."""
        other = copy.copy(self)
        other._closed = True
        other._points = other._points_of(self._run)
        return other

    def _points_of(self, run: Settings) -> list[np.ndarray]:
        return stored_points(run.problem.basis_box, self._shape, self._closed)

    def _groups(self, size: int, stop: int | None = None) -> Iterator[Rows]:
        """The samples before `stop`, at most `size` at a time."""
        stop = self.samples if stop is None else stop
        return (np.arange(first, min(first + size, stop)) for first in range(0, stop, size))

    def _problem(self, parameters: Tensor) -> SPDE:
        if isinstance(self._make, SPDE):
            return self._make
        return self._make(**dict(zip(self.vary, parameters.unbind(), strict=True)))

    def _parameters(self, rows: Rows) -> Annotated[Tensor, "samples parameters"]:
        if not self.vary:
            return torch.zeros(len(rows), 0, dtype=torch.float64)
        run, cpu = self._run, torch.device("cpu")
        normals = standard_normals(
            run.seed, run.paths.start + rows, 1, (len(self.vary),), PARAMETERS, cpu
        )
        low, high = torch.tensor(list(self.vary.values()), dtype=torch.float64).T
        return low + (high - low) * torch.special.ndtr(normals)

    def _varied(self, rows: Rows) -> tuple[Settings, Rows]:
        """A run with these samples' parameters, as columns if there are several, and its rows."""
        run = self._run
        if len(rows) == 1:
            return dataclasses.replace(run, problem=self._problem(self._parameters(rows)[0])), rows
        # As many paths as axes or fields could be taken for those, and two cannot be traced.
        while len(rows) in (2, len(run.modes), run.problem.fields):
            rows = np.append(rows, rows[-1])
        columns = self._parameters(rows).T.reshape(-1, len(rows), *[1] * len(run.modes))
        own: Any = {"paths": range(len(rows)), "numbers": tuple(run.path_numbers(rows).tolist())}
        return dataclasses.replace(run, problem=self._problem(columns), **own), np.arange(len(rows))

    @functools.cached_property
    def together(self) -> int:
        """How many samples with `vary` one solve takes.

        It is 1 unless the problem gives with columns of parameters what it gives with numbers.
        """

        def first_steps(samples: Rows) -> Tensor:
            run, rows = self._varied(samples)
            run = dataclasses.replace(run, compile=False)
            integrator = Integrator(run, whole=len(rows) > 1)
            *_, (_, y) = integrator.march(rows, 0, integrator.initial(rows), min(2, run.steps))
            return y[: len(samples)]

        samples = np.arange(min(self.samples, 5))
        try:
            at_once = first_steps(samples)[[0, -1]]
        except (SPDEError, AttributeError, *UNFIT) as error:
            pass_on_interruption(error)
            return 1
        apart = torch.cat([first_steps(samples[:1]), first_steps(samples[-1:])])
        tolerance = 1e3 * torch.finfo(apart.dtype).eps * apart.abs().max().item()
        if not torch.allclose(at_once, apart, 0.0, tolerance):
            return 1
        return max(_NUMBERS_TOGETHER // footprint.width(self._run), 1)

    @torch.no_grad()
    @isolated
    def _each(self, rows: Rows, *computations: Callable[[Settings, Rows], Field]) -> list[Field]:
        footprint.require_memory(self._run, len(rows), copies=4)
        if not self.vary:
            return [compute(self._run, rows).to(self.precision) for compute in computations]
        parts, groups = [], np.array_split(rows, -(-len(rows) // self.together))
        with (
            progress("sampling")
            if len(groups) > 1
            else contextlib.nullcontext(lambda _: 0) as update
        ):
            for index, some in enumerate(groups):
                update(index / len(groups))
                run = self._varied(some)
                parts.append([f(*run)[: len(some)].to(self.precision) for f in computations])
        return [torch.cat(results) for results in zip(*parts, strict=True)]

    def _values(self, run: Settings, history: Annotated[Tensor, "samples times size"]) -> Field:
        return as_solution(run, history, 0.0, False)._at(self._points_of(run))

    def _solve(self, run: Settings, rows: Rows) -> Field:
        integrator = Integrator(run, workload=len(rows), whole=bool(run.numbers))
        return self._values(run, collect(integrator, rows))

    def _solutions(self, rows: Rows) -> Field:
        return self._each(rows, self._solve)[0]

    def _wiener(self, run: Settings, rows: Rows) -> Field:
        problem, device = run.problem, run.place.device
        address = dataclasses.replace(run.address, steps=self.fewest_steps)
        frames = [step * address.steps // run.steps for step in run.saved_steps()]
        stream = Stream(address, run.path_numbers(rows), device, run.compile)
        beta = torch.zeros(
            len(rows), self.saves + 1, run.noise_size, dtype=torch.float64, device=device
        )
        for save, interval in enumerate(itertools.pairwise(frames)):
            beta[:, save + 1] = beta[:, save] + stream.take(*interval).sum(0)
        by_channel = beta.unflatten(-1, (problem.noise_fields, -1))
        if (mixing := problem.mixing()) is not None:
            by_channel = mixing.to(beta) @ by_channel
        if problem.complex_noise is False:
            # The solver gives a real noise to both parts of a field, but it has no imaginary part.
            by_channel[:, :, 1::2] = 0
        box, points, channels = problem.basis_box, self._points_of(run), []
        for channel, process in enumerate(problem.noise_channels()):
            domain = box.of_field(channel)
            where = domain, run.noise_modes, run.place.setup, PerPath(len(run.paths))
            root = safe_sqrt(process.tabulated(*where)).reshape(-1, 1, *run.noise_modes)
            coefficients = by_channel[:, :, channel].unflatten(-1, run.noise_modes).mul_(root)
            channels.append(series.summed(process.own_box(domain), coefficients, points))
        return torch.stack(channels, dim=2) if len(channels) > 1 else channels[0]

    def _simulate(self, rows: Rows) -> Batch:
        solution, noise = self._each(rows, self._solve, self._wiener)
        return {
            "initial": solution[:, 0],
            "noise": noise,
            "solution": solution,
            "parameters": self._parameters(rows).to(solution),
        }

    def _sample_numbers(self) -> int:
        fields = self._run.problem.fields * self._noise_copies
        return (self.saves + 1) * fields * math.prod(self._sizes)


def _bounds(name: str, given: Any) -> tuple[float, float]:
    if not validate.is_list(given) or len(given) != 2 or not given[0] <= given[1]:
        raise InputError(f"vary: {name}={given!r} is not valid: give (low, high).")
    return validate.finite(name, given[0]), validate.finite(name, given[1])
