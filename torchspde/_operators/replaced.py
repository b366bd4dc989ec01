"""Copies of a problem in which some tensors are replaced by others."""

import copy
import functools
import types
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol, TypeVar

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


class Derived(Protocol):
    """A `tensor` that was worked out from others."""

    @property
    def tensor(self) -> Tensor: ...

    def present_value(self) -> Tensor | None:
        """Its value for those as they are now, or None if they are as they were."""


def note_derived(problem: SPDE, derived: Sequence[Derived]) -> None:
    """Remember the tensors that its formulas have worked out from given ones."""
    if derived:
        vars(problem)["_derived"] = list(derived)


def with_current_parameters(problem: SPDE) -> SPDE:
    """`problem`, or a copy in which all that is made from its tensors is up to date."""
    warn_of_replaced_parameters()
    problem = _with_listed_parameters(problem)
    derived: Sequence[Derived] = vars(problem).get("_derived", ())
    values = {id(each.tensor): each.present_value() for each in derived}
    replacements = {identity: value for identity, value in values.items() if value is not None}
    return with_tensors(problem, replacements) if replacements else problem


def _with_listed_parameters(problem: SPDE) -> SPDE:
    """`problem`, or a copy whose formulas hold the tensors that it lists as parameters now.

    They differ under `torch.func.functional_call`, which swaps a module's parameters alone.
    """
    learned = getattr(problem, "learned", None)
    if learned is None:
        return problem
    held = own_tensors(learned)
    # A released pickle notes only that something was derived, and not how.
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
