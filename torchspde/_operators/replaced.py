"""Formulas follow a parameter that was replaced by another tensor, as `functional_call` does."""

import functools
import io
import pickle
import types
from typing import Any, cast

from torch import Tensor, nn

from .._core.errors import InputError
from .description import parameters_of
from .spde import SPDE

# Besides our own classes, the way from a problem to its formulas' tensors leads through these.
_CONTAINERS = dict, list, tuple, nn.Module, nn.ModuleList, functools.partial, types.MethodType


def _copy(problem: SPDE, replacements: dict[int, Tensor]) -> SPDE:
    """A copy of our own parts, which shares all else: tensors, arrays, the user's functions."""
    shared: list[Any] = []

    class Writer(pickle.Pickler):
        def persistent_id(self, thing: Any) -> int | None:
            kind = type(thing)
            is_ours = kind.__module__.partition(".")[0] == "torchspde"
            if thing is problem or is_ours or kind in (int, str, *_CONTAINERS):
                return None
            shared.append(replacements.get(id(thing), thing))
            return len(shared) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, index: int) -> Any:
            return shared[index]

    stream = io.BytesIO()
    Writer(stream).dump(problem)
    return cast(SPDE, Reader(io.BytesIO(stream.getvalue())).load())


def _digits(tensor: Tensor) -> Any:
    """What a change of dtype leaves of it."""
    return None if tensor.is_meta else tensor.detach().float().tolist()


def note_folded(problem: SPDE, folded: dict[str, str]) -> None:
    """`folded` names, for frozen parameters, another that holds a value made from theirs."""
    held = cast(nn.Module, problem.learned)._parameters
    notes = [(name, made, _digits(cast(Tensor, held[name]))) for name, made in folded.items()]
    vars(problem)["_folded"] = notes


def with_current_parameters(problem: SPDE) -> SPDE:
    """`problem`, or a copy whose formulas hold the tensors that it lists as parameters now."""
    held = getattr(getattr(problem, "learned", None), "_parameters", {})
    for name, made, digits in getattr(problem, "_folded", ()):
        if held[name].requires_grad or _digits(held[name]) not in (digits, None):
            raise InputError(
                f"{made} was worked out from {name} while that was frozen, and {name} has since "
                f"changed or thawed. Build the equation before you freeze {name}, or build it anew."
            )
    written, replacements = parameters_of(problem), {}
    for name, now in held.items():
        first = written[name] if isinstance(written[name], Tensor) else written[name].values
        if now is not first:
            replacements[id(first)] = now
    return _copy(problem, replacements) if replacements else problem
