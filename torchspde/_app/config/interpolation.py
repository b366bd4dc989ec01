"""`${key}` in a config: bounded before it is resolved, and a single factor within a formula."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from ..._core.types import JsonDict
from ..._formulas.tables import note_contents
from . import limits

# The keys that lead to a value, such as ("problem", "drift").
Address = tuple[str, ...]
# ${a.b}, and the key in ${oc.select:a.b} and its like.
_REFERENCE = re.compile(r"\$\{\s*(?:oc\.(?!env)[\w.]+:\s*['\"]?)?([^\s${}:,'\"]+)['\"]?\s*[,}]")
_COMPUTED_KEY = re.compile(r"\$\{\s*(?:oc\.select:)?[^\s${}:]*(?=\$\{)")
_OPERAND = re.compile(r"(?<![\w.\\])(?<!\d[eE][-+])\$\{[\w.\[\]]+\}(?![\w.])")


def _children(value: dict[object, object] | list[object]) -> dict[str, object]:
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {str(key): item for key, item in items}


def _flatten(value: object, address: Address = ()) -> Iterator[tuple[Address, object]]:
    """`value` and all that it holds, each with its address."""
    yield address, value
    if isinstance(value, dict | list):
        for key, item in _children(value).items():
            yield from _flatten(item, (*address, key))


def _target(reference: str, origin: Address) -> Address:
    """The address that a reference names. Leading dots go up from its `origin`."""
    dots = len(reference) - len(reference.lstrip("."))
    return (*(origin[:-dots] if dots else ()), *re.findall(r"[^.\[\]]+", reference))


def require_bounded(content: JsonDict) -> None:
    """Refuse interpolations that nest or repeat too much. They are counted, and not resolved."""
    values = dict(_flatten(content))
    repeats = limits.Repeats("interpolations")

    def follow(where: str, address: Address, depth: int) -> None:
        # A key below another interpolation is reached through that one.
        while address and address not in values and not isinstance(values.get(address[:-1]), dict):
            address = address[:-1]
        value = values.get(address) if address else None
        repeats.add(where, value)
        limits.require_depth(where, depth)
        if isinstance(value, dict | list):
            for key in _children(value):
                follow(where, (*address, key), depth + 1)
        elif isinstance(value, str):
            for reference in _REFERENCE.findall(value):
                follow(where, _target(reference, address), depth + 1)

    texts = {a: v for a, v in values.items() if isinstance(v, str) and "${" in v}
    for address, text in texts.items():
        limits.require_shallow_brackets(".".join(address), text)
        follow(".".join(address), address, 0)
    # Where a key is itself computed, its target is unknown, and may double everything.
    for address, text in texts.items():
        for _ in _COMPUTED_KEY.findall(text):
            for _ in range(repeats.count):
                repeats.add(".".join(address), None)


def _needs_brackets(value: str, before: str, after: str) -> bool:
    """Whether `value` would fall apart if it were pasted between these parts of a formula."""
    is_term = before[-1:] in "+(," and after[:1] in "+-),"
    is_operand = before[-1:] in "+-*/^(,<>=" and after[:1] in "+-*/^),²³<>=!"
    if is_term or not is_operand:
        return False
    with contextlib.suppress(ValueError):
        # Of a number such as 1e-3, only the sign matters.
        value = "-0" if float(value) < 0 else "0"
    is_base_of_power = after.startswith(("^", "**", "²", "³"))
    return not re.fullmatch(r"[\w.]+" if is_base_of_power else r"-?[\w.]+", value)


def _bracket_operands(composed: DictConfig, address: Address, formula: str) -> str:
    """`formula` with brackets where a reference needs them: with a = -2, `${a}^2` is 4."""

    def bracketed(match: re.Match[str]) -> str:
        key = ".".join(_target(match[0][2:-1], address))
        value = str(OmegaConf.select(composed, key))
        before = formula[: match.start()].rstrip()
        after = formula[match.end() :].lstrip()
        return f"({match[0]})" if _needs_brackets(value, before, after) else match[0]

    return _OPERAND.sub(bracketed, formula)


def _set(composed: DictConfig, address: Address, value: str) -> None:
    """Like `OmegaConf.update`, which would split a key at its dots."""
    parent: Any = composed
    for key in address[:-1]:
        parent = parent[int(key) if OmegaConf.is_list(parent) else key]
    parent[int(address[-1]) if OmegaConf.is_list(parent) else address[-1]] = value


def resolve(composed: DictConfig) -> JsonDict:
    """The config as plain values, with every `${key}` filled in."""
    written = cast(JsonDict, OmegaConf.to_container(composed))
    require_bounded(written)
    in_formulas = isinstance(written.get("problem"), dict) and "_target_" not in written["problem"]
    for address, value in _flatten(written):
        is_functional = address[:-1] == ("task", "functionals")
        is_formula = is_functional or (in_formulas and address[:1] == ("problem",))
        if is_formula and isinstance(value, str) and "${" in value:
            _set(composed, address, _bracket_operands(composed, address, value))
    resolved = cast(JsonDict, OmegaConf.to_container(composed, resolve=True, throw_on_missing=True))
    note_contents(resolved.get("problem"))
    return resolved
