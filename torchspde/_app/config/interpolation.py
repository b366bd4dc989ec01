"""`${key}` in a config: bounded before it is resolved, and a single factor within a formula."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

from omegaconf import DictConfig, OmegaConf

from ..._formulas.tables import note_contents
from . import limits

Address = tuple[str, ...]
# ${a.b}, and the key in ${oc.select:a.b} and its like.
_REFERENCE = re.compile(r"\$\{\s*(?:oc\.(?!env)[\w.]+:\s*['\"]?)?([^\s${}:,'\"]+)['\"]?\s*[,}]")
_COMPUTED_KEY = re.compile(r"\$\{\s*(?:oc\.select:)?[^\s${}:]*(?=\$\{)")
_OPERAND = re.compile(r"(?<![\w.\\])(?<!\d[eE][-+])\$\{[\w.\[\]]+\}(?![\w.])")


def _children(value: Any) -> dict[str, Any]:
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {str(key): item for key, item in items}


def _flatten(value: Any, address: Address = ()) -> Iterator[tuple[Address, Any]]:
    yield address, value
    if isinstance(value, dict | list):
        for key, item in _children(value).items():
            yield from _flatten(item, (*address, key))


def _target(reference: str, origin: Address) -> Address:
    dots = len(reference) - len(reference.lstrip("."))
    return (*(origin[:-dots] if dots else ()), *re.findall(r"[^.\[\]]+", reference))


def require_bounded(content: dict[str, Any]) -> None:
    """Follow every reference as resolving would, counting in place of copying."""
    values, repeats = dict(_flatten(content)), limits.Repeats("interpolations")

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


def _bracket_operands(composed: DictConfig, address: Address, formula: str) -> str:
    """With a = -2, `${a}^2` is 4, where pasted text would give -4."""

    def bracketed(match: re.Match[str]) -> str:
        before, after = formula[: match.start()].rstrip(), formula[match.end() :].lstrip()
        value = str(OmegaConf.select(composed, ".".join(_target(match[0][2:-1], address))))
        is_term = before[-1:] in "+(," and after[:1] in "+-),"
        is_operand = before[-1:] in "+-*/^(,<>=" and after[:1] in "+-*/^),²³<>=!"
        atom = r"[\w.]+" if after.startswith(("^", "**", "²", "³")) else r"-?[\w.]+"
        with contextlib.suppress(ValueError):
            value = "-0" if float(value) < 0 else "0"
        return (
            match[0] if is_term or not is_operand or re.fullmatch(atom, value) else f"({match[0]})"
        )

    return _OPERAND.sub(bracketed, formula)


def resolve(composed: DictConfig) -> Any:
    written: Any = OmegaConf.to_container(composed)
    require_bounded(written)
    in_formulas = isinstance(written.get("problem"), dict) and "_target_" not in written["problem"]
    for address, value in _flatten(written):
        is_functional = address[:-1] == ("task", "functionals")
        is_formula = is_functional or (in_formulas and address[:1] == ("problem",))
        if is_formula and isinstance(value, str) and "${" in value:
            parent: Any = composed
            for key in address[:-1]:
                parent = parent[int(key) if OmegaConf.is_list(parent) else key]
            last = int(address[-1]) if OmegaConf.is_list(parent) else address[-1]
            parent[last] = _bracket_operands(composed, address, value)
    resolved: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    note_contents(resolved.get("problem"))
    return resolved
