"""Text as people type it, and for consoles that lack some characters."""

import codecs
import re
import unicodedata
from collections.abc import Collection
from typing import TextIO

from . import validate
from .errors import InputError

# The name of an error handler for `str.encode` and text streams.
SPELL_OUT = "torchspde.spell_out"
_SIGNS = {"−": "-", "–": "-", "×": "*", "·": "*", "²": "^2", "³": "^3", "±": "+-", "√": "sqrt"}
_SIGNS |= {"≤": "<=", "≥": ">=", "≈": "~", "∞": "inf", "…": "...", "→": "->", "∂": "d", "′": "'"}
_SIGNS |= {"½": "1/2", "‖": "||", "⟨": "<", "⟩": ">", "Σ": "sum", "λ": "lambda", "─": "-"}
_SIGNS |= {"≠": "!=", "⁻": "^-", "⋅": "*", "∆": "Delta", "∇": "nabla", "∫": "integral"}


def _spelled(character: str) -> str:
    """The character in ASCII: "eta" for η, "_j" for ⱼ, and else an escape."""
    if character in _SIGNS:
        return _SIGNS[character]
    words = unicodedata.name(character, "").split()
    if words[:1] == ["GREEK"] and len(words) == 4:
        return words[-1].title() if words[1] == "CAPITAL" else words[-1].lower()
    bare = "".join(c for c in unicodedata.normalize("NFKD", character) if c.isascii())
    if not bare:
        return character.encode("ascii", "backslashreplace").decode()
    if "SUBSCRIPT" in words:
        return f"_{bare}"
    if "SUPERSCRIPT" in words:
        return f"^{bare}"
    return bare


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL_OUT, _spell_out)


def in_ascii(text: str) -> str:
    """`text` with all other characters spelled out."""
    return text.encode("ascii", SPELL_OUT).decode()


def printable(text: str, stream: TextIO) -> str:
    """`text` with the characters spelled out that the stream's encoding lacks."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)


def _bare(name: object) -> str:
    """`name` in lower case, without accents or separators."""
    return re.sub(r"[\s_-]", "", in_ascii(str(name))).lower()


def find(label: str, name: object, choices: Collection[str]) -> str:
    """The choice that `name` spells, whatever its letter case, accents and separators."""
    for choice in choices:
        if _bare(choice) == _bare(name):
            return choice
    raise InputError(f"{label}={name} is not known. {validate.suggestion(name, choices)}")
