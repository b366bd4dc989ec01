"""The memory of the arrays that an object keeps alive."""

import contextlib
import gc
from types import FunctionType, ModuleType
from weakref import ProxyTypes

import numpy as np
from torch import Tensor

# A user's function may lead to any number of objects, which are the user's to hold.
_MOST_OBJECTS = 20_000


def _parts_of(value: object) -> list[object]:
    """What a value refers to, without classes' attributes and functions' globals."""
    if isinstance(value, np.ndarray):
        return [value.base]
    if isinstance(value, FunctionType):
        return [value.__closure__]
    return [] if isinstance(value, Tensor | type | ModuleType) else gc.get_referents(value)


def held_bytes(root: object) -> int:
    """The bytes of the tensors and arrays that `root` leads to."""
    # By address, so that views count once.
    sizes: dict[int, int] = {}
    seen = {id(root)}
    found = [root]
    for value in found:
        if isinstance(value, Tensor):
            # Sparse and wrapped tensors have no storage of their own.
            with contextlib.suppress(RuntimeError):
                storage = value.untyped_storage()
                sizes[storage.data_ptr()] = storage.nbytes()
        elif isinstance(value, np.ndarray) and value.base is None:
            sizes[value.ctypes.data] = value.nbytes
        for part in _parts_of(value):
            is_new = id(part) not in seen and type(part) not in ProxyTypes
            if is_new and len(seen) < _MOST_OBJECTS:
                seen.add(id(part))
                found.append(part)
    return sum(sizes.values())
