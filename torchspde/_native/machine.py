"""Compiling LLVM's text for this processor."""

import functools
import time
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from .._core.compile_time import compile_stats
from .._core.threads import ProcessLock
from .code import Function, module_text

_CACHE_LINE = 64
_lock = ProcessLock()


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


class Library:
    """Compiled functions, which live as long as this does. `symbols` are those that they call."""

    def __init__(self, *functions: Function, symbols: Mapping[str, int] | None = None) -> None:
        started, self.text = time.perf_counter(), module_text(*functions)
        with _lock:
            llvm = _llvm()
            for name, address in (symbols or {}).items():
                llvm.add_symbol(name, address)
            machine = llvm.Target.from_default_triple().create_target_machine(
                cpu=llvm.get_host_cpu_name(), features=processor_features(), opt=2, jit=True
            )
            module = llvm.parse_assembly(self.text, llvm.create_context())
            module.verify()
            # The code is written in vectors already, so a few cheap passes are all it needs.
            builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1))
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.add_simplify_cfg_pass()
            passes.add_loop_rotate_pass()
            passes.add_instruction_combine_pass()
            passes.run(module, builder)
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()
            self.addresses = {f.name: self._engine.get_function_address(f.name) for f in functions}
        self.parameters = {function.name: function.parameters for function in functions}
        compile_stats.compilations += 1
        compile_stats.seconds += time.perf_counter() - started


def aligned(count: int, dtype: Any, zeros: bool = False) -> np.ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = count * np.dtype(dtype).itemsize
    raw = (np.zeros if zeros else np.empty)(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype)
