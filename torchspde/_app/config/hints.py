"""What was probably meant by a key that does not exist."""

from collections.abc import Collection

from ..._core import validate
from ..._formulas.keys import key_meant
from . import groups
from .text import read_yaml

_OTHER_NAMES = {"N": "modes", "K": "noise_modes", "M": "steps", "nx": "modes", "nt": "steps"}
_OTHER_NAMES |= {"samples": "paths", "method": "scheme", "solver": "scheme", "out": "output_dir"}
_SPACINGS = {
    ("dt", "h", "time_step", "timestep", "step_size"): "Write dt.",
    ("dx", "resolution"): "Give modes, the number of them on each axis.",
}
_SCHEME_OPTIONS = ("tamed", "propagator", "exact_variance", "exact_convolution")


def tasks_with(name: str) -> list[str]:
    """Each task that has the key `name`, in the form task=simulate."""
    files = {task: groups.CONF / "task" / f"{task}.yaml" for task in groups.options("task")}
    return [f"task={task}" for task, file in files.items() if name in read_yaml(file)["task"]]


def _for_misplaced(name: str, known: Collection[str]) -> str | None:
    """A hint if `name` is another word for a key, or a key of another section."""
    for spellings, hint in _SPACINGS.items():
        if name in spellings:
            return hint
    if name in _OTHER_NAMES:
        return f"Write {_OTHER_NAMES[name]}."
    if name in _SCHEME_OPTIONS:
        return f"Write scheme.{name}."
    elsewhere = [key for key in known if key.rpartition(".")[2] == name]
    if elsewhere:
        return f"Write {min(elsewhere, key=len)}."
    tasks = tasks_with(name)
    if tasks:
        return f"Write task.{name}, with {' or '.join(tasks)}."
    meant = key_meant(name)
    if not meant:
        return None
    if "problem._target_" in known:
        return (
            f"This problem is made in Python, which sets its {meant}. An equation in "
            f"formulas, such as problem=equation, takes problem.{meant}."
        )
    return f"Write problem.{meant}."


def for_key(key: str, known: Collection[str]) -> str:
    """A hint for an unknown key, or "" if there is none. All keys are dotted paths."""
    parent, _, name = key.rpartition(".")
    if parent in ("", "task", "problem"):
        hint = _for_misplaced(name, known)
        if hint:
            return hint
    siblings = {k.rpartition(".")[2]: k for k in known if k.rpartition(".")[0] == parent}
    siblings.pop("_target_", None)
    if not siblings:
        return ""
    hint = validate.suggestion(name, siblings)
    return hint.replace("mean '", f"mean '{parent}.") if parent else hint
