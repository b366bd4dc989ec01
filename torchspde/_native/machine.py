"""Compiling LLVM's text for this processor."""

import contextlib
import functools
import os
import sys
import threading
import time
import weakref
from collections.abc import Callable, Hashable, Mapping
from typing import Any

from .._core.compile_time import compile_stats
from .code import Function, Value, module_text

_NO_SYMBOLS: Mapping[str, int] = {}
_lock = threading.RLock()
_held_for_fork: list[Any] = []


def _before_fork() -> None:
    """Wait until no thread is in LLVM. The child would inherit its locks, but not their holder."""
    _lock.acquire()
    _held_for_fork.append(_lock)
    # llvmlite takes a lock of its own for each call, also for Numba and when it frees code.
    binding = getattr(sys.modules.get("llvmlite.binding.ffi"), "lib", None)
    llvmlites_lock = getattr(binding, "_lock", None)
    if llvmlites_lock is not None:
        llvmlites_lock.__enter__()
        _held_for_fork.append(llvmlites_lock)


def _after_fork() -> None:
    held = _held_for_fork[::-1]
    _held_for_fork.clear()
    for lock in held:
        lock.__exit__(None, None, None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )


def once(make: Callable[..., "Library"]) -> Callable[..., "Library"]:
    """A cache for code whose address is handed out. Two threads must not each make their own."""
    cached = functools.cache(make)

    @functools.wraps(make)
    def locked(*arguments: Hashable) -> "Library":
        with _lock:
            return cached(*arguments)

    return locked


@functools.cache
def _llvm() -> Any:
    # Imported late: it takes time, and a conda build that shares PyTorch's LLVM may crash.
    with _lock:
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
    return llvm


@functools.cache
def processor_features() -> str:
    try:
        return str(_llvm().get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


@functools.cache
def unavailable() -> str | None:
    """Why this process cannot make machine code, if it cannot."""
    try:
        _llvm().check_jit_execution()
    except (ImportError, OSError) as error:
        return f"llvmlite cannot run here: {error}"
    return None


def _optimize(module: Any, machine: Any) -> None:
    """The code is written in vectors already, so a few cheap passes are all it needs."""
    llvm = _llvm()
    with llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1)) as builder:
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_loop_rotate_pass()
        passes.add_instruction_combine_pass()
        passes.run(module, builder)


class Library:
    """Compiled functions, which live as long as this does. `symbols` are those that they call."""

    def __init__(self, *functions: Function, symbols: Mapping[str, int] = _NO_SYMBOLS) -> None:
        started = time.perf_counter()
        self.text = module_text(*functions)
        called = {name for function in functions for name in function.declarations}
        # LLVM's objects must be freed last first. The cycle collector would take any order, so
        # they belong to a finalizer, out of its reach.
        owned = contextlib.ExitStack()
        weakref.finalize(self, owned.close).atexit = False
        with _lock:
            llvm = _llvm()
            for name in called & symbols.keys():
                llvm.add_symbol(name, symbols[name])
            machine = llvm.Target.from_default_triple().create_target_machine(
                cpu=llvm.get_host_cpu_name(), features=processor_features(), opt=2, jit=True
            )
            context = owned.enter_context(llvm.create_context())
            module = owned.enter_context(llvm.parse_assembly(self.text, context))
            module.verify()
            _optimize(module, machine)
            engine = owned.enter_context(llvm.create_mcjit_compiler(module, machine))
            engine.finalize_object()
            self.addresses = {f.name: engine.get_function_address(f.name) for f in functions}
        self.parameters = {function.name: function.parameters for function in functions}
        self._held = [function.pointed_to for function in functions]
        compile_stats.compilations += 1
        compile_stats.seconds += time.perf_counter() - started

    def function(self, name: str, caller: Function) -> Value:
        """One of the functions, for other code to call."""
        return caller.address(self.addresses[name], self)
