"""An equation in a few lines of ASCII, with its defaults spelled out."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from .._core.complex_pairs import part_names
from .._core.isolation import pass_on_interruption
from .._core.stored import stored_as
from .._core.text import in_ascii
from .._noise.wiener import ScalarWiener
from ..spectra import Radial, Spectrum
from . import diffusion, drift, initial, linear, places, symbol, terms
from .grid_values import GridValues
from .wording import DEFAULT, assignments, call_text, function_text, value_text

if TYPE_CHECKING:
    from .spde import SPDE

_WIDTH, _MARGIN = 80, 14


@stored_as("Written")
class Written(NamedTuple):
    """What an equation's formulas said. `rows` has the text for attributes of the `SPDE`."""

    fields: Sequence[str]
    parameters: Mapping[str, Any]
    rows: Mapping[str, str]


def remember(problem: "SPDE", written: Written) -> None:
    # The attribute is private, so that spelling never changes a stored key.
    vars(problem)["_written"] = written, {name: getattr(problem, name) for name in written.rows}


def _written(problem: "SPDE", unnamed: Sequence[str]) -> tuple[Written, dict[str, Any]]:
    return vars(problem).get("_written", (Written(unnamed, {}, {}), {}))


def field_names(problem: "SPDE", whole: bool = False) -> list[str]:
    """The names from its formulas. Without those, u, or u1, u2, … in a system.

    A complex field u counts as u_re and u_im, unless it is asked for `whole`.
    """
    unnamed = ["u"] if problem.fields == 1 else [f"u{i + 1}" for i in range(problem.fields)]
    names = _written(problem, unnamed)[0].fields
    return list(part_names(names) if problem.is_complex and not whole else names)


def parameters_of(problem: "SPDE") -> Mapping[str, Any]:
    """The parameters of its formulas, if it has any."""
    return _written(problem, ())[0].parameters


def _linear(part: Any) -> str:
    if isinstance(part, linear.Laplacian):
        diffusivity, power, shift = map(value_text, (part.diffusivity, part.power, part.shift))
        text = f"{diffusivity}*lap" if power == "1" else f"-{diffusivity}*(-lap)^{power}"
        return text if shift == "0" else f"{text} + {shift}".replace("+ -", "- ")
    if isinstance(part, linear.LaplacianFunction):
        return call_text(part.function, "lap")
    if isinstance(part, symbol.Symbol):
        return call_text(part.function, *part.form)
    return function_text(part)


def _drift(part: Any) -> str:
    if isinstance(part, drift.AffineDrift):
        text = f"{value_text(part.slope)}*u + {call_text(part.constant, 'x')}"
        return text.replace("*u + -", "*u - ", 1)
    if isinstance(part, drift.PointwiseDrift):
        inputs = {name: nested(w, "u") for name, w in zip(part.inputs[1:], part.words, strict=True)}
        text = call_text(part.function, *(inputs.get(name, name) for name in part.form))
        call, where, rest = text.partition(", where ")
        return f"{part.outer}({call}){where}{rest}" if part.outer else text
    if isinstance(part, drift.GeneralDrift):
        return "on coefficients y, " + call_text(part.function, *part.form)
    return function_text(part)


def nested(words: Sequence[str], inner: str) -> str:
    return "".join(f"{word}(" for word in words) + inner + ")" * len(words)


def _diffusion(part: Any) -> str:
    if isinstance(part, diffusion.AdditiveDiffusion):
        return "additive: " + call_text(part.sigma, *part.form)
    if isinstance(part, diffusion.ProportionalDiffusion):
        return f"{value_text(part.sigma)}*u"
    if isinstance(part, diffusion.PointwiseDiffusion):
        return call_text(part.function, *part.form)
    if isinstance(part, terms.DifferentialDiffusion):
        (term,) = part.terms
        call, where, rest = call_text(term.function, *term.form).partition(", where ")
        return nested([term.outer] if term.outer else [], f"{call}*dW") + where + rest
    if isinstance(part, diffusion.GeneralDiffusion):
        return "on coefficients y, the matrix " + call_text(part.mu, *part.form)
    if isinstance(part, diffusion.SeparableDiffusion):
        rows = "y_i" if part.g is None else "g_i(y)"
        text = f"on coefficients y, the matrix {rows}*{call_text(part.weights, 'i', 'j')}"
        return text if part.g is None else f"{text} and g is {function_text(part.g)}"
    return function_text(part)


def _by_mode(source: Any, dimensions: int) -> str:
    if isinstance(source, Radial):
        return call_text(source.function, "k")
    if isinstance(source, Spectrum):
        return function_text(source)
    return call_text(source, *(["j"] if dimensions == 1 else ["j1", "j2", "j3"][:dimensions]))


def _variances(source: Any, dimensions: int) -> str:
    kind = "spectrum" if isinstance(source, Spectrum) else "eigenvalues"
    return f"{kind} {_by_mode(source, dimensions)}"


