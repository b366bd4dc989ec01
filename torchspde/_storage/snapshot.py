"""A record of all that some objects reach, which tells in microseconds whether any has changed.

A fingerprint names a problem across processes, and takes milliseconds. A snapshot holds the very
objects: each dict, list, variable and array that was found, with what it held then.
"""

import itertools
import operator
from collections.abc import Collection, Iterable, Iterator

import numpy as np
from torch import Tensor

from .._core.interruptions import pass_on_interruption
from .._core.threads import under_lock
from .reach import Reach

_MISSING = object()


def _layout(array: Tensor | np.ndarray) -> Collection[object]:
    if isinstance(array, np.ndarray):
        return array.dtype, array.shape
    return array.dtype, array.shape, array.device, array.requires_grad


def _content(array: Tensor | np.ndarray) -> Collection[object]:
    """The numbers themselves, since a write through `.data` or NumPy leaves no other trace."""
    if isinstance(array, np.ndarray):
        return (array.tobytes(),)
    # What was bound may be a view of the old memory.
    return array.data_ptr(), array.numpy(force=True).tobytes()


class Snapshot:
    """The state of some objects, and of the code, variables and tensors that they reach.

    Attributes:
        reach: what it watches.
        is_complete: whether it sees all that bears on what the objects compute. One that does not
            watches nothing, and counts as changed.
    """

    def __init__(self, *things: object) -> None:
        try:
            # Another thread's solve may have put converted tensors into a module for a moment.
            under_lock(self._record, things)
            self.is_complete = True
        except Exception as error:
            # Objects refuse in their own ways.
            pass_on_interruption(error)
            self._record(())
            self.is_complete = False

    def _record(self, things: Iterable[object]) -> None:
        self.reach = Reach(things)
        self._objects = list(self._objects_now())
        self._lengths = list(map(len, self.reach.collections))
        self._layouts = list(map(_layout, self.reach.arrays))
        self.renew_values()

    def _objects_now(self) -> Iterator[object]:
        reach = self.reach
        return itertools.chain(
            itertools.chain.from_iterable(reach.collections),
            [table.get(key, _MISSING) for table, key in reach.entries],
            [getattr(owner, name, _MISSING) for owner, name in reach.attributes],
        )

    def has_same_objects(self) -> bool:
        """Whether all is as it was, but perhaps for the numbers in tensors and arrays."""
        return self.is_complete and under_lock(self._has_same_objects)

    def _has_same_objects(self) -> bool:
        reach = self.reach
        if any(reach.empty) or list(map(len, reach.collections)) != self._lengths:
            return False
        try:
            is_same = all(map(operator.is_, self._objects_now(), self._objects))
        except ValueError:  # A variable in a closure has been deleted.
            return False
        return is_same and list(map(_layout, reach.arrays)) == self._layouts

    def has_same_values(self) -> bool:
        """Whether those numbers are as they were. Ask only if it `has_same_objects`."""
        return all(map(operator.eq, map(_content, self.reach.arrays), self._contents))

    def renew_values(self) -> None:
        """Take the numbers as they are now."""
        self._contents = list(map(_content, self.reach.arrays))

    def is_current(self) -> bool:
        """Whether nothing at all has changed."""
        return self.has_same_objects() and self.has_same_values()
