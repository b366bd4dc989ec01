"""Working out from its signature which arguments a user's function takes."""

import dis
import functools
import inspect
import types
from collections.abc import Sequence
from inspect import Parameter

from torch import nn

from .errors import InputError, warn
from .types import UserFunction

# The roles of a function's arguments in its own order, such as ("t", "x", "u").
Form = tuple[str, ...]
# The role that a parameter's name claims, in functions of grid values and of coefficients.
_ROLES_ON_GRID = {"t": "t", "time": "t", "x": "x", "u": "u"}
_ROLES_IN_MODES = {"t": "t", "time": "t", "y": "y"}
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


def signature_of(function: UserFunction) -> inspect.Signature:
    try:
        return inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    except ValueError:  # Built-ins such as torch.sin have no signature.
        return inspect.signature(lambda value: value)


def parameter_names(function: UserFunction) -> list[str]:
    return list(signature_of(function).parameters)


def ignores_argument(function: UserFunction, position: int) -> bool:
    """Whether `function` is plain Python code that never names its argument at this position."""
    if not isinstance(function, types.FunctionType):
        return False
    code = function.__code__
    return position < code.co_argcount and code.co_varnames[position] not in _names_used(code)


@functools.lru_cache(maxsize=256)
def _names_used(code: types.CodeType) -> frozenset[str]:
    """The local names that the code reads or writes, in its inner functions too."""
    names = set(code.co_cellvars)
    for instruction in dis.get_instructions(code):
        if instruction.opcode in dis.haslocal:
            # Newer versions of Python load two names in one instruction.
            name = instruction.argval
            names.update(name if isinstance(name, tuple) else [name])
    return frozenset(names)


def keeps_default(function: UserFunction, axes: int) -> str | None:
    """The name of a constant, like p in f(j, p=2), among parameters that would get mode numbers."""
    parameters = list(signature_of(function).parameters.values())
    for parameter in parameters[1:axes]:
        has_value = parameter.default is not parameter.empty and parameter.default is not None
        if has_value and parameter.name[0] not in "ijklmn":
            return parameter.name
    return None


def _claimed_roles(names: Sequence[str], form: Form) -> list[str | None]:
    """The role that each parameter's name claims in a function of this form, if it claims one."""
    if "y" in form:
        return [_ROLES_IN_MODES.get(name) for name in names]
    roles = dict(_ROLES_ON_GRID)
    if "u" in form and "u" not in names:
        # Elsewhere the solution is often called y, or x.
        place_of_u = form.index("u")
        if place_of_u < len(names) and names[place_of_u] == "x":
            roles["y" if "y" in names else "x"] = "u"
    return [roles.get(name) for name in names]


def _fits_in_order(names: Sequence[str], form: Form) -> bool:
    """Whether no parameter's name claims another role than `form` gives it."""
    claims = _claimed_roles(names[: len(form)], form)
    return all(claim in (None, role) for claim, role in zip(claims, form, strict=False))


def _form_by_name(names: Sequence[str], forms: Sequence[Form]) -> Form | None:
    """The form in which t and x go by name, and the other parameters take the rest in order."""
    longest = max(forms, key=len)
    if "u" in longest and "u" not in names and "y" not in names:
        claims = [_ROLES_ON_GRID.get(name) for name in names]
    else:
        claims = _claimed_roles(names, longest)
    unclaimed = [role for role in longest if role not in ("t", "x", *claims)]
    if claims.count(None) != len(unclaimed):
        return None
    form = tuple(claim or unclaimed.pop(0) for claim in claims)
    has_no_repeats = len(set(form)) == len(form)
    return form if form and has_no_repeats and set(form) <= set(longest) else None


def _count_to_fill(
    owner: str, positional: Sequence[Parameter], names: Sequence[str], forms: Sequence[Form]
) -> int:
    """How many parameters must get an argument: those with no default, or named for a role."""
    roles = {role for form in forms for role in form}
    shortest = min(forms, key=len)
    count = sum(parameter.default is parameter.empty for parameter in positional)
    while count < len(names) and names[count] in roles:
        is_complete = count == len(shortest) and names[0] not in roles - set(shortest)
        lacks_a_role = len(names) < max(map(len, forms))
        default = positional[count].default
        # t=0 or t=None stands in for the time, and t=2 is a constant.
        if is_complete and lacks_a_role and isinstance(default, int | float) and default:
            warn(
                f"{owner} leaves {positional[count]} at its default. If it is the time or the "
                "position, drop the default. If it is a constant, give it another name."
            )
            break
        count += 1
    return count


def form_of(
    owner: str, function: object, forms: Sequence[Form], fix: str = "", named: bool = True
) -> Form:
    """The arguments that `function` takes, in its own order.

    Parameters with defaults keep them where the forms allow it, and a parameter that is named
    t, x or u gets nothing else.

    Args:
        owner: what takes the function, for messages.
        function: what the user gave.
        forms: the forms that `owner` accepts.
        fix: advice for a function that has none of them.
        named: False ignores the parameters' names, where they could be given nothing else anyway.
    """
    spelled = " or ".join(f"f({', '.join(form)})" for form in forms)
    wanted = f"{owner} needs a function {spelled}"
    if not callable(function):
        raise InputError(f"{wanted}, not {function!r}.")
    signature = signature_of(function)
    refusal = f"{wanted}, and this one is f{signature}. {fix}".strip()
    parameters = signature.parameters.values()
    positional = [parameter for parameter in parameters if parameter.kind in _POSITIONAL]
    names = [parameter.name if named else "" for parameter in positional]
    to_fill = _count_to_fill(owner, positional, names, forms)
    if any(p.kind is p.KEYWORD_ONLY and p.default is p.empty for p in parameters):
        raise InputError(refusal)

    takes_any_number = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    for form in forms if takes_any_number else sorted(forms, key=len):
        has_room = takes_any_number or len(form) <= len(names)
        if has_room and to_fill <= len(form) and _fits_in_order(names, form):
            _warn_if_misnamed(owner, function, names, form)
            return form
    by_name = _form_by_name(names[:to_fill], forms)
    if by_name is not None:
        return by_name
    shortest = min(forms, key=len)
    if to_fill == 1 and shortest in (("u",), ("y",)):
        _warn_if_misnamed(owner, function, names, shortest)
        return shortest
    raise InputError(refusal)


def _warn_if_misnamed(owner: str, function: object, names: Sequence[str], form: Form) -> None:
    """Warn of a function of the solution alone whose parameter is named like the time or place."""
    if form == ("u",):
        suspects = {"t", "time", "x"}
        whole = "f(t, x, u)"
    elif form == ("y",):
        suspects = {"t", "time"}
        whole = "f(t, y)"
    else:
        return
    is_users = inspect.isfunction(function) and not str(function.__module__).startswith("torch.")
    if is_users and names and names[0] in suspects:
        warn(
            f"{owner} calls f({names[0]}) with the solution. If {names[0]} is the time or the "
            f"position, write {whole}. If it is the solution, name it {form[0]}."
        )
