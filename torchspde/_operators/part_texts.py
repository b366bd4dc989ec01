"""BRIDGE: until every part has its own `_describe`."""

from typing import Any

from .._core.wording import call_text, function_text, nested, value_text
from .._noise.wiener import QWiener, ScalarWiener
from ..spectra import Radial, Spectrum
from . import diffusion, drift, terms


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


def describe_part(part: Any, *arguments: int) -> str:
    if type(part).__name__ == "GridValues" and "_describe" not in vars(type(part)):
        return f"{value_text(part.values)} " + (
            "from wall to wall" if part.ends else "on the collocation grid"
        )
    if hasattr(part, "_describe"):
        return part._describe(*arguments)
    if isinstance(part, QWiener):
        return _noise(part, *arguments)
    return _drift(part) if isinstance(part, drift.Drift) else _diffusion(part)
