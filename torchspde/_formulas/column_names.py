"""Which of a file's columns or arrays are the points, and which the values."""

from collections.abc import Sequence

import numpy as np

from .._core.errors import InputError

# A lone column of such a name holds points, whose values are missing.
_NAMES_OF_POINTS = ("position", "distance", "coordinate", "location", "t", "time")


def _position(label: str, name: str, names: list[str]) -> int | None:
    found = [i for i, each in enumerate(names) if each == name]
    found = found or [i for i, each in enumerate(names) if each.lower() == name.lower()]
    if len(found) > 1:
        raise InputError(f"{label} has two columns named {name}. Rename or remove one.")
    return found[0] if found else None


def places_of(
    label: str, names: list[str], axes: Sequence[str], values: Sequence[str]
) -> list[int | None]:
    """The positions of `axes` and then of `values` among the `names`, which may all be empty.

    Those that are not named take the remaining columns in order, if there are just as many. If the
    file holds values alone, the axes have None.
    """
    # pandas writes its index as a column without a name.
    usable = [place for place, name in enumerate(names) if name or not any(names)]
    of_axes = [_position(label, name, names) for name in axes]
    of_values = [_position(label, name, names) for name in values]
    free = [place for place in usable if place not in (*of_axes, *of_values)]
    names_points = any(names[place].lower() in _NAMES_OF_POINTS for place in free)
    has_no_points = set(of_axes) == {None} and len(usable) == len(values) and not names_points
    places = of_values if has_no_points else [*of_axes, *of_values]

    may_swap_fields = len(values) > 1 and None in of_values and any(names)
    may_be_series = None in of_axes and any(names[place].lower() in ("t", "time") for place in free)
    if len(free) == places.count(None) and not (may_swap_fields or may_be_series):
        places = [free.pop(0) if place is None else place for place in places]
    if None in places:
        wanted = values if has_no_points else (*axes, *values)
        found = f"its columns are {', '.join(filter(None, names))}. Rename the one that is meant."
        if not any(names):
            found = f"it has {len(names)} without names. Give them names."
        raise InputError(f"{label} has no column {wanted[places.index(None)]}: {found}")
    return [*of_axes, *places] if has_no_points else places


def require_ordered(label: str, points: Sequence[float] | np.ndarray) -> None:
    """Refuse to take a column that is not named x for the points, unless it looks like them."""
    steps = np.diff(points)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(
            f"{label} names no x, and the numbers that would be taken for it are not in order. "
            "Name the points x."
        )
