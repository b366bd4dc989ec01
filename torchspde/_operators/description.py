"""What an equation says of itself: its names, its parameters, and a few lines of ASCII.

Each part words its own line, in a method `_describe`. Defaults are spelled out.
"""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from .._bases.bounds import Bounds
from .._bases.box import Box
from .._bases.domain import Domain
from .._bases.wall_wording import describe_walls
from .._core.complex_pairs import part_names
from .._core.interruptions import pass_on_interruption
from .._core.phrases import counted, only_if
from .._core.stored import stored_as
from .._core.text import in_ascii
from .._core.wording import DEFAULT, assignments, value_text

_WIDTH = 80
_MARGIN = 14


class Equation(Protocol):
    """What is read of an `SPDE` here."""

    fields: int
    t_final: float
    calculus: str
    complex_noise: bool | None
    bounds: Bounds | None
    _boxes: list[Box]

    @property
    def domain(self) -> Domain: ...

    @property
    def is_complex(self) -> bool: ...

    @property
    def listed_parts(self) -> Callable[..., Sequence[Any]]: ...


@stored_as("WallResidual")
class WallResidual(NamedTuple):
    """A `formula` that is 0 at one end of an interval, if a field meets its wall's condition."""

    field: int
    side: int
    formula: str


@stored_as("Written")
class Written(NamedTuple):
    """What an equation's formulas said. `rows` has the text for attributes of the `SPDE`."""

    fields: Sequence[str]
    parameters: Mapping[str, Any]
    rows: Mapping[str, str]
    definitions: Mapping[str, Any] = {}
    wall_residuals: Sequence[WallResidual] = ()


def remember(problem: Equation, written: Written) -> None:
    """Keep what the formulas said, with the parts that were made from them."""
    parts = {name: getattr(problem, name) for name in written.rows}
    # The attribute is private, so that spelling never changes a stored key.
    vars(problem)["_written"] = written, parts


def _written(problem: Equation) -> Written | None:
    """What its formulas said, without the text of any part that has been replaced since."""
    if "_written" not in vars(problem):
        return None
    written, parts = vars(problem)["_written"]
    rows = {name: written.rows[name] for name in parts if parts[name] is getattr(problem, name)}
    return written._replace(rows=rows)


def _names(problem: Equation, pattern: str, first: int) -> Sequence[str]:
    """The fields' names in its formulas. Without those, u or `pattern` with each one's number."""
    written = _written(problem)
    if written is not None:
        return written.fields
    if problem.fields == 1:
        return ["u"]
    return [pattern.format(first + i) for i in range(problem.fields)]


def field_names(problem: Equation, whole: bool = False) -> list[str]:
    """The names from its formulas. Without those, u, or u1, u2, … in a system.

    A complex field u counts as u_re and u_im, unless it is asked for `whole`.
    """
    names = _names(problem, "u{}", 1)
    return list(part_names(names) if problem.is_complex and not whole else names)


def parameters_of(problem: Equation) -> Mapping[str, Any]:
    """The parameters of its formulas, if it has any."""
    written = _written(problem)
    return {} if written is None else written.parameters


def definitions_of(problem: Equation) -> Mapping[str, Any]:
    """What each name that its formulas define stands for."""
    written = _written(problem)
    return {} if written is None else written.definitions


def wall_residuals_of(problem: Equation) -> Sequence[WallResidual]:
    """The conditions of its walls that read the solution, as far as formulas can tell them."""
    written = _written(problem)
    return () if written is None else written.wall_residuals


def by_field(fields: Sequence[str], texts: Sequence[str]) -> str:
    """One line if all fields have the same text, and else a line for each."""
    if len(set(texts)) == 1:
        return only_if(len(fields) > 1, "each field: ") + texts[0]
    return "\n".join(f"{field}: {text}" for field, text in zip(fields, texts, strict=True))


def _marked(text: str, default: str) -> str:
    return text + only_if(text == default, DEFAULT)


