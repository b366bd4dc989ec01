"""Whether a filter follows its observations."""

import itertools
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._core.errors import warn

# A forecast misses if its mean square error is over so many times the ensemble's variance plus so
# many times the sensors'. That leaves room for a small ensemble, and for an error that was guessed.
_TIMES_ENSEMBLE_VARIANCE = 4.0
_TIMES_SENSOR_VARIANCE = 1.5
# So many misses in a row count at the end of the record, and twice as many before that.
_FEWEST_MISSES = 5
# Fewer count too if their squared innovations, each over its predicted variance, sum to this.
_GROSS_MISS = 100.0
# They must also be less likely than this for a filter that is right.
_CHANCE = 1e-9
# A spread within so many roundings of the readings is none.
_ROUNDINGS = 16


class Forecast(NamedTuple):
    """How the ensemble fared at one time, over so many `sensors`.

    Attributes:
        distance: the innovation's squared length in units of its predicted covariance.
        squares, variances: sums of the squared innovations and of the ensemble's variances, both
            in units of the sensors' errors.
    """

    t: float
    sensors: int
    distance: float
    squares: float
    variances: float
    has_spread: bool

    @classmethod
    @torch.no_grad()
    def of(
        cls,
        t: float,
        predicted: Annotated[Tensor, "paths sensors"],
        observed: Tensor,
        errors: Tensor,
        distance: Tensor,
        dtype: torch.dtype,
    ) -> "Forecast":
        """That of readings which were `predicted` in the precision `dtype`."""
        spread, mean = torch.std_mean(predicted, 0)
        has_spread = (spread > _ROUNDINGS * torch.finfo(dtype).eps * mean.abs()).any()
        squares = ((observed - mean) / errors).square().sum()
        variances = (spread / errors).square().sum()
        sums = (distance.item(), squares.item(), variances.item())
        return cls(t, len(observed), *sums, bool(has_spread))

    @property
    def misses(self) -> bool:
        allowed = _TIMES_ENSEMBLE_VARIANCE * self.variances + _TIMES_SENSOR_VARIANCE * self.sensors
        return self.squares > allowed


def _is_unlikely(misses: list[Forecast]) -> bool:
    """Whether their distances are too large for the χ² law that a right filter gives them."""
    sums = [sum(each.sensors for each in misses), sum(each.distance for each in misses)]
    halves = torch.tensor(sums, dtype=torch.float64, device="cpu") / 2
    return bool(torch.special.gammaincc(*halves) < _CHANCE)


def _longest_loss(forecasts: list[Forecast]) -> list[Forecast]:
    """The most misses in a row that show a lost signal. A poor first guess does not."""
    losses: list[list[Forecast]] = [[]]
    for misses, group in itertools.groupby(forecasts, lambda forecast: forecast.misses):
        streak = list(group)
        size = sum(each.squares / (each.variances + each.sensors) for each in streak)
        if streak[-1] is forecasts[-1]:
            counts = len(streak) >= _FEWEST_MISSES or size >= _GROSS_MISS
        elif streak[0] is forecasts[0]:
            counts = len(streak) >= max(2 * _FEWEST_MISSES, len(forecasts) / 2)
        else:
            counts = len(streak) >= 2 * _FEWEST_MISSES or size >= _GROSS_MISS
        if misses and counts and _is_unlikely(streak):
            losses.append(streak)
    return max(losses, key=len)


def warn_of_poor_health(forecasts: list[Forecast], inflation: float) -> None:
    """Warn if the observations had no effect, or if the ensemble has drifted away from them."""
    if forecasts and not any(forecast.has_spread for forecast in forecasts):
        warn(
            "The ensemble has no spread at the sensors, so the observations changed nothing. Give "
            "the problem noise or a random initial value, as in initial={'random': ..., "
            "'mean': ...}, and put the sensors where the solution is uncertain."
        )
        return
    loss = _longest_loss(forecasts)
    if not loss:
        return
    seen = sum(forecast.squares for forecast in loss)
    expected = sum(forecast.variances + forecast.sensors for forecast in loss)
    warn(
        f"The filter has lost the signal: from t = {loss[0].t:g} to {loss[-1].t:g}, its "
        f"innovations are {(seen / expected) ** 0.5:.2g} times as large as it predicts, so its "
        f"spread understates its error. Raise inflation (now {inflation:g}) by a few hundredths, "
        "use more paths, or check the observations, their error and the problem's noise."
    )
