"""What `expectation` found."""

import dataclasses
import json
import math
from dataclasses import dataclass
from pathlib import Path

from .._core.stored import stored_as
from .._core.types import JsonDict, Size
from .._display.board import board
from .._display.summaries import html_table
from .._storage.files import require_known_format, write_text
from .._storage.tables import as_text

EXPECTATION_FORMAT = 1
FILE = "expectation.json"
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
        scheme: the name of the scheme that took the steps.
    """

    value: float
    bias: float
    sampling_error: float
    tolerance: float
    levels: list[Level]
    biases: dict[str, float]
    doubts: list[str]
    scheme: str | None = dataclasses.field(default=None, compare=False)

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


def _digits(result: Expectation) -> int:
    """How many digits of the value to show: one more than its error leaves certain."""
    for error in (result.error, result.sampling_error):
        if 0 < error < math.inf:
            certain = math.ceil(math.log10(max(abs(result.value) / error, 1)))
            return min(max(certain + 1, 2), 15)
    return 6


def summary(result: Expectation) -> str:
    """The value, its errors, and whether they meet the tolerance, in one line."""
    if result.error > result.tolerance:
        verdict = "NOT within"
    elif result.reached:
        verdict = "within"
    else:
        verdict = "in doubt, at"
    value = f"{result.value:#.{_digits(result)}g} ± {result.error:.1e}"
    parts = f"bias {result.bias:.1e}, sampling {result.sampling_error:.1e}"
    return f"{value} ({parts}), {verdict} the tolerance {result.tolerance:g}"


def rows(result: Expectation) -> list[tuple[object, ...]]:
    """A row of the `COLUMNS` for each level."""
    return [
        (
            index,
            *map(as_text, (level.modes, level.noise_modes, level.steps, level.paths)),
            f"{level.mean:.3e}",
            f"{level.variance:.1e}",
            f"{level.cost:.1e}",
        )
        for index, level in enumerate(result.levels)
    ]


def _for_json(content: object) -> object:
    """The content with infinite numbers as text, since JSON has none."""
    if isinstance(content, dict):
        return {name: _for_json(value) for name, value in content.items()}
    if isinstance(content, float) and not math.isfinite(content):
        return str(content)
    return content


def save(result: Expectation, folder: Path) -> None:
    """Write expectation.json, and events for TensorBoard."""
    content = {"format": EXPECTATION_FORMAT, "error": result.error, "reached": result.reached}
    text = json.dumps(_for_json(content | dataclasses.asdict(result)), indent=1)
    write_text(folder / FILE, text + "\n")
    with board(folder) as writer:
        for index, level in enumerate(result.levels):
            for name in ("mean", "variance", "cost", "paths", "steps"):
                writer.add_scalar(f"by_level/{name}", getattr(level, name), index)
            for name in ("mean", "variance", "cost"):
                size = abs(getattr(level, name))
                if size:
                    writer.add_scalar(f"log10_by_level/{name}", math.log10(size), index)
        for name in ("value", "error", "bias", "sampling_error"):
            writer.add_scalar(f"expectation/{name}", getattr(result, name), 0)


def _read_level(content: JsonDict) -> Level:
    for name in ("modes", "noise_modes"):
        if isinstance(content[name], list):
            content[name] = tuple(content[name])
    return Level(**content)


def read(folder: Path) -> Expectation:
    """The result that `save` left in a folder."""
    content = json.loads((folder / FILE).read_text(encoding="utf-8"))
    require_known_format(folder / FILE, content["format"], EXPECTATION_FORMAT)
    return Expectation(
        value=float(content["value"]),
        bias=float(content["bias"]),
        sampling_error=float(content["sampling_error"]),
        tolerance=float(content["tolerance"]),
        levels=[_read_level(level) for level in content["levels"]],
        biases={name: float(size) for name, size in content["biases"].items()},
        doubts=content["doubts"],
        scheme=content.get("scheme"),
    )
