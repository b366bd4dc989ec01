"""The code that a part of a config names."""

import contextlib
from collections.abc import Iterator, Mapping

import hydra.utils

from ..._storage.libraries import library_of


def recipe(content: object, formulas: bool = True) -> object:
    """`content` in the form that is hashed: sorted, and with the object for each `_target_`.

    Outside a `_target_`, text is `formulas`, whose spaces do not count, and None is an absent key.
    """
    if isinstance(content, str) and formulas:
        return "".join(content.split())
    if isinstance(content, list):
        return [recipe(item, formulas) for item in content]
    if not isinstance(content, Mapping):
        return content
    if "_target_" not in content:
        given = [key for key in content if content[key] is not None or not formulas]
        return {key: recipe(content[key], formulas) for key in sorted(given, key=str)}
    result = {key: recipe(content[key], formulas=False) for key in sorted(content)}
    # One that cannot be imported gets its message where it is used.
    with contextlib.suppress(ImportError, ValueError):
        result["_target_"] = hydra.utils.get_object(content["_target_"])
    return result


def _targets(content: object) -> Iterator[str]:
    """Every `_target_` in `content`, at any depth."""
    if isinstance(content, Mapping):
        if "_target_" in content:
            yield str(content["_target_"])
        content = list(content.values())
    if isinstance(content, list):
        for item in content:
            yield from _targets(item)


def names_own_code(content: object) -> bool:
    """Whether it names a user's code, which can change while the config stays the same."""
    return any(library_of(target.partition(".")[0]) is None for target in _targets(content))
