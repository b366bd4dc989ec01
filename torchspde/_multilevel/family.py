"""One equation, scheme and functional at every size, and what a path costs at each."""

import math
from dataclasses import replace
from typing import Annotated, Any, NamedTuple, cast

import numpy as np
import torch

from .._accuracy.reruns import MOST_ROWS, SAMPLED_MEDIA, within
from .._accuracy.shared_loss import averaged_share
from .._checks.role import solving
from .._core import validate
from .._core.errors import InputError, NonFiniteError
from .._core.types import Size
from .._ensembles import path_functional
from .._ensembles.path_functional import PathFunctional
from .._operators.noise_memory import least_order
from .._operators.path_values import media_of, row_count
from .._operators.spde import SPDE
from .._results.solution import Solution
from .._runs import footprint, timing
from .._runs.given_grid import refuse_grid
from .._runs.scheme_choice import needs_own_scheme, scheme_or_default
from .._runs.settings import Settings
from .._schemes.base import Stepper
from .._schemes.exponential_euler import ExponentialEuler
from .._solver.integrator import Integrator
from .._solver.solve import as_solution, collect

Samples = Annotated[np.ndarray, "paths columns"]
# The columns: the functional, a number that tells two states apart, and 1 where it is flat.
VALUE, STATE, FLAT = range(3)
LEAST_PATHS = 32
_MANY_PATHS = 2**16
# A basis or a noise with no more modes than this is never cut.
_FEW_MODES = 64
_LEAST_MODES = 2
_LEAST_STEPS = 4
# A problem that fails with this many modes in all does not fail for want of modes.
_ENOUGH_MODES = 64
_TRIAL_STEPS = {torch.float64: 2**20, torch.float32: 256}
# A functional is given at most this many numbers at once.
_GROUP_NUMBERS = 2**24


class Rung(NamedTuple):
    """N on each axis, which K follows, and M. A size that is held fixed ignores its number."""

    modes: int
    steps: int
    # Whether Euler's scheme with the exact variance stands in for the scheme.
    undamped: bool = False

    def scaled(self, name: str, factor: float) -> "Rung":
        """The rung with the size `name` multiplied by `factor`."""
        if name == "modes":
            return self._replace(modes=int(self.modes * factor))
        return self._replace(steps=int(self.steps * factor))

    def within(self, other: "Rung") -> bool:
        return self.modes <= other.modes and self.steps <= other.steps


