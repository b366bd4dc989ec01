"""The shipped configs, and names for them in any letter case."""

import re
from pathlib import Path
from typing import Any

from ... import _validate
from ..._errors import InputError

GROUPS = ("experiment", "task", "problem", "scheme", "variant")
_PACKAGE = Path(__file__).parents[2]
# A wheel has the folder inside the package, and a clone has it at the top.
CONF = (
    _PACKAGE / "conf" if (_PACKAGE / "conf" / "config.yaml").exists() else _PACKAGE.parent / "conf"
)


def _bare(name: Any) -> str:
    return re.sub(r"[\s_-]", "", str(name)).lower()


def options(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def find(label: str, name: Any, choices: list[str]) -> str:
    for choice in choices:
        if _bare(choice) == _bare(name):
            return choice
    raise InputError(f"{label}={name} is not known. {_validate.suggestion(name, choices)}")


def option(group: str, name: Any) -> str:
    return find(group, name, options(group))
