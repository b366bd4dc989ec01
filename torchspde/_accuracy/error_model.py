"""A run's errors as functions of its sizes, and the estimate and the doubts that follow."""

import math
from dataclasses import dataclass, replace

import torch

from .._checks.losses import better_scheme
from .._core.errors import InputError
from .._core.interruptions import suppress_errors
from .._core.progress import progress
from .._runs.settings import Settings
from .error_estimate import ErrorEstimate
from .mode_errors import ModeErrors, mode_errors
from .reruns import MOST_ROWS, UNFIT, Reruns, extent, path_counts
from .shared_loss import NOTABLE_SHARE, averaged_share
from .step_error import StepError, step_error

# An error above this share of the solution leaves the solution unresolved.
UNRESOLVED_SHARE = 0.5
# An error below this share of another raises no doubt.
_MINOR_SHARE = 0.3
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


@dataclass(frozen=True)
class ErrorModel:
    """The errors of `run`, and how they change with each size.

    `time` or `space` is None if it could not be measured. `averaged_share` is the share of the
    mean square that all reruns miss by averaging oscillations.
    """

    run: Settings
    time: StepError | None
    space: ModeErrors | None
    averaged_share: float = 0.0

    @classmethod
    @torch.no_grad()
    def measured(
        cls,
        run: Settings,
        seconds: float,
        counts: tuple[int, ...] | None = None,
        overrun: float = 0.5,
    ) -> "ErrorModel":
        """From reruns for about `seconds`, as a model counts them, so that the result repeats.

        Each ladder takes the first of the path `counts` that it can afford, or else the last. If
        reruns fail, others may take `overrun` times as long again, or a few seconds.
        """
        if run.place.device.type == "meta":
            raise InputError("device=meta holds no values to estimate errors from. Use cpu.")
        run = run.plain()
        most_seconds = seconds + max(overrun * seconds, 6.0)
        reruns = Reruns(run, counts or path_counts(run), most_seconds)
        with progress("estimating errors") as update:
            reruns.report = lambda: update((most_seconds - reruns.seconds_left) / seconds)
            update(0.0)
            time = step_error(reruns, 0.45 * seconds)
            space = mode_errors(reruns, 0.55 * seconds, time)
        with suppress_errors(*UNFIT):
            return cls(run, time, space, averaged_share(reruns.original))
        return cls(run, time, space)

    @property
    def blows_up(self) -> bool:
        """Whether a rung with about the run's steps, or more, did."""
        return self.time is not None and self.time.fewest_stable >= 1.8 * self.run.steps

    @property
    def reach(self) -> float:
        """By how many doublings the run lies past the finest reruns."""
        steps = self.run.steps / self.time.finest if self.time else 1.0
        modes = extent(self.run.modes) / extent(self.space.finest) if self.space else 1.0
        return math.log2(max(steps, modes, 1))

    @property
    def stalled(self) -> list[str]:
        """The sizes whose error matters, and did not fall in the reruns."""
        in_time = self.time.curve(self.run.steps) if self.time else 0.0
        in_space = self.space.both if self.space else 0.0
        names = []
        if self.time and not self.time.falls and not in_time < _MINOR_SHARE * in_space:
            names.append("steps")
        if self.space and not self.space.falls and not in_space < _MINOR_SHARE * in_time:
            names.append("modes")
        return names

    @property
    def parting(self) -> float:
        """The smallest median error at which a few paths were seen to go another way."""
        return min((part.parting for part in (self.time, self.space) if part), default=math.inf)

    def estimate(self) -> ErrorEstimate:
        """The figures at the run's own sizes."""
        steps = modes = noise_modes = both = norm = math.nan
        if self.time is not None:
            from_scheme = math.inf if self.blows_up else self.time.curve(self.run.steps)
            steps = math.hypot(from_scheme, self.time.rounding)
            norm = self.time.size
        if self.space is not None:
            norm = self.space.size
            modes = self.space.modes
            noise_modes = self.space.noise_modes
            both = self.space.both
        elif self.run.noise_modes == self.run.problem.finite_noise_modes():
            noise_modes = 0.0
        known = [error for error in (steps, both) if not math.isnan(error)]
        total = math.hypot(*known) if known else math.nan
        found = ErrorEstimate(steps, modes, noise_modes, total, norm, not math.isinf(both))
        return replace(
            found,
            doubts=self._doubts(found),
            notes=self._notes(found),
            scheme=repr(self.run.scheme),
        )

    @property
    def loss_advice(self) -> str | None:
        """What to do about a loss that all reruns share, if there is one."""
        if self.time is None or not self.time.shares_loss:
            return None
        return (
            f"{self.run.scheme!r} loses a source or a variance even at {self.time.finest} steps, "
            f"and more steps help only slowly. {better_scheme(self.run)}."
        )

    def _doubts(self, found: ErrorEstimate) -> tuple[str, ...]:
        doubts = []
        if not found.converges:
            doubts.append(RENORMALISED if self.run.problem.is_renormalised else NO_LIMIT)
        if self.time is None:
            doubts.append(
                "The error from steps could not be estimated: the reruns that were affordable "
                "turned non-finite. Raise steps, or use tamed=True for a superlinear drift."
            )
        elif self.blows_up:
            doubts.append(
                f"The solution is unresolved: some paths blow up at steps={self.run.steps}."
            )
        if self.averaged_share > max(NOTABLE_SHARE, 3 * found.relative):
            doubts.append(AVERAGED)
        if self.loss_advice and found.steps > NOTABLE_SHARE * found.norm:
            doubts.append(
                f"The solution is unresolved: the error from steps is about {found.steps:.2g}, "
                f"beside a size of {found.norm:.2g}. {self.loss_advice}"
            )
        unknown = [name for name in ("modes", "noise_modes") if math.isnan(getattr(found, name))]
        if unknown and self.time is not None:
            doubts.append(
                f"The error from {' and '.join(unknown)} could not be estimated, and the total "
                "leaves it out: reruns at other sizes failed, as a function of one size does."
            )
        if self.stalled and found.converges:
            doubts.append(self._stalled_doubt())
        if not doubts and self._parting_decides(found):
            doubts.append(PARTING)
        if not doubts and found.relative > UNRESOLVED_SHARE:
            doubts.append(
                f"The solution is unresolved: its error is about {found.relative:.0%} of its size. "
                f"Raise {' and '.join(found.to_raise)}."
            )
        return tuple(doubts)

    def _stalled_doubt(self) -> str:
        sizes = " or ".join(self.stalled)
        if self.reach > 0:
            return (
                "The solution may be unresolved or chaotic: coarser reruns do not settle as "
                f"{sizes} grow, and these figures are theirs. Compare with a finer run."
            )
        return (
            f"The solution is unresolved: more {sizes} do not bring paths on the same noise "
            "closer. If they part because the equation is chaotic, only statistics, or a "
            "shorter t_final, can be trusted."
        )

    def _parting_decides(self, found: ErrorEstimate) -> bool:
        """Whether an error that matters is large enough to have sent a few paths another way."""
        minor = _MINOR_SHARE * found.total
        if self.time and found.steps > max(self.time.parting, minor):
            return True
        return self.space is not None and self.space.both > max(self.space.parting, minor)

    def _notes(self, found: ErrorEstimate) -> tuple[str, ...]:
        notes = []
        if self.time is not None and self.time.rounding > 0.5 * found.total:
            notes.append("Most of the error from steps is rounding: use float64, not more steps.")
        if self.loss_advice and found.steps <= NOTABLE_SHARE * found.norm:
            notes.append(self.loss_advice)
        if self.reach >= 1:
            notes.append("To save time, these figures were extended from coarser runs.")
        if self.run.has_rows and len(self.run.paths) > MOST_ROWS:
            notes.append(f"Of the values given for each path, a sample of {MOST_ROWS} was rerun.")
        return tuple(notes)
