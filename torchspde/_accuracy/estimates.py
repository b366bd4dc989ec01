"""How far a run is from the true solution, and which size is to blame."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from .._checks import oscillatory_modes
from .._core.errors import InputError, warn
from .._core.isolation import as_refusal, isolated
from .._core.progress import progress
from .._core.types import Auto, Quadrature, Size
from .._operators.initial import Initial, as_initial
from .._operators.spde import SPDE
from .._runs import footprint, timing
from .._runs.settings import Settings
from .._schemes.base import Stepper
from .mode_errors import ModeErrors, mode_errors
from .norms import solution_size
from .reruns import UNFIT, Reruns, extent, path_counts, rerun_seconds
from .step_error import StepError, step_error

# The share of a run's modelled time for its estimate. The model may be off by half.
_SHARE = 0.15
_LEAST_SECONDS = 3.0
# An error above this share of the solution leaves the solution unresolved.
_UNRESOLVED = 0.5
_SIZES = ("steps", "modes", "noise_modes")
NO_LIMIT = (
    "The solution does not converge as the modes grow: each doubling adds as much as the last, so "
    "results depend on the cut-off. Smoother noise or data may have a limit; white noise under a "
    "Laplacian has one in 1D only."
)
RENORMALISED = (
    "The solution has no limit in the H-norm as the modes grow, and being renormalised may have "
    "one as a distribution: trust its low modes and its averages, not its values at points."
)
AVERAGED = (
    "These figures are too low: the steps average away how the drift damps or feeds fast-turning "
    "modes, and finer reruns do so too. Move linear terms from drift to linear, or use Strang."
)
PARTING = (
    "A few paths part from their finer twins while the rest stay close, as near a threshold. Such "
    "rare paths decide the mean square, so it is uncertain: trust statistics, not single paths."
)


def _figure(error: float) -> str:
    return "unknown" if math.isnan(error) else "infinite" if math.isinf(error) else f"{error:.2e}"


@dataclass(frozen=True, repr=False)
class ErrorEstimate:
    """Root-mean-square H-norm errors at the final time, against the true solution.

    Attributes:
        steps: the error from M, at the run's N and K.
        modes, noise_modes: the error that N, or K, would leave if the other sizes had no bound.
            Both may count the same lost noise, which `total` counts once.
        total: all together. An error that could not be estimated is NaN, and is left out.
        norm: the root-mean-square H-norm of the solution.
        converges: False if the equation shows no limit as the modes grow. `total` is then inf.
        doubts: why the solution or these figures cannot be trusted, if there is a reason.
        notes: remarks on how the figures were found.
    """

    steps: float
    modes: float
    noise_modes: float
    total: float
    norm: float
    converges: bool = True
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = field(default=(), compare=False)

    @property
    def resolved(self) -> bool:
        """Whether there are no `doubts`."""
        return not self.doubts

    @property
    def relative(self) -> float:
        """`total` as a share of `norm`."""
        return self.total / self.norm if self.norm else math.inf if self.total else 0.0

    @property
    def to_raise(self) -> tuple[str, ...]:
        """The sizes without which the total cannot fall by much, the worst first."""
        errors = {name: error for name in _SIZES if (error := getattr(self, name)) > 0}
        if not self.converges or self.relative < 1e-12:
            return ()
        worst = sorted(errors, key=lambda name: -errors[name])
        return tuple(name for name in worst if errors[name] >= 0.6 * errors[worst[0]])

    def report(self) -> str:
        """Lines of text: the errors, the size to raise, and any doubts."""
        lines = ["Estimated error at the final time (root mean square, H-norm):"]
        lines += [f"  from {name:<12} {_figure(getattr(self, name))}" for name in _SIZES]
        share = f", {100 * self.relative:.3g}% of the solution" * math.isfinite(self.relative)
        lines.append(f"  {'total':<17} {_figure(self.total)}{share}")
        if self.to_raise:
            lines.append(f"To lower it, raise {' and '.join(self.to_raise)}.")
        return "\n".join([*lines, *self.doubts, *self.notes])

    def __repr__(self) -> str:
        parts = [f"{name}={getattr(self, name):.2e}" for name in (*_SIZES, "total")]
        parts += [] if self.resolved else ["unresolved" if self.converges else "no limit"]
        return f"ErrorEstimate({', '.join(parts)})"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.report())


def pooled(estimates: Sequence[ErrorEstimate]) -> ErrorEstimate:
    """The estimate for a mixture of runs in equal parts."""

    def mean(name: str) -> float:
        return math.hypot(*(getattr(e, name) for e in estimates)) / math.sqrt(len(estimates))

    worst = max(estimates, key=lambda estimate: (not estimate.resolved, estimate.relative))
    figures = {name: mean(name) for name in (*_SIZES, "total", "norm")}
    converges = all(estimate.converges for estimate in estimates)
    return ErrorEstimate(**figures, converges=converges, doubts=worst.doubts, notes=worst.notes)


@dataclass(frozen=True)
class Survey:
    """The errors of `run`, and how they change with each size. None is what was not measurable."""

    run: Settings
    time: StepError | None
    space: ModeErrors | None
    # The share of the mean square that all reruns may miss alike.
    averaged: float = 0.0

    @classmethod
    @torch.no_grad()
    def of(
        cls,
        run: Settings,
        seconds: float,
        counts: tuple[int, ...] | None = None,
        initial: Initial | None = None,
        overrun: float = 0.5,
    ) -> "Survey":
        """Spend about `seconds`, as a model counts them, so that the result repeats.

        If reruns fail, others may take `overrun` times as long again, or a few seconds.
        """
        if run.place.device.type == "meta":
            raise InputError("device=meta holds no values to estimate errors from. Use cpu.")
        run = run.plain()
        most = seconds + max(overrun * seconds, 6.0)
        reruns = Reruns(run, counts or path_counts(run), initial, most)
        with progress("estimating errors") as update:
            reruns.report = lambda: update((most - reruns.seconds_left) / seconds)
            update(0.0)
            time = step_error(reruns, 0.45 * seconds)
            space = mode_errors(reruns, 0.55 * seconds, time)
        with as_refusal(*UNFIT):
            return cls(run, time, space, oscillatory_modes.lost_share(run, initial))
        return cls(run, time, space)

    @property
    def blows_up(self) -> bool:
        return self.time is not None and self.time.stable >= 1.8 * self.run.steps

    @property
    def reach(self) -> float:
        """By how many doublings the run lies past the finest reruns."""
        steps = self.run.steps / self.time.finest if self.time else 1.0
        modes = extent(self.run.modes) / extent(self.space.finest) if self.space else 1.0
        return math.log2(max(steps, modes, 1))

    @property
    def stalled(self) -> list[str]:
        """The sizes whose error matters, and did not fall in the reruns."""
        time, space, names = self.time, self.space, []
        if (
            time
            and not time.falls
            and not (space and time.curve(self.run.steps) < 0.3 * space.both)
        ):
            names.append("steps")
        if (
            space
            and not space.falls
            and not (time and space.both < 0.3 * time.curve(self.run.steps))
        ):
            names.append("modes")
        return names

    @property
    def parting(self) -> float:
        """The smallest typical error at which a few paths were seen to go another way."""
        return min((part.parting for part in (self.time, self.space) if part), default=math.inf)

    def estimate(self) -> ErrorEstimate:
        run, time, space = self.run, self.time, self.space
        steps = modes = noise_modes = both = norm = math.nan
        if time is not None:
            steps = math.inf if self.blows_up else float(time.curve(run.steps))
            steps, norm = (
                math.hypot(steps, time.rounding),
                solution_size(run.problem, time.final),
            )
        if space is not None:
            modes, noise_modes, both = space.modes, space.noise_modes, space.both
            coarse = time is not None and extent(space.finest) < extent(
                time.final.shape[-len(run.modes) :]
            )
            norm = norm if coarse else space.size
        elif run.noise_modes == run.problem.finite_noise_modes():
            noise_modes = 0.0
        known = [error for error in (steps, both) if not math.isnan(error)]
        figures = (steps, modes, noise_modes, math.hypot(*known) if known else math.nan, norm)
        plain = ErrorEstimate(*figures, converges=not math.isinf(both))
        return ErrorEstimate(*figures, plain.converges, self._doubts(plain), self._notes(plain))

    def _doubts(self, found: ErrorEstimate) -> tuple[str, ...]:
        run, time, doubts = self.run, self.time, []
        if not found.converges:
            doubts.append(RENORMALISED if run.problem.is_renormalised else NO_LIMIT)
        if time is None:
            doubts.append(
                "The error from steps could not be estimated: the reruns that were affordable "
                "turned non-finite. Raise steps, or use tamed=True for a superlinear drift."
            )
        elif self.blows_up:
            doubts.append(f"The solution is unresolved: some paths blow up at steps={run.steps}.")
        if self.averaged > max(oscillatory_modes.MOST_SHARE, 3 * found.relative):
            doubts.append(AVERAGED)
        unknown = [name for name in _SIZES[1:] if math.isnan(getattr(found, name))]
        if unknown and time is not None:
            doubts.append(
                f"The error from {' and '.join(unknown)} could not be estimated, and the total "
                "leaves it out: reruns at other sizes failed, as a function of one size does."
            )
        stalled = " or ".join(self.stalled)
        if stalled and found.converges and self.reach > 0:
            doubts.append(
                "The solution may be unresolved or chaotic: coarser reruns do not settle as "
                f"{stalled} grow, and these figures are theirs. Compare with a finer run."
            )
        elif stalled and found.converges:
            doubts.append(
                f"The solution is unresolved: more {stalled} do not bring paths on the same noise "
                "closer. If they part because the equation is chaotic, only statistics, or a "
                "shorter t_final, can be trusted."
            )
        own = [(time, found.steps), (self.space, self.space.both if self.space else 0.0)]
        if not doubts and any(p and max(p.parting, 0.3 * found.total) < e for p, e in own):
            doubts.append(PARTING)
        if not doubts and found.relative > _UNRESOLVED:
            doubts.append(
                f"The solution is unresolved: its error is about {found.relative:.0%} of its size. "
                f"Raise {' and '.join(found.to_raise)}."
            )
        return tuple(doubts)

    def _notes(self, found: ErrorEstimate) -> tuple[str, ...]:
        notes = []
        if self.time is not None and self.time.rounding > 0.5 * found.total:
            notes.append("Most of the error from steps is rounding: use float64, not more steps.")
        if self.reach >= 1 and found.resolved:
            notes.append("To save time, these figures were extended from coarser runs.")
        return tuple(notes)


def affordable_seconds(
    run: Settings, batch: int | None = None, least: float = _LEAST_SECONDS
) -> float:
    """What an estimate may add to `run`, if its paths are solved `batch` at a time."""
    batch = batch or len(run.paths)
    seconds = timing.expected_seconds(run, batch) * len(run.paths) / batch
    return max(_SHARE * seconds, least)


def thorough_seconds(run: Settings, paths: int) -> float:
    """Enough for reruns of `paths` paths that are finer than `run`."""
    return max(24 * rerun_seconds(run, paths), _LEAST_SECONDS)


def estimate_for_run(run: Settings) -> ErrorEstimate:
    """As `estimate_errors`, with no warning, in a few seconds or a quarter of the run's time."""
    return Survey.of(run, affordable_seconds(run)).estimate()


