"""Formulas follow a parameter that was replaced by another tensor, as `functional_call` does."""

import functools
import io
import pickle
import types
from typing import Any, cast

from torch import Tensor, nn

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


def with_current_parameters(problem: SPDE) -> SPDE:
    """`problem`, or a copy whose formulas hold the tensors that it lists as parameters now."""
    written, replacements = parameters_of(problem), {}
    for name, now in getattr(getattr(problem, "learned", None), "_parameters", {}).items():
        first = written[name] if isinstance(written[name], Tensor) else written[name].values
        if now is not first:
            replacements[id(first)] = now
    return _copy(problem, replacements) if replacements else problem
