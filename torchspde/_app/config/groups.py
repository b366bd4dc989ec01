"""The shipped configs, and names for them in any letter case."""

from pathlib import Path

from ..._core.text import find

GROUPS = ("experiment", "task", "problem", "scheme", "variant")
_PACKAGE = Path(__file__).parents[2]
# A wheel has the folder inside the package, and a clone has it at the top.
_IS_WHEEL = (_PACKAGE / "conf" / "config.yaml").exists()
CONF = (_PACKAGE if _IS_WHEEL else _PACKAGE.parent) / "conf"


def options(group: str) -> list[str]:
    """The names of the shipped choices in `group`."""
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def option(group: str, name: object) -> str:
    """The shipped choice in `group` that `name` spells."""
    return find(group, name, options(group))
