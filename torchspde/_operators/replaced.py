"""Copies of a problem in which some tensors are replaced by others."""

import copy
import functools
import types
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import TypeVar, cast

from torch import Tensor, nn

from .._core.captured import warn_of_replaced_parameters
from .._core.errors import InputError
from .._core.module import Part, own_tensors, shallow_copy
from .description import parameters_of
from .spde import SPDE

Held = TypeVar("Held")


def _is_ours(thing: object) -> bool:
    if isinstance(thing, Part | SPDE) or type(thing) in (nn.Module, nn.ModuleList):
        return True
    return type(thing).__module__.partition(".")[0] == "torchspde"


def _contents(thing: object) -> Iterable[object]:
    """What a container or one of our objects holds. A user's function or module stays shut."""
    if isinstance(thing, dict):
        return [*thing.keys(), *thing.values()]
    if isinstance(thing, list | tuple):
        return thing
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.MethodType):
        return [thing.__self__]
    if _is_ours(thing):
        return getattr(thing, "__dict__", {}).values()
    return ()


def _detach_from_original(thing: object) -> None:
    """Let a copy forget its cached properties, and be given other parameters and buffers."""
    if isinstance(thing, nn.Module):
        vars(thing).update(vars(shallow_copy(thing)))
    for base in type(thing).__mro__:
        for name, attribute in vars(base).items():
            if isinstance(attribute, functools.cached_property):
                vars(thing).pop(name, None)


def with_tensors(root: Held, replacements: Mapping[int, Tensor | Part]) -> Held:
    """`root` with `replacements` for the tensors or the parts that have those ids.

    Only the objects on the way to such a tensor are copied, so a mesh keeps its solved modes.
    """
    reached: dict[int, object] = {id(root): root}
    holders: dict[int, list[int]] = defaultdict(list)
    unopened: list[object] = [root]
    while unopened:
        holder = unopened.pop()
        for thing in _contents(holder):
            holders[id(thing)].append(id(holder))
            if id(thing) not in reached:
                reached[id(thing)] = thing
                unopened.append(thing)

    changed: set[int] = set()
    pending = list(replacements)
    while pending:
        identity = pending.pop()
        if identity not in changed:
            changed.add(identity)
            pending.extend(holders[identity])

    # `deepcopy` takes whatever its memo lists for a copy that it has made already.
    memo = {identity: thing for identity, thing in reached.items() if identity not in changed}
    memo.update(replacements)
    result = copy.deepcopy(root, memo)
    for identity in changed & memo.keys():
        if identity not in replacements and _is_ours(memo[identity]):
            _detach_from_original(memo[identity])
    return result


def _digits(tensor: Tensor) -> object:
    """Its values in single precision, which a change of dtype leaves as they are."""
    return None if tensor.is_meta else tensor.detach().float().tolist()


def note_folded(problem: SPDE, folded: dict[str, str]) -> None:
    """Remember the values of frozen parameters from which others were worked out.

    `folded` names, for each such parameter, one that was made from it.
    """
    held = own_tensors(cast(nn.Module, problem.learned))
    notes = [(name, made, _digits(held[name])) for name, made in folded.items()]
    vars(problem)["_folded"] = notes


def with_current_parameters(problem: SPDE) -> SPDE:
    """`problem`, or a copy whose formulas hold the tensors that it lists as parameters now.

    They differ under `torch.func.functional_call`, which swaps a module's parameters alone.
    """
    warn_of_replaced_parameters()
    learned = getattr(problem, "learned", None)
    if learned is None:
        return problem
    held = own_tensors(learned)
    for name, made, digits in getattr(problem, "_folded", ()):
        if held[name].requires_grad or _digits(held[name]) not in (digits, None):
            raise InputError(
                f"{made} was worked out from {name} while that was frozen, and {name} has since "
                f"changed or thawed. Build the equation before you freeze {name}, or build it anew."
            )
    written = parameters_of(problem)
    replacements = {}
    for name, current in held.items():
        given = written[name]
        original = given if isinstance(given, Tensor) else given.values
        if current is not original:
            replacements[id(original)] = current
    return with_tensors(problem, replacements) if replacements else problem