def _noise(part: Any, dimensions: int) -> str:
    if isinstance(part, ScalarWiener):
        return f"one Brownian motion for all points, variance {value_text(part.eigenvalues)}"
    kinds = [type(axis).__name__ for axis in part.basis.axes] if part.basis else []
    return _variances(part.eigenvalues, dimensions) + f", in {' x '.join(kinds)} modes" * bool(
        kinds
    )


def _initial(part: Any, dimensions: int) -> str:
    if isinstance(part, initial.Profile):
        return call_text(part.profile, "x")
    if isinstance(part, initial.Coefficients):
        return f"coefficients {_by_mode(part.coefficients, dimensions)}"
    if isinstance(part, GridValues):
        grid = "from wall to wall" if part.ends else "on the collocation grid"
        return f"{value_text(part.values)} {grid}"
    if isinstance(part, initial.GaussianField):
        mean = _initial(part.mean, dimensions)
        return f"random, {_variances(part.eigenvalues, dimensions)}\nmean {mean}"
    return function_text(part)


def by_field(fields: Sequence[str], texts: Sequence[str]) -> str:
    """One line if all fields have the same text, and else a line for each."""
    if len(set(texts)) == 1:
        return "each field: " * (len(fields) > 1) + texts[0]
    return "\n".join(f"{field}: {text}" for field, text in zip(fields, texts, strict=True))


def _marked(text: str, default: str) -> str:
    return text + DEFAULT * (text == default)


def _rows(problem: "SPDE", fields: Sequence[str]) -> dict[str, Callable[[], str]]:
    count, each = problem.basis_box.dimensions, 1 + problem.is_complex

    def walls() -> str:
        texts = [places.walls(problem._boxes, each * i, each) for i in range(len(fields))]
        return texts[0] if len(set(texts)) == 1 else by_field(fields, texts)

    def noise() -> str:
        texts = [_noise(part, count) for part in problem.listed_parts("noise")[::each]]
        kind = {None: "", True: "\ncomplex, (W1 + i*W2)/sqrt(2)", False: "\nreal" + DEFAULT}
        shared = getattr(problem, "correlation", None)
        between = "" if shared is None else f"\ncorrelation {value_text(shared.tolist())}"
        return by_field(fields, texts) + kind[problem.complex_noise] + between

    def summed() -> str:
        return "\n+ ".join(map(_drift, problem.listed_parts("drift"))) or "0" + DEFAULT

    calculus = {"ito": "Ito" + DEFAULT, "stratonovich": "Stratonovich"}
    return {
        "domain": lambda: _marked(places.domain(problem.basis_box), "x in [0, 1]"),
        "walls": walls,
        "linear": lambda: by_field(fields, [_linear(p) for p in problem.listed_parts("linear")]),
        "drift": summed,
        "diffusion": lambda: _diffusion(problem.diffusion),
        "noise": noise,
        "calculus": lambda: calculus[problem.calculus],
        "initial": lambda: _marked(_initial(problem.initial, count), "0"),
        "t_final": lambda: _marked(value_text(problem.t_final), "1"),
    }


def _attempt(row: Callable[[], str]) -> str:
    try:
        return row()
    except Exception as error:  # A user's object may do anything, and printing must still work.
        pass_on_interruption(error)
        return f"<cannot be shown: {type(error).__name__}>"


def _lines(label: str, text: str) -> list[str]:
    lines = [
        line
        for paragraph in in_ascii(text).splitlines()
        for line in textwrap.wrap(
            " ".join(paragraph.split()),
            _WIDTH - _MARGIN,
            subsequent_indent="  ",
            break_on_hyphens=False,
        )
    ]
    return [f"  {label * (not i):{_MARGIN - 2}}{line}" for i, line in enumerate(lines)]


def describe(problem: "SPDE") -> str:
    unnamed = ["u"] if problem.fields == 1 else [f"u[{i}]" for i in range(problem.fields)]
    written, parts = _written(problem, unnamed)
    texts = {name: _attempt(row) for name, row in _rows(problem, written.fields).items()}
    silent = texts["diffusion"] == "additive: 0" and "Brownian motion" in texts["noise"]
    # A part that was replaced since no longer means its text.
    texts |= {name: written.rows[name] for name in parts if parts[name] is getattr(problem, name)}
    if silent:
        texts["noise"] = "none" + DEFAULT
        del texts["diffusion"], texts["calculus"]
    texts["parameters"] = _attempt(lambda: assignments(written.parameters))
    count, fields = problem.basis_box.coordinates, written.fields
    u = fields[0] if len(fields) == 1 else "U"
    noise = " + diffusion" if "dW" in texts.get("diffusion", "") else " + diffusion dW"
    equation = f"d{u} = (linear + drift) dt" + noise * (not silent)
    head = f"{type(problem).__name__} in {count} dimension{'s' * (count > 1)}: {equation}"
    if len(fields) > 1 or problem.is_complex:
        listed = f"U = ({', '.join(fields)})" if len(fields) > 1 else u
        texts = {"fields": listed + ", complex" * problem.is_complex} | texts
    lines = [line for label, text in texts.items() for line in _lines(label, text)]
    return "\n".join([*textwrap.wrap(in_ascii(head), _WIDTH), *lines])