@isolated
def estimate_errors(
    problem: SPDE,
    scheme: Stepper,
    *,
    modes: Size,
    noise_modes: Size | None = None,
    steps: int | None = None,
    dt: float | None = None,
    paths: int | range | None = None,
    seed: int = 0,
    initial: Any = None,
    quadrature: Quadrature = "galerkin",
    dtype: torch.dtype | str | None = None,
    device: torch.device | str | None = None,
    compile: Auto = "auto",
) -> ErrorEstimate:
    """The errors that `ts.solve` makes with these arguments, from reruns on the same noise.

    It warns when the solution is unresolved or does not converge.

    Args:
        problem: the equation.
        scheme: the scheme of the run in question.
        modes: its N.
        noise_modes: its K, by default as in `solve`.
        steps: its M.
        dt: the size of its steps, in place of `steps`.
        paths: how many to rerun. The default is up to 64, and fewer where they are costly.
        seed: names the noise of the reruns.
        initial: replaces the problem's initial value.
        quadrature: that of the run, "galerkin" or "collocation".
        dtype: that of the run. In float32, its rounding counts in the error from steps.
        device: where to rerun.
        compile: unless False, reruns are compiled where that is faster.
    """
    count = 1 if paths is None else paths
    where = (count, seed, quadrature, None, dtype, device, compile)
    run = Settings.check(problem, scheme, modes, noise_modes, steps, *where, dt=dt)
    footprint.require_memory(run, len(run.paths))
    counts = path_counts(run) if paths is None else (len(run.paths),)
    start = None if initial is None else as_initial(initial)
    found = Survey.of(run, thorough_seconds(run, counts[-1]), counts, start, overrun=2.0).estimate()
    if not found.resolved:
        warn(" ".join(found.doubts))
    return found
