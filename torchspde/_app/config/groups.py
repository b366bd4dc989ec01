"""The shipped configs, and names for them in any letter case."""

from pathlib import Path
from typing import Any

from ..._core.text import find

GROUPS = ("experiment", "task", "problem", "scheme", "variant")
_PACKAGE = Path(__file__).parents[2]
# A wheel has the folder inside the package, and a clone has it at the top.
CONF = (
    _PACKAGE / "conf" if (_PACKAGE / "conf" / "config.yaml").exists() else _PACKAGE.parent / "conf"
)


def options(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def option(group: str, name: Any) -> str:
    return find(group, name, options(group))
