"""`torch.compile` where it pays, with one loud fall-back to eager mode."""

import os
import shutil
import time
import types
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import torch

from ._errors import SPDEError, warn
from ._types import Auto

_OPTIONS = {
    "max_fusion_size": 4096,
    "cpp.enable_floating_point_contract_flag": "fast",
    "size_asserts": False,
}
# Inductor re-traces an expression at each use until it is given a buffer, which is exponential
# in a long chain. Early buffers that are fused away afterwards compile several times sooner.
LONG_CHAIN = {"realize_opcount_threshold": 10}
# A matrix for every path must never get a buffer. `stored` marks the vectors that should.
NO_BUFFERS = {
    "realize_opcount_threshold": 500,
    "realize_reads_threshold": 50,
    "realize_acc_reads_threshold": 50,
}
# Dynamo gives up on a function after 8 variants, so a fresh copy takes over before that.
_VARIANTS_PER_COPY = 6
# The first chunk, the later ones and their recomputation may differ in `requires_grad`.
_VARIANTS_PER_RUN = 4


@dataclass
class _Record:
    """What this process knows about one kind of call."""

    compiled: Callable[..., Any] | None = None
    variants: int = 0
    eager_seconds: float = 0.0
    failed: bool = False
    reserved: bool = False


@dataclass
class _Ledger:
    records: dict[Hashable, _Record] = field(default_factory=dict)
    compilations: int = 0
    compiled_calls: int = 0
    seconds: float = 0.0
    told_of_no_compiler: bool = False


ledger = _Ledger()


def stored(x: torch.Tensor) -> torch.Tensor:
    """`x`, which compiled code computes once and not again at each use."""
    return x.as_strided(x.shape, x.stride()) if torch.compiler.is_compiling() else x


def _backend(graph: torch.fx.GraphModule, inputs: list[Any], options: dict[str, Any]) -> Any:
    import torch._functorch.config
    import torch._inductor

    known = torch._inductor.list_options()
    options = {name: value for name, value in options.items() if name in known}
    # Recomputation runs a backward graph with `retain_graph`, which rules out donated buffers.
    with warnings.catch_warnings(), torch._functorch.config.patch(donated_buffer=False):
        warnings.filterwarnings("ignore", message=".*complex operators.*")
        warnings.filterwarnings("ignore", category=FutureWarning, module="torch")
        compiled = torch._inductor.compile(graph, inputs, options)
    ledger.compilations += 1

    def counted(*arguments: Any) -> Any:
        ledger.compiled_calls += 1
        return compiled(*arguments)

    return counted


def _has_compiler(device: torch.device) -> bool:
    names = [os.environ["CXX"]] if "CXX" in os.environ else ["g++", "clang++", "cl"]
    if device.type != "cpu" or any(shutil.which(name) for name in names):
        return True
    if not ledger.told_of_no_compiler:
        ledger.told_of_no_compiler = True
        warn(
            f"No C++ compiler was found (tried {', '.join(names)}), so this runs eagerly, several "
            "times slower. Install g++, or set compile=False to silence this."
        )
    return False


class Kernel:
    """A function for one run, compiled or not.

    Under "auto" it compiles once the eager time of this run and of earlier runs with the same
    `key` passes `price`, the usual time that compiling takes. Both are estimates, not clock
    readings, so the same program always takes the same route.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        label: str,
        key: Hashable,
        mode: Auto,
        device: torch.device,
        eager_seconds: float,
        price: float,
        tuning: dict[str, int],
        example: Callable[[], tuple[Any, ...]] | None = None,
    ) -> None:
        """`example` gives arguments with dynamic dimensions, to compile once for all sizes."""
        self._function, self._label, self._example = function, label, example
        self._record = record = ledger.records.setdefault((key, device), _Record())
        self._options: dict[str, Any] = _OPTIONS | tuning
        self._variants = 0
        self._may_compile = self.compiled = False
        if mode is False or device.type == "meta" or record.failed:
            return
        record.eager_seconds += eager_seconds
        if mode is True or record.reserved or record.eager_seconds > price:
            record.eager_seconds = 0.0
            self._may_compile = _has_compiler(device)
        self.compiled = self._may_compile or record.compiled is not None

    def reserve(self) -> None:
        """Hand the decision to compile on to the runs that follow, however short each is."""
        self._record.reserved |= self._may_compile

    def __call__(self, *arguments: Any) -> Any:
        if not self.compiled:
            return self._function(*arguments)
        started, before = time.perf_counter(), ledger.compilations
        try:
            result = self._call_compiled(arguments)
        except (SPDEError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            # An error of the user's own surfaces from this call, as it would in eager mode.
            result = self._function(*arguments)
            reason = (str(error).strip().splitlines() or [""])[0][:200]
            self._give_up(f"{type(error).__name__}: {reason}")
            ledger.seconds += time.perf_counter() - started
            return result
        if ledger.compilations > before:
            ledger.seconds += time.perf_counter() - started
            self._record.variants += 1
            self._variants += 1
            if self._variants > _VARIANTS_PER_RUN:
                self._give_up("it depends on a Python value that changes from step to step")
        return result

    def _call_compiled(self, arguments: tuple[Any, ...]) -> Any:
        record = self._record
        worn_out = self._may_compile and record.variants >= _VARIANTS_PER_COPY
        if record.compiled is None or worn_out:
            plain: Any = self._function
            copy = types.FunctionType(plain.__code__.replace(), plain.__globals__, plain.__name__)
            dynamic = None if self._example else False
            record.compiled = torch.compile(
                copy, backend=_backend, fullgraph=True, dynamic=dynamic, options=self._options
            )
            record.variants = 0
            if self._example:
                record.compiled(*self._example())
        if self._may_compile:
            return record.compiled(*arguments)
        # This run is too short to pay for compiling, but may use what an earlier one compiled.
        before = ledger.compiled_calls
        with torch.compiler.set_stance("eager_on_recompile"):
            result = record.compiled(*arguments)
        self.compiled = ledger.compiled_calls > before
        return result

    def _give_up(self, reason: str) -> None:
        self.compiled, self._record.failed = False, True
        warn(
            f"{self._label} did not compile ({reason}), so it runs eagerly, which is slower. "
            "Use only torch operations in the equation's functions, or set compile=False."
        )
