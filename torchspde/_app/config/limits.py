"""How large a config may be. A few lines of aliases can otherwise fill any memory."""

import re

from ..._core.errors import InputError

MOST_BYTES = 2**22
MOST_VALUES = 200_000
MOST_DEPTH = 50
MOST_REPEATS = 10_000
MOST_ARGUMENT = 100_000
MOST_JOBS = 10_000
_CHARACTERS_PER_VALUE = 100


class Repeats:
    """Counts what aliases or interpolations add to a config, and stops at the limit."""

    def __init__(self, means: str) -> None:
        self.means = means
        self.count = 0

    def add(self, where: str, value: object) -> None:
        self.count += 1
        if isinstance(value, str):
            self.count += len(value) // _CHARACTERS_PER_VALUE
        if self.count > MOST_REPEATS:
            raise InputError(
                f"{where}: {self.means} repeat more than {MOST_REPEATS} values. Use fewer of them."
            )


def require_depth(where: str, depth: int) -> None:
    if depth > MOST_DEPTH:
        raise InputError(
            f"{where} nests more than {MOST_DEPTH} deep, or refers to itself. Make it flatter."
        )


def require_shallow_brackets(where: str, text: str, depth: int = 0) -> None:
    """Refuse `text` if its brackets go too deep, when it stands at `depth` itself."""
    require_depth(where, depth)
    for bracket in re.findall(r"[][(){}]", text):
        depth = depth + 1 if bracket in "[({" else max(depth - 1, 0)
        require_depth(where, depth)
