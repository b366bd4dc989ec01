"""What `expectation` found."""

import dataclasses
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._core.stored import stored_as
from .._core.types import Size
from .._display.board import board
from .._display.summaries import html_table
from .._storage.files import require_known_format, write_text
from .._storage.tables import as_text

EXPECTATION_FORMAT, FILE = 1, "expectation.json"
COLUMNS = ("level", "N", "K", "M", "paths", "mean", "variance", "cost")


@stored_as("Level")
@dataclass(frozen=True)
class Level:
    """The functional at these sizes, less that at the level before. `cost` is for one sample."""

    modes: Size
    noise_modes: Size
    steps: int
    paths: int
    mean: float
    variance: float
    cost: int


@dataclass(frozen=True, repr=False)
class Expectation:
    """A mean over paths of the equation itself, with its errors.

    Attributes:
        value: the estimate, which is the sum of the levels' means.
        bias: an estimate, on the high side, of what the finest level's sizes leave. It is infinite
            if the mean does not settle.
        sampling_error: the standard error of `value`.
        tolerance: the root-mean-square error that was asked for.
        levels: for each, its `modes`, `noise_modes`, `steps` and `paths`, the `mean` and
            `variance` of its difference from the level before, and the `cost` of one sample in
            evaluations.
        biases: the parts of `bias` from "modes", with the noise modes, and from "steps".
        doubts: why the tolerance was not reached, or why `error` cannot be trusted.
    """

    value: float
    bias: float
    sampling_error: float
    tolerance: float
    levels: list[Level]
    biases: dict[str, float]
    doubts: list[str]

    @property
    def error(self) -> float:
        """The estimated root-mean-square error of `value`, from bias and sampling together."""
        return math.hypot(self.bias, self.sampling_error)

    @property
    def reached(self) -> bool:
        """Whether `error` is within the tolerance, with no doubts."""
        return self.error <= self.tolerance and not self.doubts

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return f"<Expectation: {summary(self)}>"

    def _repr_html_(self) -> str:
        return html_table(" ".join([summary(self), *self.doubts]), rows(self), COLUMNS)


def summary(result: Expectation) -> str:
    shares = [
        abs(result.value) / e for e in (result.error, result.sampling_error) if 0 < e < math.inf
    ]
    digits = min(max(math.ceil(math.log10(max(shares[0], 1))) + 1, 2), 15) if shares else 6
    parts = f"bias {result.bias:.1e}, sampling {result.sampling_error:.1e}"
    verdict = "within" if result.reached else "in doubt, at"
    verdict = "NOT within" if result.error > result.tolerance else verdict
    return (
        f"{result.value:#.{digits}g} ± {result.error:.1e} ({parts}), {verdict} the tolerance "
        f"{result.tolerance:g}"
    )


def rows(result: Expectation) -> list[tuple[Any, ...]]:
    return [
        (
            index,
            *map(as_text, (level.modes, level.noise_modes, level.steps, level.paths)),
            *(f"{level.mean:.3e}", f"{level.variance:.1e}", f"{level.cost:.1e}"),
        )
        for index, level in enumerate(result.levels)
    ]


def _plain(content: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(content, dict):
        return {name: _plain(value) for name, value in content.items()}
    return str(content) if isinstance(content, float) and not math.isfinite(content) else content


def save(result: Expectation, folder: Path) -> None:
    content = {"format": EXPECTATION_FORMAT, "error": result.error, "reached": result.reached}
    text = json.dumps(_plain(content | dataclasses.asdict(result)), indent=1)
    write_text(folder / FILE, text + "\n")
    with board(folder) as writer:
        for index, level in enumerate(result.levels):
            for name in ("mean", "variance", "cost", "paths", "steps"):
                writer.add_scalar(f"by_level/{name}", getattr(level, name), index)
            for name in ("mean", "variance", "cost"):
                if size := abs(getattr(level, name)):
                    writer.add_scalar(f"log10_by_level/{name}", math.log10(size), index)
        for name in ("value", "error", "bias", "sampling_error"):
            writer.add_scalar(f"expectation/{name}", getattr(result, name), 0)


def read(folder: Path) -> Expectation:
    content = json.loads((folder / FILE).read_text(encoding="utf-8"))
    require_known_format(folder / FILE, content["format"], EXPECTATION_FORMAT)
    levels: list[Any] = [
        {name: tuple(value) if isinstance(value, list) else value for name, value in level.items()}
        for level in content["levels"]
    ]
    value, bias, sampling_error, tolerance = (
        float(content[name]) for name in ("value", "bias", "sampling_error", "tolerance")
    )
    biases = {name: float(size) for name, size in content["biases"].items()}
    made = [Level(**level) for level in levels]
    return Expectation(value, bias, sampling_error, tolerance, made, biases, content["doubts"])
