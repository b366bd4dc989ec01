"""The figures that an error estimate reports."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

_SIZES = ("steps", "modes", "noise_modes")


class _Printer(Protocol):
    """IPython's pretty printer."""

    def text(self, text: str, /) -> None: ...


def _figure(error: float) -> str:
    if math.isnan(error):
        return "unknown"
    return "infinite" if math.isinf(error) else f"{error:.2e}"


@dataclass(frozen=True, repr=False)
class ErrorEstimate:
    """Root-mean-square H-norm errors at the final time, against the true solution.

    Attributes:
        steps: the error from M, at the run's N and K.
        modes, noise_modes: the error that N, or K, would leave if the other sizes had no bound.
            Both may count the same lost noise, which `total` counts once.
        total: all of them at once. An error that could not be estimated is NaN, and is left out.
        norm: the root-mean-square H-norm of the solution.
        converges: False if the equation shows no limit as the modes grow. `total` is then inf.
        doubts: why the solution or these figures cannot be trusted, if there is a reason.
        notes: remarks on how the figures were found.
        scheme: the name of the scheme whose errors they are.
    """

    steps: float
    modes: float
    noise_modes: float
    total: float
    norm: float
    converges: bool = True
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = field(default=(), compare=False)
    scheme: str | None = field(default=None, compare=False)

    @property
    def resolved(self) -> bool:
        """Whether there are no `doubts`."""
        return not self.doubts

    @property
    def relative(self) -> float:
        """`total` as a share of `norm`."""
        if self.norm:
            return self.total / self.norm
        return math.inf if self.total else 0.0

    @property
    def to_raise(self) -> tuple[str, ...]:
        """The sizes without which the total cannot fall by much, the worst first."""
        if not self.converges or self.relative < 1e-12:
            return ()
        errors = {name: getattr(self, name) for name in _SIZES if getattr(self, name) > 0}
        worst = sorted(errors, key=lambda name: -errors[name])
        return tuple(name for name in worst if errors[name] >= 0.6 * errors[worst[0]])

    def report(self) -> str:
        """Lines of text: the errors, the size to raise, and any doubts."""
        lines = ["Estimated error at the final time (root mean square, H-norm):"]
        lines += [f"  from {name:<12} {_figure(getattr(self, name))}" for name in _SIZES]
        lines.append(f"  {'total':<17} {_figure(self.total)}")
        if math.isfinite(self.relative):
            lines[-1] += f", {100 * self.relative:.3g}% of the solution"
        if self.to_raise:
            lines.append(f"To lower it, raise {' and '.join(self.to_raise)}.")
        return "\n".join([*lines, *self.doubts, *self.notes])

    def __repr__(self) -> str:
        parts = [f"{name}={getattr(self, name):.2e}" for name in (*_SIZES, "total")]
        if not self.resolved:
            parts.append("unresolved" if self.converges else "no limit")
        return f"ErrorEstimate({', '.join(parts)})"

    def _repr_pretty_(self, printer: _Printer, cycle: bool) -> None:
        printer.text(self.report())


def pooled(estimates: Sequence[ErrorEstimate]) -> ErrorEstimate:
    """The estimate for a mixture of runs in equal parts."""

    def mean(name: str) -> float:
        return math.hypot(*(getattr(e, name) for e in estimates)) / math.sqrt(len(estimates))

    worst = max(estimates, key=lambda estimate: (not estimate.resolved, estimate.relative))
    figures = {name: mean(name) for name in (*_SIZES, "total", "norm")}
    converges = all(estimate.converges for estimate in estimates)
    return ErrorEstimate(
        **figures, converges=converges, doubts=worst.doubts, notes=worst.notes, scheme=worst.scheme
    )
