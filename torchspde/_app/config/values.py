"""A value as a user types it on the command line, in the form that Hydra's grammar needs."""

import contextlib
import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from ..._core.errors import InputError
from . import groups, limits
from .text import TEXT_KEYS


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _text_value(key: str, value: str, sweep: bool) -> str:
    """A name or a path, quoted so that Hydra reads no number or list in it."""
    if value.lower() == "null":
        return value
    if re.fullmatch(r"'[^']*'|\"[^\"]*\"", value):
        return value[0] + os.path.expanduser(value[1:-1]) + value[-1]
    if key.endswith("_dir"):
        return _quoted(os.path.expanduser(value))
    if sweep and "," in value:
        return ",".join(_text_value(key, part, sweep=False) for part in value.split(","))
    # A sweep's folders are named after its overrides, so plain words stay as they are.
    is_plain = re.fullmatch(r"[A-Za-z][\w.-]*|[1-9]\d*", value, re.ASCII)
    is_literal = value.lower() in ("true", "false", "inf", "nan")
    return value if is_plain and not is_literal else _quoted(value)


def group_value(group: str, value: str, strict: bool) -> str:
    """Choices from a group, spelled as their files are. Unless `strict`, unknown ones pass."""
    if value == "null" or "(" in value:
        return value
    try:
        return re.sub(r"[^,\[\]]+", lambda name: groups.option(group, name[0]), value)
    except InputError:
        if strict:
            raise
        return value


def _single_value(value: str) -> str:
    if value[:1] in "'\"[{$":
        return value
    # Hydra's grammar takes brackets for its own functions and has no ^.
    return _quoted(value) if re.search(r"[()^ ~=#'<>!]|[^\x00-\x7f]", value) else value


def _swept_values(value: str) -> str:
    """Values with commas between them, such as sin(u),min(u,1), with any formulas quoted."""
    # A sweep's folders are named after its overrides, so what Hydra can read stays as it is.
    with contextlib.suppress(HydraException):
        OverridesParser.create().parse_overrides([f"key={value}"])
        return value
    parts = [""]
    depth = 0
    # A piece is a quoted text or a single character.
    for piece in re.findall(r"'[^']*'|\"[^\"]*\"|.", value, re.DOTALL):
        if piece in ("(", "[", "{"):
            depth += 1
        elif piece in (")", "]", "}"):
            depth -= 1
        if piece == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += piece
    return ",".join(_single_value(part.strip()) for part in parts)


def setting_value(key: str, value: str, sweep: bool) -> str:
    """The value of any key that is no group."""
    if key.lstrip("+") in TEXT_KEYS:
        return _text_value(key, value, sweep)
    limits.require_shallow_brackets(key[:60], value, key.count("."))
    unclosed = sum(map(value.count, "[{")) - sum(map(value.count, "]}"))
    if value[:1] in ("[", "{") and unclosed > 0:
        raise InputError(
            f"{key}={value[:60]} ends before its bracket closes, since the shell splits at a "
            f"space. Leave the spaces out, as in modes=[4,8], or quote it: '{key}=...'."
        )
    if not sweep and re.fullmatch(r"-?\d+,\d+([eE]-?\d+)?", value):
        raise InputError(
            f"{key}={value} has a comma. For a decimal comma write {value.replace(',', '.')}, for "
            f"thousands {value.replace(',', '')}, for a list [{value}], and for a sweep add "
            "--multirun."
        )
    if sweep and re.match(r"(range|glob|choice)\(", value):
        return value
    if sweep and "," in value:
        return _swept_values(value)
    return _single_value(value)
