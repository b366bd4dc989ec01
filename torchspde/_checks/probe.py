"""Trial steps before a run, which meet a user's mistakes before any work is done."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from .._core.errors import InputError
from .._core.functions import Misread
from .._core.isolation import pass_on_interruption
from .._core.per_path import HINT
from .._core.types import Scalar, Vector
from .._engines.recompute import GradientSources
from .._operators.discretization import Discretization
from .._operators.drift import Sum
from .._operators.pointwise import GridFunction
from .._operators.state import State
from .._runs.footprint import narrow, width
from .._runs.settings import Settings
from .._runs.stopping import Watched
from .._schemes.base import Stepper, trial_arguments

# Past this many numbers a path, several paths at once could exhaust the memory.
_WIDE, _FEW_MODES = 2**18, 6
# From here on, a small version of the run is tried first.
_LARGE = 2**13
_READS = {"__bool__", "__float__", "__int__", "__array__", "item", "numpy", "tolist", "allclose"}
_PER_PATH = f"The equation seems to hold one value for each path. {HINT}"
_MIXES = (
    "{} mixes paths: its result for one path changes with the others. The paths lie along the "
    "axis before the points, so reduce along x alone, as in u.mean(-1, keepdim=True), and write "
    "u, not u[0], for a single field."
)


@contextmanager
def _inconclusive_if_it_fails() -> Iterator[None]:
    """A function may refuse states or sizes that the run itself never meets."""
    try:
        yield
    except Misread:
        raise
    except (ValueError, RuntimeError, IndexError, AssertionError, ArithmeticError) as error:
        pass_on_interruption(error)


class _NoBranches(TorchFunctionMode):
    """A loop that waits for convergence might never end on NaN, so none may look at numbers."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if getattr(function, "__name__", "") in _READS:
            raise ArithmeticError
        return function(*args, **(kwargs or {}))


