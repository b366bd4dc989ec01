"""The few set-ups that a process keeps, of its latest solves."""

import contextlib
import threading
import weakref
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import role
from .._core import captured, torch_internals
from .._core.threads import ProcessLock, under_lock
from .._operators.spde import SPDE
from .._schemes.base import Stepper
from .._storage.attributes import slots_of
from .._storage.reach import IMMUTABLE
from .setup import Options, Setup

_MOST_SETUPS = 8
# Older set-ups go, until all of them and the next fit in so much.
_MOST_BYTES = 2**28


class _Kept(NamedTuple):
    """A set-up, and a reference to its problem whose callback drops it when that goes."""

    setup: Setup
    problem: "weakref.ref[SPDE]"


# From the oldest to the latest.
_kept: dict[Hashable, _Kept] = {}
_lock = ProcessLock()


def _key_of(value: object) -> Hashable:
    """Something that is equal for equal numbers. A set-up holds and watches any other object."""
    if type(value) in IMMUTABLE:
        return type(value), value
    if type(value) is list or type(value) is tuple:
        return type(value), *map(_key_of, value)
    return id(value)


def _key_of_option(value: object) -> Hashable:
    """The same, where an array such as `save_at` counts by its numbers alone."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim <= 1:
        with contextlib.suppress(RuntimeError):
            return value.dtype, _key_of(value.tolist())
    return _key_of(value)


def _key(problem: SPDE, scheme: Stepper | None, options: Options) -> Hashable:
    """What calls must have in common to share a set-up."""
    in_slots = {name: getattr(scheme, name, None) for name in slots_of(type(scheme))}
    attributes = getattr(scheme, "__dict__", {}) | in_slots
    return (
        id(problem),
        type(scheme),
        *attributes,
        *map(_key_of, attributes.values()),
        *map(_key_of_option, options.values()),
        circumstances(),
    )


def circumstances() -> Hashable:
    """The state of the program around a call, as far as a set-up depends on it."""
    return (
        # A backward pass uses the set-up after its call has returned.
        threading.get_ident(),
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
        torch.get_default_dtype(),
        torch.get_num_threads(),
        torch_internals.function_modes(),
        role.current(),
    )


def may_share() -> bool:
    """False where the program around the solve must see all of its work, or changes its tensors."""
    if torch_internals.may_be_in_func_transform() or captured.replaced_parameters():
        return False
    # Activation checkpointing repeats a call, and counts the tensors that each call saves.
    if torch.is_grad_enabled() and torch_internals.may_have_saved_tensor_hooks():
        return False
    return not under_lock(torch_internals.may_be_in_forward_mode)


def make_room(size: int) -> None:
    """Drop the oldest set-ups until there is room for one more, of `size` bytes."""
    with _lock:
        for count, (key, kept) in enumerate(reversed(list(_kept.items())), start=2):
            size += kept.setup.size
            if count > _MOST_SETUPS or size > _MOST_BYTES:
                _kept.pop(key, None)


def forget_all() -> None:
    with _lock:
        _kept.clear()


@contextlib.contextmanager
def setup_for(problem: SPDE, scheme: Stepper | None, options: Options) -> Iterator[Setup]:
    """The set-up of an earlier call if that is still valid, and else a new one.

    It is kept for a later call, unless the block raises.
    """
    if not may_share():
        yield Setup(problem, scheme, options)
        return
    key = _key(problem, scheme, options)
    with _lock:
        kept = _kept.pop(key, None)
    if kept is not None and kept.problem() is problem and kept.setup.is_valid():
        yield kept.setup
    else:
        del kept
        setup = Setup(problem, scheme, options)
        yield setup
        if not setup.is_valid():
            return
        kept = _Kept(setup, weakref.ref(problem, lambda _: _kept.pop(key, None)))
    with _lock:
        _kept[key] = kept
