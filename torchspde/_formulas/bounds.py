"""The key `bounds`."""

from .._core.errors import InputError
from .keys import each_field
from .scope import Scope

Range = list[float | None]
# For the lower and the upper side, the texts that leave it open.
_OPEN = (("None", "-inf"), ("None", "inf"))


def _range_from(label: str, given: object, scope: Scope) -> Range:
    if given is None:
        return [None, None]
    if not isinstance(given, list) or len(given) != 2:
        raise InputError(
            f"{label}={given!r} is not valid: give the least and the greatest value, as in "
            "[0, None] (null in YAML) or [-1, 1]. A system may map each field to its own."
        )
    sides = zip(given, _OPEN, strict=True)
    return [None if str(bound) in texts else scope.fixed(label, bound) for bound, texts in sides]


def ranges_from(given: object, scope: Scope) -> list[Range] | None:
    """The range of each real field, with its formulas worked out. None if nothing is bounded."""
    settings = each_field("bounds", given, scope.fields, missing=None)
    ranges = [_range_from(label, own, scope) for label, own in settings]
    if all(own == [None, None] for own in ranges):
        return None
    return [own for own in ranges for _ in range(scope.parts)]