class Family:
    """The runs that an expectation may take its samples from.

    Attributes:
        base: the settings that they share, with every row of any per-path values.
        held: the sizes that are held fixed, by name.
        refined: the names of those that grow.
        coarsest: the least rung that can be solved.
        least_paths: the fewest paths of any level, which are enough to meet each row.
    """

    def __init__(
        self,
        problem: SPDE,
        scheme: Stepper | None,
        functional: object,
        modes: Size | None = None,
        noise_modes: Size | None = None,
        steps: int | None = None,
        saves: int = 1,
        label: str = "functional",
        **options: object,
    ) -> None:
        """`label` names the functional in messages, and `options` are those of `solve`."""
        self.functional = path_functional.check(label, functional)
        self._label = label
        self.saves = validate.count("saves", saves, most=2**20)
        least_steps = self.saves << max(0, math.ceil(math.log2(_LEAST_STEPS / self.saves)))
        scheme = scheme_or_default(scheme, problem)
        if modes is None:
            refuse_grid(options.get("grid"), "Leave it out, or give modes")
        self.most_modes = problem.domain.most_modes
        if modes is None and self.most_modes <= _FEW_MODES:
            modes = int(self.most_modes)
        rows = row_count(problem)
        self.least_paths = max(LEAST_PATHS, min(rows, MOST_ROWS))
        many = SAMPLED_MEDIA if media_of(problem) else _MANY_PATHS
        self.base = Settings.check(
            problem,
            scheme,
            modes=_LEAST_MODES if modes is None else modes,
            noise_modes=noise_modes,
            steps=least_steps if steps is None else steps,
            paths=rows if rows > 1 else many,
            **cast(dict[str, Any], options),
        )
        if self.base.steps % self.saves:
            raise InputError(f"saves={saves} does not divide steps={steps}. Choose one that does.")
        given = {"modes": modes, "noise_modes": noise_modes, "steps": steps}
        self.held = {name: getattr(self.base, name) for name in given if given[name] is not None}
        self.refined = [name for name in ("modes", "steps") if name not in self.held]
        self._seconds: dict[Rung, float] = {}
        self.coarsest = self._first_that_works(Rung(_LEAST_MODES, self.base.steps))

    def _first_that_works(self, rung: Rung) -> Rung:
        """A function may read a mode that the smallest runs do not have."""
        first_error = None
        while True:
            # Enough steps for the trial to stay finite, and for its advice not to be about them.
            factor = max(_TRIAL_STEPS[self.base.place.dtype] // rung.steps, 1)
            run = self.run(rung.scaled("steps", factor))
            try:
                footprint.require_memory(run, 1)
                one_row = run.subset([0]) if run.has_rows else run
                PathFunctional(self._label, self.functional, one_row).rehearse()
                has_enough = len(run.paths) >= MOST_ROWS or run.has_media
                many = run if has_enough else run.with_paths(range(MOST_ROWS))
                # Unless the steps are held, the search itself finds what they lose.
                with torch.no_grad(), solving("own" if "steps" in self.held else "level"):
                    self._fuses = Integrator(many, check_domain=False).compiled
                return rung
            except InputError as error:
                first_error = first_error or error
                if "modes" in self.held or rung.modes ** len(run.modes) >= _ENOUGH_MODES:
                    raise first_error from first_error.__cause__
            rung = rung.scaled("modes", 2)

    def run(self, rung: Rung) -> Settings:
        """The settings at a rung."""
        base = self.base
        modes = self.held.get("modes", (rung.modes,) * len(base.modes))
        finite = base.problem.finite_noise_modes()
        noise_modes = within(modes, finite)
        if finite and ("modes" in self.held or math.prod(finite) <= _FEW_MODES):
            noise_modes = finite
        steps = self.held.get("steps", rung.steps)
        scheme = base.scheme
        if rung.undamped and not needs_own_scheme(base.problem):
            scheme = ExponentialEuler(scheme.tamed, exact_variance=True)
        return replace(
            base,
            scheme=scheme,
            modes=modes,
            noise_modes=self.held.get("noise_modes", noise_modes),
            steps=steps,
            save_every=steps // self.saves,
        )

    @property
    def slowest_step_ratio(self) -> float:
        """The share of a mean's bias that twice the steps may keep, or 0 if that is not known.

        Fractional noises that do not commute leave a bias of the order 4H − 1.
        """
        problem = self.base.problem
        if not problem._has_pathwise_products:
            return 0.0
        return 2 ** (1 - 2 * least_order(problem))

    def shared_steps(self, finest: Rung) -> int:
        """The steps at which coupled runs draw their noise, or 0 if that changes nothing."""
        return finest.steps if self.base.scheme.needs_integrals else 0

    def seconds(self, rung: Rung) -> float:
        """The time for one path of many, by the model. It reads no clock, so decisions repeat."""
        if rung not in self._seconds:
            run = self.run(rung)
            model = timing.expected_seconds if self._fuses else timing.eager_seconds
            around = 5e-8 + 5e-9 * run.saves * footprint.narrow(run)
            self._seconds[rung] = model(run, 2**24) / 2**24 + around
        return self._seconds[rung]

    def setup_seconds(self, modes: int) -> float:
        """The time to compute a basis with this many modes on each axis."""
        return self.base.problem.domain.setup_seconds((modes,) * len(self.base.modes))

    def work(self, rung: Rung, paths: int) -> float:
        """The time for a pilot, whose few paths do not hide what each eager step costs to start."""
        eager = 0.0 if self._fuses else timing.eager_seconds(self.run(rung), paths)
        return max(paths * self.seconds(rung), eager)

    def rounding(self, rung: Rung, size: float) -> float:
        """How far rounding may move a functional of this size. Each step's may add up."""
        return torch.finfo(self.base.place.dtype).eps * (16 + rung.steps / 2) * size

    def averaged_share(self, rung: Rung) -> float:
        """The share of the mean square that this rung loses, and finer ones with it."""
        return averaged_share(self.run(rung))

    def _rows(self, seed: int, paths: range) -> np.ndarray | None:
        """The row of per-path values for each path, if there are such values.

        The paths go round the rows in an order that the seed shuffles. So each path is as likely
        to have any row, which leaves a mean unbiased after any number of them, and none is missed.
        """
        if not self.base.has_rows:
            return None
        # A bit generator's raw stream is the same in every version of NumPy.
        shuffled = np.random.PCG64(seed).random_raw(len(self.base.paths)).argsort(kind="stable")
        return shuffled[np.asarray(paths) % len(shuffled)]

    @torch.no_grad()
    def solve(self, rung: Rung, seed: int, paths: range, shared: int, detailed: bool) -> Samples:
        """The samples of these paths, whose noise is drawn at `shared` steps unless that is 0.

        All are NaN if a path blew up. Only `detailed` samples have more than their value.
        """
        samples = np.full((len(paths), 3 if detailed else 1), np.nan)
        if not paths:
            return samples
        run = replace(self.run(rung), seed=seed, noise_steps=shared or None)
        run = run.with_paths(paths, self._rows(seed, paths))
        footprint.require_memory(run, min(len(paths), footprint.batch(run)), copies=4)
        # Many runs share each shape, so the engine is chosen as for many paths.
        workload = LEAST_PATHS if rung.undamped else _MANY_PATHS
        if run.step_has_rows:
            workload = len(paths)
        integrator = Integrator(run, workload=workload, advise=False)
        group = max(_GROUP_NUMBERS // (run.saves * footprint.narrow(run)), 1)
        functional = None
        for batch in integrator.batches(np.arange(len(paths))):
            for first in range(0, len(batch), group):
                rows = batch[first : first + group]
                try:
                    history = collect(integrator, rows)
                except NonFiniteError:
                    return np.full_like(samples, np.nan)
                part = run.subset(slice(rows[0], rows[-1] + 1))
                # A formula may read the per-path values too.
                if functional is None or run.has_rows:
                    functional = PathFunctional(self._label, self.functional, part)
                solution = as_solution(part, history, 0.0, integrator.compiled)
                samples[rows, VALUE] = functional(solution)
                if detailed:
                    samples[rows, STATE] = _generic_projection(solution)
                    samples[rows, FLAT] = functional(_nudged(solution)) == samples[rows, VALUE]
        return samples


def _pattern(solution: Solution) -> Annotated[torch.Tensor, "modes"]:
    """A weight for each mode, with no symmetry that an equation could share."""
    y = solution.coefficients
    numbers = torch.arange(math.prod(y.shape[2:]), device=y.device)
    return (1 + 0.5 * numbers.cos()).to(y.dtype)


def _generic_projection(solution: Solution) -> Annotated[np.ndarray, "paths"]:
    """A number that tells two final states apart."""
    return (solution.coefficients[:, -1].flatten(1) @ _pattern(solution)).abs().numpy(force=True)


def _nudged(solution: Solution) -> Solution:
    """The solution, moved a little in every mode."""
    y = solution.coefficients
    pattern = _pattern(solution)
    size = y.flatten(1).abs().amax(1).clamp(min=1e-6).reshape(-1, *[1] * (y.dim() - 1))
    nudge = 1e-3 * size * pattern.reshape(y.shape[2:]) / len(pattern) ** 0.5
    return replace(solution, coefficients=y + nudge)
