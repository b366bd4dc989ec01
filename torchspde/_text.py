"""Text for consoles that lack some characters."""

import codecs
import unicodedata

# The name of an error handler for `str.encode` and text streams.
SPELL_OUT = "torchspde.spell_out"
_SIGNS = {"−": "-", "–": "-", "×": "*", "·": "*", "²": "^2", "³": "^3", "±": "+-", "√": "sqrt"}
_SIGNS |= {"≤": "<=", "≥": ">=", "≈": "~", "∞": "inf", "…": "...", "→": "->", "∂": "d", "′": "'"}
_SIGNS |= {"½": "1/2", "‖": "||", "⟨": "<", "⟩": ">", "Σ": "sum", "λ": "lambda", "─": "-"}


def _spelled(character: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character]
    words = unicodedata.name(character, "").split()
    if words[:1] == ["GREEK"] and len(words) == 4:
        return words[-1].title() if words[1] == "CAPITAL" else words[-1].lower()
    bare = "".join(c for c in unicodedata.normalize("NFKD", character) if c.isascii())
    mark = "_" if "SUBSCRIPT" in words else "^" if "SUPERSCRIPT" in words else ""
    return mark + bare if bare else character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL_OUT, _spell_out)


def in_ascii(text: str) -> str:
    return text.encode("ascii", SPELL_OUT).decode()
