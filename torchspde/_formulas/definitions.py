"""The keys `define` and `functions`: names for expressions, for potentials and for Python code."""

from collections.abc import Mapping
from typing import NamedTuple

from .._bases.box import Box
from .._core.errors import InputError
from .._core.stored import stored_as
from .._core.types import UserFunction
from .elementary import ARGUMENTS
from .keys import checked
from .vectors import VECTOR_CALLS


@stored_as("Definition")
class Definition(NamedTuple):
    """What a name under `define` stands for: its `text`, or the potential that has this source.

    Attributes:
        text: A formula.
        boundary: A potential's walls, as they were given.
        walls: The same, once the domain is known.
    """

    text: str | float
    boundary: object = None
    walls: Box | None = None

    def as_text(self) -> str:
        text = " ".join(str(self.text).split())
        if self.boundary is None:
            return text
        walls = str(self.boundary).replace("'", "")
        return f"invlap({text}) with the boundary {walls}"


def walls_name(potential: str) -> str:
    """The name under which a formula holds a potential's walls. No parameter can have it."""
    return f"{potential}.walls"


def definitions_from(given: object) -> dict[str, Definition]:
    """Those of the key `define`."""
    definitions = {}
    for name, value in checked("problem.define", {} if given is None else given).items():
        label = f"problem.define.{name}"
        boundary = None
        if isinstance(value, Mapping):
            keys = checked(label, value, ["invlap", "boundary"])
            if keys.get("invlap") is None or keys.get("boundary") is None:
                raise InputError(
                    f"{label} is not a potential: give its source and its walls, as in "
                    "{invlap: -u, boundary: {value: x}}."
                )
            value = keys["invlap"]
            boundary = keys["boundary"]
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise InputError(
                f"{label}={value!r:.60} is not valid: give a formula. Tensors and tables go under "
                "parameters, and Python code under functions."
            )
        definitions[name] = Definition(value, boundary)
    return definitions


def functions_from(given: object) -> dict[str, UserFunction]:
    """Those of the key `functions`."""
    functions = checked("problem.functions", {} if given is None else given)
    for name, function in functions.items():
        if name in (*ARGUMENTS, *VECTOR_CALLS):
            raise InputError(f"problem.functions: {name!r} is taken. Choose another name.")
        if not callable(function) or isinstance(function, type):
            raise InputError(
                f"problem.functions.{name}={function!r:.60} is not valid: give a Python function "
                "or an nn.Module, or in YAML {_target_: module.name}. A formula goes under define."
            )
    return functions
