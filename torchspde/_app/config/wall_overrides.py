"""A wall's condition on the command line replaces the one before, which Hydra would merge with."""

import re

from hydra.core.override_parser.overrides_parser import OverridesParser

_KEY = re.compile(r"(\+{0,2})(problem\.boundary(?:\.\w+)*)=(.*\{.*)", re.DOTALL)
_CONDITIONS = {"value", "slope", "robin", "flux"}
_BLANK = "no_wall_yet"


def is_blanking(override: str) -> bool:
    """Whether `replacing_walls` added this override."""
    return override.lstrip("+").startswith("problem.boundary") and _BLANK in override


def _is_whole(given: object) -> bool:
    """Whether a value for some walls leaves nothing of the earlier ones to keep."""
    if not isinstance(given, dict):
        return True
    if given.keys() == {"left", "right"}:
        return all(map(_is_whole, given.values()))
    # A field may be called flux, and then holds a wall where a condition holds data.
    return any(
        key in _CONDITIONS
        and not isinstance(data, dict)
        and str(data).lower() not in ("dirichlet", "neumann", "periodic")
        for key, data in given.items()
    )


def _blanked(given: object) -> str:
    """`given` in Hydra's grammar, with a blank for each wall that it sets."""
    if not isinstance(given, dict) or _is_whole(given):
        return _BLANK
    return "{" + ",".join(f"{key}:{_blanked(inner)}" for key, inner in given.items()) + "}"


def replacing_walls(override: str) -> list[str]:
    """`override`, after one that blanks the walls that it gives."""
    match = _KEY.fullmatch(override)
    if not match:
        return [override]
    signs, key, value = match.groups()
    parsed = OverridesParser.create().parse_overrides([override])[0]
    choices = list(parsed.sweep_iterator()) if parsed.is_choice_sweep() else [parsed.value()]
    blanks = {_blanked(choice) for choice in choices}
    if len(blanks) > 1:
        return [override]
    # A sweep keeps one override for each spelling of a key, so the two differ in their signs.
    if signs:
        is_mappings = all(isinstance(choice, dict) for choice in choices)
        return [f"++{key}={blanks.pop()}", f"+{key}={value}"] if is_mappings else [override]
    return [f"{key}={blanks.pop()}", f"++{key}={value}"]
