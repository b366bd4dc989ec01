"""What compiled Python code does and names."""

import dis
import types
from collections.abc import Iterator


def nested_codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_codes(constant)


def set_by_library(cls: type) -> set[str]:
    """The attributes that the methods of torchspde's classes among `cls`'s bases assign."""
    return {
        instruction.argval
        for base in cls.__mro__
        if base.__module__.startswith("torchspde.")
        for method in vars(base).values()
        if isinstance(method, types.FunctionType)
        for instruction in dis.get_instructions(method)
        if instruction.opname == "STORE_ATTR"
    }
