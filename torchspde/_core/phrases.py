"""Small pieces of messages."""


def plural(count: float, noun: str, many: str | None = None) -> str:
    """The noun as it stands after `count`: "path" or "paths". `many` is an irregular plural."""
    if count == 1:
        return noun
    return many or f"{noun}s"


def counted(count: int, noun: str, many: str | None = None) -> str:
    """The count with its noun: "1 path" or "3 paths"."""
    return f"{count} {plural(count, noun, many)}"


def only_if(condition: object, phrase: str) -> str:
    """`phrase` if `condition` is true, and else nothing."""
    return phrase if condition else ""


def first_line(error: BaseException, most: int = 200) -> str:
    """The first line of an error's message, cut to at most so many characters."""
    lines = str(error).strip().splitlines()
    return lines[0][:most] if lines else ""
