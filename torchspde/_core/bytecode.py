"""What compiled Python code does and names."""

import builtins
import dis
import functools
import types
from collections.abc import Iterator
from typing import NamedTuple

# These come and go with the layout of the source, and with where a name was imported.
_IDLE = {"NOP", "EXTENDED_ARG", "RESUME", "PUSH_NULL", "PRECALL"}
_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")
_GLOBAL_LOADS = ("LOAD_GLOBAL", "LOAD_NAME")


def nested_codes(code: types.CodeType) -> Iterator[types.CodeType]:
    """`code`, and that of every function, class and comprehension within it."""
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


@functools.lru_cache(maxsize=256)
def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname not in _IDLE]


def operations(code: types.CodeType) -> list[object]:
    """The arguments and the steps, without docstrings, line numbers or the names of locals."""
    steps = _instructions(code)

    def operand(step: dis.Instruction) -> object:
        if step.opcode in dis.hasjrel or step.opcode in dis.hasjabs:
            # A jump counts by the number of the step that it goes to.
            return sum(other.offset < step.argval for other in steps)
        if step.opcode in dis.hasconst:
            constant = code.co_consts[step.arg or 0]
            if isinstance(constant, frozenset):
                return sorted(map(repr, constant))
            return operations(constant) if isinstance(constant, types.CodeType) else constant
        return step.argval if step.opcode in dis.hasname else step.arg

    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    listed = [(step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), operand(step)) for step in steps]
    return [arguments, code.co_argcount, listed]


def _names_in(step: dis.Instruction) -> tuple[str, ...]:
    """The variables that a step loads or stores. From Python 3.13 on, there may be two."""
    return step.argval if isinstance(step.argval, tuple) else (step.argval,)


def _imports(function: types.FunctionType, steps: list[dis.Instruction]) -> dict[str, object]:
    """What the import statements among `steps` bind."""
    bound: dict[str, object] = {}
    module = value = from_list = None
    for index, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            level = steps[index - 2].argval
            from_list = steps[index - 1].argval
            try:
                module = __import__(step.argval, function.__globals__, None, from_list, level)
            except ImportError:
                module = None
            value = module
        elif step.opname == "IMPORT_FROM":
            value = getattr(module, step.argval, None)
            if not from_list:
                # `import a.b.c as d` walks down from a.
                module = value
        elif step.opname.startswith("STORE_") and value is not None:
            bound[_names_in(step)[0]] = value
            value = None
    return bound


class GlobalUse(NamedTuple):
    """Something from outside a function that it reads.

    Attributes:
        name: as the function spells it, such as "np.sin".
        value: the object.
        address: for an attribute of a module, its full name, such as "numpy.sin".
        owner: that module.
    """

    name: str
    value: object
    address: str = ""
    owner: types.ModuleType | None = None


def closed_over(function: types.FunctionType) -> dict[str, object]:
    """The variables in the function's closure."""
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            variables[name] = cell.cell_contents
        except ValueError:  # It has not been assigned yet.
            continue
    return variables


def references(function: types.FunctionType) -> Iterator[GlobalUse]:
    """The globals, closed-over variables and imports that the function reads, by name.

    `module.name` is followed to its value, so that the rest of the module does not count.
    """
    steps = [step for code in nested_codes(function.__code__) for step in _instructions(code)]
    local = _imports(function, steps) | closed_over(function)
    outer = vars(builtins) | function.__globals__
    for index, step in enumerate(steps):
        if step.opname in _GLOBAL_LOADS:
            scope = outer if step.argval in outer else local
        elif step.opname.endswith("DEREF") or "LOAD_FAST" in step.opname:
            scope = local
        else:
            continue
        for name in _names_in(step):
            if name in scope:
                yield _follow(GlobalUse(name, scope[name]), steps[index + 1 : index + 9])


def _follow(found: GlobalUse, following: list[dis.Instruction]) -> GlobalUse:
    """What the `following` steps take out of `found`, as far as they go through modules."""
    for step in following:
        owner = found.value
        member = step.argval
        if step.opname not in _ATTRIBUTE_LOADS or not isinstance(owner, types.ModuleType):
            break
        if not hasattr(owner, member):
            break
        address = f"{owner.__name__}.{member}"
        found = GlobalUse(f"{found.name}.{member}", getattr(owner, member), address, owner)
    return found