class Probe:
    """`start` is the initial state of one path."""

    def __init__(
        self, run: Settings, equation: Discretization, scheme: Stepper, start: Vector
    ) -> None:
        self.run, self.equation, self.scheme = run, equation, scheme
        self.start = start.detach().reshape(1, -1).nan_to_num(0.0, 0.0, 0.0)
        self.paths, self.sources = equation.space.paths, GradientSources()
        # A term such as t·mean(u) hides at t = 0.
        self.t = run.place(run.time_at(run.steps * 3 // 5))

    @property
    def together(self) -> bool:
        """Whether the equation holds values for each path, so that a step needs all of them."""
        return self.paths.found

    def step(self, t: Scalar, y: Vector) -> Vector:
        increments = y.new_full((1, len(y), self.run.noise_size), self.run.h**0.5 / 8)
        result = self.scheme.step(State(t, y), *trial_arguments(self.scheme, increments[0]))
        if not isinstance(result, torch.Tensor) or result.shape != y.shape:
            got = f"shape {tuple(result.shape)}" if hasattr(result, "shape") else repr(result)
            raise InputError(
                f"{self.run.scheme!r}.step returned {got}: return the next state, of shape "
                f"{tuple(y.shape)}."
            )
        return result

    def first_step(self, paths: int, differentiated: bool = False) -> Vector:
        y = self.start.repeat(paths, 1)
        if differentiated and not torch._C._are_functorch_transforms_active():
            y.requires_grad_()
        with self.sources if torch.is_grad_enabled() and not differentiated else nullcontext():
            return self.step(self.run.place(self.run.t_start), y)

    @torch.no_grad()
    def check_functions(self) -> None:
        space = self.equation.space
        modules = [*self.equation.F.modules(), self.equation.B]
        functions = [f for m in modules if isinstance(f := getattr(m, "f", None), GridFunction)]
        on_line = space.box.coordinates == 1 and any(function.reads_x for function in functions)
        if not on_line and (space.fields == 1 or not functions or width(self.run) > _WIDE):
            return
        u = space.values(self.start.expand(len(self.run.paths) if self.together else 1, -1)) + 0.3
        for function in functions:
            with _inconclusive_if_it_fails():
                if on_line:
                    function.check_coordinate(self.t, u)
                if space.fields > 1 and not self.together:
                    function.check_fields(self.t, u)

    @torch.no_grad()
    def check_stop(self, watched: Watched, whole: bool) -> None:
        if watched.stop is None:
            return
        try:
            watched.holds(self.t, self.start.repeat(3 + (width(self.run) < _LARGE) * 2, 1))
        except InputError as error:
            # It may hold a threshold for each path.
            if (
                not whole
                or len(self.run.paths) < 2
                or len(self.run.paths) * width(self.run) > 2**26
            ):
                raise
            try:
                watched.holds(self.t, self.start.repeat(len(self.run.paths), 1))
            except InputError:
                raise error from error.__cause__
            self.paths.found = True

    def needs_all_paths(self, whole: bool) -> bool:
        """Whether the functions work only on all paths at once. `whole` says if the run can."""
        run = self.run
        if self.together:
            if not whole:
                raise InputError(_PER_PATH)
            self.first_step(len(run.paths))
            self._require_independent(len(run.paths), len(run.paths))
            return True
        if width(run) > _LARGE:
            conclusive = self._check_small_version()
            with suppress(InputError) if len(run.paths) * width(run) <= 2**26 else nullcontext():
                self.first_step(1)
                if conclusive or width(run) > _WIDE:
                    return False
        paths, shapes = len(run.paths), (self.equation.space.box.coordinates, run.problem.fields)
        try:
            for rows in (2, 4):
                self.first_step(rows)
        except InputError as error:
            # With as many paths as axes or fields, a wrong shape would broadcast unnoticed.
            if (paths > 1 and paths in shapes) or paths * width(run) > 2**26:
                raise
            try:
                self.paths.found = True
                self.first_step(paths)
            except InputError:
                raise error from error.__cause__
            if not whole and paths > 1:
                raise InputError(f"{error} {_PER_PATH}") from None
            self._require_independent(paths, paths)
            return True
        self._require_independent(4, 2)
        return False

    def _check_small_version(self) -> bool:
        """False for functions that do not work at another size."""
        run = self.run
        modes, noise_modes = (
            tuple(min(n, _FEW_MODES) for n in shape) for shape in (run.modes, run.noise_modes)
        )
        small = dataclasses.replace(run, modes=modes, noise_modes=noise_modes)
        with _inconclusive_if_it_fails():
            equation = small.discretization()
            start = run.place(torch.zeros(small.size))
            probe = Probe(small, equation, run.scheme.bound_to(equation, run.h), start)
            probe.first_step(4)
            probe._require_independent(4, 2)
            return True
        return False

    def _parts(self, t: Scalar) -> Iterator[tuple[str, Callable[[Vector], Vector]]]:
        run, F, B = self.run, self.equation.F, self.scheme.B
        several = len(run.paths) > 1
        for term in (F.terms if isinstance(F, Sum) else [F]) if several else ():
            yield "The drift", lambda y, term=term: term(State(t, y))  # type: ignore[misc]
        # CDFM and Milstein stack B's columns like paths, even in a run of one.
        if several or width(run) > narrow(run):
            yield "The diffusion", lambda y: B(t, B.argument(State(t, y)))
        if several and t is self.t:
            yield f"{run.scheme!r}.step", lambda y: self.step(t, y)

    def _states(self, rows: int) -> Vector:
        """Two rows a little above the start, and others far to both sides of them."""
        space = self.equation.space
        numbers = torch.arange(space.size // space.fields).repeat(space.fields)
        row = torch.arange(rows, dtype=torch.float64)[:, None]
        sizes = torch.where(row < 2, 0.1 + 0.2 * row, (-1) ** row * row)
        pattern = torch.cos(numbers * (row + 1)) / (1 + 3 * numbers) ** 3
        scale = 1 + self.start.abs().max()
        return self.start + scale * space.encode(space.place(sizes * pattern))

    @torch.no_grad()
    def _require_independent(self, rows: int, other_rows: int) -> None:
        """The first two paths must come out the same beside different others."""
        if self.start.is_meta or rows == 1:
            return
        states = self._states(rows)
        pair = [1, 0] if other_rows < rows else [0]

        def beside(factor: float) -> Vector:
            return torch.cat([states[pair], factor * (states[len(pair) :] + states[0])])

        tolerance = max(1e-5, 1e4 * torch.finfo(states.dtype).eps)

        def differ(a: Vector, b: Vector) -> bool:
            size = a.nan_to_num(0.0, 0.0, 0.0).abs().max().item()
            return not torch.allclose(a, b, 0.0, tolerance * size + 1e-300, equal_nan=True)

        # Mixing may start late, or past a threshold. NaN shows even one that is multiplied by 0.
        usual = states[pair] if other_rows < rows else beside(2)
        end = self.run.place(self.run.time_at(self.run.steps - 1))
        for t, trials in ((self.t, [usual]), (end, [beside(30), beside(torch.nan)])):
            for name, part in self._parts(t):
                with _inconclusive_if_it_fails():
                    ours = part(states)
                    for others in trials:
                        with _NoBranches() if others.isnan().any() else nullcontext():
                            theirs = part(others)[: len(pair)]
                        # A random function differs from itself too.
                        if differ(ours[pair], theirs) and not differ(ours, part(states)):
                            raise Misread(_MIXES.format(name))
