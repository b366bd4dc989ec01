"""`torch.compile` for devices other than the CPU, with one loud fall-back to eager mode."""

import time
import types
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import torch
from torch import Tensor

from . import torch_internals
from .compile_time import compile_stats
from .errors import SPDEError, warn
from .interruptions import pass_on_interruption
from .phrases import first_line
from .tensors import largest_finite
from .types import Auto

# Dynamo gives up on a function after 8 variants, so a fresh copy takes over before that.
_VARIANTS_PER_COPY = 6
# The first chunk, the later ones and their recomputation may differ in `requires_grad`.
_VARIANTS_PER_RUN = 4


@dataclass
class _Record:
    """What this process knows about one kind of call."""

    compiled: Callable[..., Tensor] | None = None
    variants: int = 0
    failed: bool = False


_records: dict[Hashable, _Record] = {}


def _backend(graph: torch.fx.GraphModule, inputs: list[Tensor]) -> Callable[..., object]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*complex operators.*")
        warnings.filterwarnings("ignore", message=".*bundled libdevice.*")
        warnings.filterwarnings("ignore", category=FutureWarning, module="torch")
        compiled = torch_internals.compile_graph(graph, inputs)
    compile_stats.compilations += 1
    return compiled


def worth_compiling(key: Hashable, mode: Auto, eager_seconds: float, price: float) -> bool:
    """Whether to compile: under "auto", once runs of this kind have taken `price` seconds."""
    if mode is False or (key in _records and _records[key].failed):
        return False
    return mode is True or compile_stats.pays(key, eager_seconds, price)


class Kernel:
    """A compiled function for one run. Runs with the same `key` share their code."""

    def __init__(
        self,
        function: Callable[..., Tensor],
        label: str,
        key: Hashable,
        example: Callable[[], tuple[object, ...]] | None = None,
    ) -> None:
        """`example` gives arguments with dynamic dimensions, to compile once for all sizes."""
        self._function = function
        self._label = label
        self._example = example
        self._record = _records.setdefault(key, _Record())
        self._variants = 0
        self._met: set[Hashable] = set()

    @property
    def compiled(self) -> bool:
        return not self._record.failed

    def __call__(self, *arguments: object) -> Tensor:
        if not self.compiled:
            return self._function(*arguments)
        started = time.perf_counter()
        before = compile_stats.compilations
        try:
            result = self._compiled()(*arguments)
            # Only reused code is checked, and only once, since the check waits for the device.
            is_reused = compile_stats.compilations == before
            if self._is_new_variant(arguments) and is_reused and self._is_stale(result, arguments):
                self._record.compiled = None
                result = self._compiled()(*arguments)
        except (SPDEError, TimeoutError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            pass_on_interruption(error)
            # An error of the user's own surfaces from this call, as it would in eager mode.
            result = self._function(*arguments)
            self._give_up(f"{type(error).__name__}: {first_line(error)}")
            compile_stats.seconds += time.perf_counter() - started
            return result
        if compile_stats.compilations > before:
            compile_stats.seconds += time.perf_counter() - started
            self._record.variants += 1
            self._variants += 1
            if self._variants > _VARIANTS_PER_RUN:
                self._give_up("it depends on a Python value that changes from step to step")
        return result

    def _is_new_variant(self, arguments: tuple[object, ...]) -> bool:
        """Whether this is the run's first call with gradients for just these arguments."""
        variant = torch.is_grad_enabled(), *(getattr(a, "requires_grad", 0) for a in arguments)
        is_new = variant not in self._met
        self._met.add(variant)
        return is_new

    def _is_stale(self, result: Tensor, arguments: tuple[object, ...]) -> bool:
        """Whether reused code has another run's constants, as PyTorch 2.9 keeps `lambda u, a=a`."""
        if self._example:
            return False
        with torch.no_grad():
            expected = self._function(*arguments)
            tolerance = 100 * torch.finfo(expected.dtype).eps * largest_finite(expected)
            return not torch.allclose(result, expected, 0.0, tolerance, equal_nan=True)

    def _compiled(self) -> Callable[..., Tensor]:
        """The compiled function. Dynamo keeps variants by code object, so it gets a new one."""
        record = self._record
        if record.compiled is None or record.variants >= _VARIANTS_PER_COPY:
            plain = self._function
            copy = types.FunctionType(plain.__code__.replace(), plain.__globals__, plain.__name__)
            dynamic = None if self._example else False
            record.compiled = torch.compile(copy, backend=_backend, fullgraph=True, dynamic=dynamic)
            record.variants = 0
            if self._example:
                record.compiled(*self._example())
        return record.compiled

    def _give_up(self, reason: str) -> None:
        self._record.failed = True
        fix = "Use only torch operations in the equation's functions"
        missing = torch_internals.missing_for_compiling()
        if missing:
            reason = f"this PyTorch has no {missing}"
        if missing or self._example:
            # No function of the user's is at fault.
            fix = "Try another version of PyTorch"
        warn(
            f"{self._label} did not compile ({reason}), so it runs eagerly, which is slower. "
            f"{fix}, or set compile=False."
        )
