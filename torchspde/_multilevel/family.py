"""One equation, scheme and functional at every size, and what a path costs at each."""

import dataclasses
import math
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch

from .._accuracy.reruns import Undamped, within
from .._checks import oscillatory_modes
from .._core import validate
from .._core.errors import InputError, NonFiniteError
from .._ensembles import path_functional
from .._ensembles.path_functional import PathFunctional
from .._operators.spde import SPDE
from .._results.solution import Solution
from .._runs import footprint, timing
from .._runs.settings import Settings
from .._schemes.base import Stepper, check_scheme
from .._solver.integrator import Integrator
from .._solver.solve import as_solution, collect

Samples = Annotated[np.ndarray, "paths columns"]
# The functional; a number that tells two states apart; and 1 where the functional is flat.
VALUE, STATE, FLAT = range(3)
LEAST_PATHS, _MANY_PATHS = 32, 2**16
# A basis or a noise with no more modes than this is never cut.
_FEW_MODES = 64
_LEAST_MODES, _MOST_LEAST_MODES, _LEAST_STEPS = 2, 64, 4
_TRIAL_STEPS = {torch.float64: 2**20, torch.float32: 256}


class Rung(NamedTuple):
    """N on each axis, which K follows, and M. A size that is held fixed ignores its number."""

    modes: int
    steps: int
    # Whether `Undamped` stands in for the scheme.
    undamped: bool = False

    def scaled(self, size: str, factor: float) -> "Rung":
        changes: Any = {size: int(getattr(self, size) * factor)}
        return self._replace(**changes)

    def within(self, other: "Rung") -> bool:
        return self.modes <= other.modes and self.steps <= other.steps


