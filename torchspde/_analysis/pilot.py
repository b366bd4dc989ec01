"""A short run that measures the errors in space, noise and time one at a time."""

import dataclasses
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated, Any

import numpy as np
import torch

from .._errors import NonFiniteError
from .._operators.spde import SPDE
from .._schemes.base import Stepper
from .._solver.integrator import Integrator
from .._solver.settings import Settings
from .._solver.solve import collect
from ..theory import Rates
from .norms import Final, squared_errors

_FINEST_MODES = {1: 64, 2: 32, 3: 16}
_FINEST_STEPS = 1024
# An error this far below the solution is rounding, and its slope means nothing.
_ROUNDING = 1e-13
_STEEPEST = 8.0


@dataclass(frozen=True)
class Ladder:
    """Errors at some sizes, measured against the size `finest`."""

    sizes: Annotated[np.ndarray, "levels"]
    errors: Annotated[np.ndarray, "levels"]
    finest: int
    floor: float

    @property
    def rate(self) -> Fraction:
        """The slope over the three finest levels."""
        slope = _STEEPEST
        if self.errors[-1] > self.floor:
            slope = -np.polyfit(np.log(self.sizes[-3:]), np.log(self.errors[-3:]), 1)[0]
        return Fraction(min(max(slope, 0.1), _STEEPEST)).limit_denominator(100)

    def predict(self, sizes: Any, rate: Fraction) -> np.ndarray:
        """Between the measured sizes, interpolate. Past them, follow `rate`."""
        # The pilot's reference lacks the part of the error that lies beyond it.
        whole = self.errors / np.sqrt(1 - (self.sizes / self.finest) ** (2 * float(rate)))
        x, known = np.log(sizes), np.log(self.sizes)
        beyond = float(rate) * np.maximum(x - known[-1], 0)
        return np.exp(np.interp(x, known, np.log(whole), left=np.inf) - beyond)


class Pilot:
    def __init__(
        self, problem: SPDE, scheme: Stepper, paths: int, seed: int, **options: Any
    ) -> None:
        size = _FINEST_MODES[problem._box.dimensions]
        self.fine = Settings.check(
            problem, scheme, size, None, _FINEST_STEPS, paths, seed, **options
        )
        self.fine.require_memory(paths)
        self._truth = self._final(self.fine)
        self._floor = max(_ROUNDING * self._truth.norm().item() / math.sqrt(paths), 1e-300)
        counts = [2**power for power in range(max(size.bit_length() - 2, 3))]
        self.space = self._ladder("modes", counts, size)
        self.noise = (
            None if problem._finite_noise_modes() else self._ladder("noise_modes", counts, size)
        )
        self.time = self._ladder("steps", [2**power for power in range(8)], _FINEST_STEPS)

    @staticmethod
    @torch.no_grad()
    def _final(run: Settings) -> Final:
        history = collect(Integrator(run), np.arange(len(run.paths)))
        return history[:, -1].unflatten(-1, run.coefficient_shape)

    def error(self, **sizes: int) -> float:
        """Against the pilot's reference, with only the given sizes lowered."""
        axes = len(self.fine.modes)
        changes: Any = {name: n if name == "steps" else (n,) * axes for name, n in sizes.items()}
        run = dataclasses.replace(self.fine, **changes)
        final = self._final(dataclasses.replace(run, save_every=run.steps))
        squares = squared_errors(run.problem._box, final, self._truth, "H")
        return max(squares.mean().sqrt().item(), self._floor)

    def _ladder(self, name: str, sizes: list[int], finest: int) -> Ladder:
        errors: dict[int, float] = {}
        for size in reversed(sizes):
            try:
                errors[size] = self.error(**{name: size})
            except (NonFiniteError, ValueError):
                # Very coarse levels may be unstable. Three are needed for a slope.
                if len(errors) < 3:
                    raise
                break
        return Ladder(
            np.array([*errors][::-1]), np.array([*errors.values()][::-1]), finest, self._floor
        )

    @property
    def rates(self) -> Rates:
        return Rates(self.space.rate, self.noise.rate if self.noise else None, self.time.rate)

    def overlap(self) -> float:
        """How the errors combine, against their root sum of squares.

        Fine noise modes mostly drive fine modes, so dropping both costs less than the two apart.
        """
        ladders = {"modes": self.space, "noise_modes": self.noise, "steps": self.time}
        present = {name: ladder for name, ladder in ladders.items() if ladder is not None}
        together = self.error(**{name: int(ladder.sizes[-1]) for name, ladder in present.items()})
        return together / math.hypot(*(ladder.errors[-1] for ladder in present.values()))
