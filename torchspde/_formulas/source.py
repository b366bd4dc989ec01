"""A formula's text as Python's grammar can read it, with the way back to what was typed."""

import itertools
import re
import unicodedata
from typing import NoReturn

from .._core.errors import InputError

MOST_CHARACTERS = 1000
MOST_DEPTH = 50
# The spaces keep a sign from joining its neighbour, as two stars or two names would.
_SPELLINGS = {"^": "**", "−": "-", "–": "-", "×": " * ", "·": " * ", "⋅": " * ", "π": "pi"}
_SPELLINGS |= {"≤": "<=", "≥": ">=", "≠": "!=", "∆": "Δ", "∇²": "Δ", "∇^2": "Δ"}
_RAISED = "[⁺⁻]?[⁰¹²³⁴-⁹]+"
_WORDS_ONLY = re.compile(r"(?:[\w\s,.:']|(?<=\w\w)[-–](?=[^\W\d]{2}))*")


def _without_comments(label: str, text: str) -> str:
    """The text on one line. A comment that could be part of the formula is refused."""
    lines = [line.partition("#") for line in text.splitlines()]
    for formula, sign, comment in lines:
        if sign and (formula[-1:].strip() or not _WORDS_ONLY.fullmatch(comment)):
            raise InputError(
                f"{label}: the # would leave out {comment.strip()[:60]!r}. Remove it, or put the "
                "comment outside the formula."
            )
    return " ".join(word for formula, _, _ in lines for word in formula.split())


def _in_python(token: str) -> str:
    if re.fullmatch(_RAISED, token):
        return f"**({unicodedata.normalize('NFKC', token).replace('−', '-')})"
    return _SPELLINGS.get(token, token)


class FormulaText:
    """The formula as it was `typed`, and as `python` spells it."""

    def __init__(self, label: str, text: str) -> None:
        self.label = label
        self.typed = _without_comments(label, text)
        if len(self.typed) > MOST_CHARACTERS:
            raise InputError(
                f"{label} has {len(self.typed)} characters: use at most {MOST_CHARACTERS}."
            )
        tokens = re.finditer(rf"∇²|∇\^2|{_RAISED}|.", self.typed)
        pieces = {token.start(): _in_python(token[0]) for token in tokens}
        for place, following in itertools.pairwise(list(pieces)):
            if self.typed[place] in "∇∆" and pieces[following] == " ":
                pieces[following] = ""
        self.python = "".join(pieces.values())
        # For each character of `python`, its place in `typed`.
        self._places = [place for place, piece in pieces.items() for _ in piece]
        self._require_shallow_brackets()
        self._require_plain_powers()

    def fail(self, position: int, problem: str) -> NoReturn:
        """Raise an error that marks the character at this position of `python`."""
        place = self._places[position] if 0 <= position < len(self._places) else len(self.typed)
        raise InputError(f"{self.label}: {problem}\n  {self.typed}\n  {' ' * place}^")

    def _require_shallow_brackets(self) -> None:
        depth = 0
        for position, character in enumerate(self.python):
            depth += {"(": 1, ")": -1}.get(character, 0)
            if depth > MOST_DEPTH:
                problem = f"brackets nest more than {MOST_DEPTH} deep. Simplify the formula."
                self.fail(position, problem)

    def _require_plain_powers(self) -> None:
        raised_twice = re.search(rf"(?<!∇){_RAISED} ?(\^|\*\*)", self.typed)
        if raised_twice:
            position = self._places.index(raised_twice.start())
            self.fail(position, "this power is ambiguous. Add brackets, as in (u^2)^3.")