class Family:
    """`refined` names the sizes that grow, and `coarsest` is the least that can be solved."""

    def __init__(
        self,
        problem: SPDE,
        scheme: Stepper,
        functional: Any,
        modes: Any = None,
        noise_modes: Any = None,
        steps: Any = None,
        saves: int = 1,
        label: str = "functional",
        **options: Any,
    ) -> None:
        self.functional, self._label = path_functional.check(label, functional), label
        self.saves = validate.count("saves", saves, most=2**20)
        least = self.saves << max(0, math.ceil(math.log2(_LEAST_STEPS / self.saves)))
        check_scheme(scheme, problem)
        self._axes = [axis for box in problem.basis_box.by_field for axis in box.axes]
        self.most_modes = problem.basis_box.most_modes
        if modes is None and self.most_modes <= _FEW_MODES:
            modes = int(self.most_modes)
        sizes = _LEAST_MODES if modes is None else modes, noise_modes
        self.base = base = Settings.check(
            problem, scheme, *sizes, least if steps is None else steps, _MANY_PATHS, **options
        )
        if base.steps % self.saves:
            raise InputError(f"saves={saves} does not divide steps={steps}. Choose one that does.")
        given = {"modes": modes, "noise_modes": noise_modes, "steps": steps}
        self.held = {name: getattr(base, name) for name, size in given.items() if size is not None}
        self.refined = [name for name in ("modes", "steps") if name not in self.held]
        self._seconds: dict[Rung, float] = {}
        self.coarsest = self._first_that_works(Rung(_LEAST_MODES, base.steps))

    def _first_that_works(self, rung: Rung) -> Rung:
        """A function may read a mode that the smallest runs do not have."""
        first_error = None
        while True:
            # Enough steps for the trial to stay finite, and for its advice not to be about them.
            factor = max(_TRIAL_STEPS[self.base.place.dtype] // rung.steps, 1)
            run = self.run(rung.scaled("steps", factor))
            try:
                footprint.require_memory(run, 1)
                PathFunctional(self._label, self.functional, run).rehearse()
                with torch.no_grad():
                    self._fuses = Integrator(run, is_trial=True).compiled
                return rung
            except InputError as error:
                first_error = first_error or error
                if "modes" in self.held or rung.modes ** len(run.modes) >= _MOST_LEAST_MODES:
                    raise first_error from first_error.__cause__
            rung = rung.scaled("modes", 2)

    def run(self, rung: Rung) -> Settings:
        base, finite = self.base, self.base.problem.finite_noise_modes()
        modes = self.held.get("modes", (rung.modes,) * len(base.modes))
        whole = finite and ("modes" in self.held or math.prod(finite) <= _FEW_MODES)
        noise_modes = finite if finite and whole else within(modes, finite)
        steps = self.held.get("steps", rung.steps)
        return dataclasses.replace(
            base,
            scheme=Undamped(tamed=base.scheme.tamed) if rung.undamped else base.scheme,
            modes=modes,
            noise_modes=self.held.get("noise_modes", noise_modes),
            steps=steps,
            save_every=steps // self.saves,
        )

    def shared_steps(self, finest: Rung) -> int:
        """The steps at which coupled runs draw their noise, or 0 if that changes nothing."""
        return finest.steps if self.base.scheme.needs_integrals else 0

    def seconds(self, rung: Rung) -> float:
        """For one path of many, by the model. It reads no clock, so decisions repeat."""
        if rung not in self._seconds:
            run = self.run(rung)
            model = timing.expected_seconds if self._fuses else timing.eager_seconds
            around = 5e-8 + 5e-9 * run.saves * footprint.narrow(run)
            self._seconds[rung] = model(run, 2**24) / 2**24 + around
        return self._seconds[rung]

    def setup_seconds(self, modes: int) -> float:
        """For computing a basis with this many modes."""
        return sum(axis.setup_seconds(modes) for axis in self._axes)

    def work(self, rung: Rung, paths: int) -> float:
        """For a pilot, whose few paths do not hide what each eager step costs to start."""
        eager = 0.0 if self._fuses else timing.eager_seconds(self.run(rung), paths)
        return max(paths * self.seconds(rung), eager)

    def rounding(self, rung: Rung, size: float) -> float:
        """How far rounding may move a functional of this size. Each step's may add up."""
        return torch.finfo(self.base.place.dtype).eps * (16 + rung.steps / 2) * size

    @torch.no_grad()
    def averaged_share(self, rung: Rung) -> float:
        """How far the scheme moves the mean square, by missing the drift on fast-turning modes."""
        return oscillatory_modes.lost_share(self.run(rung))

    @torch.no_grad()
    def solve(self, rung: Rung, seed: int, paths: range, shared: int, detailed: bool) -> Samples:
        """All are NaN if a path blew up. Only `detailed` samples have more than their value."""
        samples = np.full((len(paths), 3 if detailed else 1), np.nan)
        if not paths:
            return samples
        run = dataclasses.replace(
            self.run(rung), seed=seed, paths=paths, noise_steps=shared or None
        )
        footprint.require_memory(run, min(len(paths), footprint.batch(run)), copies=4)
        functional = PathFunctional(self._label, self.functional, run)
        # Many runs share each shape, so the engine is chosen as for many paths.
        workload = LEAST_PATHS if rung.undamped else _MANY_PATHS
        integrator = Integrator(run, workload=workload, advise=False)
        most = max(2**24 // (run.saves * footprint.narrow(run)), 1)
        for batch in integrator.batches(np.arange(len(paths))):
            for first in range(batch[0], batch[-1] + 1, most):
                rows = np.arange(first, min(first + most, batch[-1] + 1))
                try:
                    history = collect(integrator, rows)
                except NonFiniteError:
                    return np.full_like(samples, np.nan)
                part = dataclasses.replace(run, paths=paths[first : first + len(rows)])
                solution = as_solution(part, history, 0.0, integrator.compiled)
                samples[rows, VALUE] = values = functional(solution)
                if detailed:
                    samples[rows, STATE], nudged = _mark_and_nudge(solution)
                    samples[rows, FLAT] = functional(nudged) == values
        return samples


def _mark_and_nudge(solution: Solution) -> tuple[np.ndarray, Solution]:
    """A generic projection of each final state, and the solution moved a little in every mode."""
    y = solution.coefficients
    numbers = torch.arange(math.prod(y.shape[2:]), device=y.device)
    pattern = (1 + 0.5 * numbers.cos()).to(y.dtype)
    size = y.flatten(1).abs().amax(1).clamp(min=1e-6).reshape(-1, *[1] * (y.dim() - 1))
    nudged = y + 1e-3 * size * pattern.reshape(y.shape[2:]) / len(pattern) ** 0.5
    marks = (y[:, -1].flatten(1) @ pattern).abs().numpy(force=True)
    return marks, dataclasses.replace(solution, coefficients=nudged)
