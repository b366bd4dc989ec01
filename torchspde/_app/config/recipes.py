"""The code that a part of a config names."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import hydra.utils

from ..._storage.libraries import library_of


def recipe(content: Any, formulas: bool = True) -> Any:
    """`content` to be hashed: with the object for each `_target_`, and no spaces in formulas."""
    if isinstance(content, list):
        return [recipe(item, formulas) for item in content]
    if not isinstance(content, Mapping):
        return "".join(content.split()) if formulas and isinstance(content, str) else content
    if "_target_" not in content:
        given = sorted((k for k in content if content[k] is not None or not formulas), key=str)
        return {key: recipe(content[key], formulas) for key in given}
    result = {key: recipe(content[key], False) for key in sorted(content)}
    # One that cannot be imported gets its message where it is used.
    with contextlib.suppress(ImportError, ValueError):
        result["_target_"] = hydra.utils.get_object(content["_target_"])
    return result


def _targets(content: Any) -> Iterator[str]:
    if isinstance(content, Mapping):
        yield from [str(content["_target_"])] if "_target_" in content else []
        content = list(content.values())
    for item in content if isinstance(content, list) else ():
        yield from _targets(item)


def names_own_code(content: Any) -> bool:
    """Whether it names a user's code, which can change while the config stays the same."""
    return any(library_of(target.partition(".")[0]) is None for target in _targets(content))
