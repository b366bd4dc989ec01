"""BRIDGE: until every part has its own `_describe`."""

from typing import Any

from .._core.wording import call_text, function_text, nested, value_text
from . import drift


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


def describe_part(part: Any, *arguments: int) -> str:
    if type(part).__name__ == "GridValues" and "_describe" not in vars(type(part)):
        return f"{value_text(part.values)} " + (
            "from wall to wall" if part.ends else "on the collocation grid"
        )
    if hasattr(part, "_describe"):
        return part._describe(*arguments)
    return _drift(part)