class _Rows:
    """The text of each row, from the parts alone. A row's label is the name of its method."""

    LABELS = (
        *("domain", "walls", "linear", "drift", "diffusion", "noise", "jumps", "calculus"),
        *("initial", "bounds", "t_final", "define", "parameters"),
    )

    def __init__(self, problem: Equation, fields: Sequence[str]) -> None:
        self._problem = problem
        self._fields = fields
        self._parts_of_a_field = 2 if problem.is_complex else 1

    def _texts(self, name: str, *arguments: int) -> list[str]:
        return [part._describe(*arguments) for part in self._problem.listed_parts(name)]

    def domain(self) -> str:
        return _marked(self._problem.domain.describe(), "x in [0, 1]")

    def walls(self) -> str:
        parts = self._parts_of_a_field
        boxes = self._problem._boxes
        texts = [describe_walls(boxes, parts * i, parts) for i in range(len(self._fields))]
        return texts[0] if len(set(texts)) == 1 else by_field(self._fields, texts)

    def linear(self) -> str:
        return by_field(self._fields, self._texts("linear"))

    def drift(self) -> str:
        return "\n+ ".join(self._texts("drift")) or "0" + DEFAULT

    def diffusion(self) -> str:
        return self._texts("diffusion")[0]

    def noise(self) -> str:
        problem = self._problem
        texts = self._texts("noise", problem.domain.mode_axes)
        lines = [by_field(self._fields, texts[:: self._parts_of_a_field])]
        if problem.is_complex:
            lines.append(
                "complex, (W1 + i*W2)/sqrt(2)" if problem.complex_noise else "real" + DEFAULT
            )
        correlation = getattr(problem, "correlation", None)
        if correlation is not None:
            lines.append(f"correlation {value_text(correlation.tolist())}")
        return "\n".join(lines)

    def jumps(self) -> str:
        return "\n".join(self._texts("jumps"))

    def calculus(self) -> str:
        if any(noise._memory is not None for noise in self._problem.listed_parts("noise")):
            return "Stratonovich, as for any noise with memory"
        return "Ito" + DEFAULT if self._problem.calculus == "ito" else "Stratonovich"

    def initial(self) -> str:
        return _marked(self._texts("initial", self._problem.domain.mode_axes)[0], "0")

    def bounds(self) -> str:
        bounds = self._problem.bounds
        if bounds is None:
            return ""
        pairs = zip(bounds.ranges[:: self._parts_of_a_field], self._fields, strict=True)
        return ", ".join(own.describe(name) for own, name in pairs)

    def t_final(self) -> str:
        return _marked(value_text(self._problem.t_final), "1")

    def define(self) -> str:
        definitions = definitions_of(self._problem).items()
        return "\n".join(f"{name} = {definition.as_text()}" for name, definition in definitions)

    def parameters(self) -> str:
        return assignments(parameters_of(self._problem))


def _attempt(row: Callable[[], str]) -> str:
    try:
        return row()
    except Exception as error:  # A user's object may do anything, and printing must still work.
        pass_on_interruption(error)
        return f"<cannot be shown: {type(error).__name__}>"


def _lines(label: str, text: str) -> list[str]:
    """A row as lines of the page's width, with its label before the first."""
    lines: list[str] = []
    for paragraph in in_ascii(text).splitlines():
        words = " ".join(paragraph.split())
        width = _WIDTH - _MARGIN
        for line in textwrap.wrap(words, width, subsequent_indent="  ", break_on_hyphens=False):
            margin = "" if lines else f"  {label}"
            lines.append(margin.ljust(_MARGIN) + line)
    return lines


def describe(problem: Equation) -> str:
    """The equation in one line, and below it a row for each of its parts."""
    fields = _names(problem, "u[{}]", 0)
    unknown = fields[0] if len(fields) == 1 else "U"
    texts = {}
    if len(fields) > 1:
        texts["fields"] = f"U = ({', '.join(fields)})" + only_if(problem.is_complex, ", complex")
    elif problem.is_complex:
        texts["fields"] = f"{unknown}, complex"

    rows = _Rows(problem, fields)
    texts |= {label: _attempt(getattr(rows, label)) for label in rows.LABELS}
    is_deterministic = texts["diffusion"] == "additive: 0" and "Brownian motion" in texts["noise"]
    written = _written(problem)
    if written is not None:
        texts.update(written.rows)

    equation = f"d{unknown} = (linear + drift) dt"
    if is_deterministic:
        texts["noise"] = "none" + DEFAULT
        del texts["diffusion"], texts["calculus"]
    else:
        equation += " + diffusion" if "dW" in texts["diffusion"] else " + diffusion dW"
    if texts["jumps"]:
        equation += " + jumps"
    dimensions = counted(problem.domain.coordinates, "dimension")
    head = f"{type(problem).__name__} in {dimensions}: {equation}"
    lines = [line for label, text in texts.items() for line in _lines(label, text)]
    return "\n".join([*textwrap.wrap(in_ascii(head), _WIDTH), *lines])
