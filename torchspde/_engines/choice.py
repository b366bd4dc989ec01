"""Which engine runs some work."""

import math

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._bases.delegation import delegating
from .._checks.probe import Probe
from .._core import memory
from .._core.errors import warn
from .._core.isolation import alone, pass_on_interruption
from .._core.torch_compile import worth_compiling
from .._fused.graph import Untraceable
from .._fused.lines import NativeLines
from .._native import machine
from .._runs import footprint, timing
from .._runs.settings import Settings
from .base import Engine, Work, equal_batches
from .compiled import CompiledEngine
from .eager import EagerEngine
from .fused import FusedEngine

# An eager run that is shorter than this does not repay compiling its transforms.
_LEAST_LINES_SECONDS = 0.003
_COMPILE_SECONDS, _MATTERS_SECONDS = 4.0, 3.0
_told: set[str] = set()


def _has_no_dual_level() -> bool:
    return forward_ad._current_level < 0


def _may_compile(run: Settings) -> bool:
    """Native code is hidden from `torch.func` and from forward-mode differentiation."""
    transformed = torch._C._are_functorch_transforms_active()
    return run.compile is not False and not transformed and alone(_has_no_dual_level)


def _wants_fusing(work: Work, eager_seconds: float) -> bool:
    run, seconds = work.run, timing.fused_seconds(work.run, work.paths)
    pays = run.compile is True or seconds + timing.fusing_seconds(run) < eager_seconds
    possible = _may_compile(run) and math.isfinite(seconds)
    return possible and pays and memory.fits(footprint.fused_bytes(run), run.place.device)


def _native_lines(run: Settings, eager_seconds: float) -> NativeLines | None:
    pays = run.compile is True or eager_seconds > _LEAST_LINES_SECONDS
    possible = run.place.device.type == "cpu" and _may_compile(run) and timing.has_long_lines(run)
    return NativeLines() if possible and pays and not machine.unavailable() else None


def _fused(work: Work, per_path: bool = False) -> Engine | str:
    """The engine, or why there is none."""
    if reason := machine.unavailable():
        return reason
    try:
        return FusedEngine(work, per_path)
    except Untraceable as error:
        return str(error)
    except (RuntimeError, ValueError, TypeError, IndexError, AttributeError) as error:
        pass_on_interruption(error)
        # If the fault is the user's, the eager probe meets it again and explains it.
        cause = error.__cause__ or error
        numpy = "numpy" in str(cause).lower()
        return "it uses NumPy" if numpy else f"{type(cause).__name__}: {str(cause)[:120]}"


def _gradient_sources(work: Work, probe: Probe) -> list[Tensor]:
    if not torch.is_grad_enabled():
        return []
    if probe.sources.found or work.start.requires_grad:
        probe.first_step(len(work.run.paths) if probe.together else 1, differentiated=True)
    # A parameter may first be used at a later time.
    others = [*work.run.problem.parameters(), work.increments]
    found = probe.sources.found | {id(t): t for t in others if t is not None and t.requires_grad}
    return list(found.values())


def _tell_once(work: Work, reason: str) -> None:
    fix = "Mend that" if machine.unavailable() else "Write its functions in plain torch operations"
    message = (
        f"{work.run.scheme!r} on this problem did not compile, because {reason}. It runs eagerly, "
        f"several times slower. {fix}, or set compile=False."
    )
    if message not in _told:
        _told.add(message)
        warn(message)


def choose(work: Work, probe: Probe, whole: bool, advise: bool) -> Engine:
    """`whole` promises that all paths are asked for at once."""
    run, device = work.run, work.run.place.device
    seconds, fused = timing.eager_seconds(run, work.paths), None
    if (wanted := _wants_fusing(work, seconds)) and not probe.together:
        fused = _fused(work)
    if isinstance(fused, Engine):
        # A step that can be traced keeps its paths apart, so it needs no more probing.
        return fused
    lines = _native_lines(run, seconds)
    with delegating(lines):
        together = probe.needs_all_paths(whole)
        sources = _gradient_sources(work, probe)
    if wanted and together and isinstance(fused := _fused(work, per_path=True), Engine):
        return fused
    if fused and advise and not together and (run.compile is True or seconds > _MATTERS_SECONDS):
        _tell_once(work, fused)
    if device.type not in ("cpu", "meta") and not together and _may_compile(run):
        parts = tuple(type(module) for module in run.problem.modules())
        sizes = run.modes, run.noise_modes, equal_batches(work.paths, footprint.batch(run))
        key = (repr(run.scheme), parts, sizes, run.quadrature, run.place)
        slowdown, price = (4, 3 * _COMPILE_SECONDS) if sources else (1, _COMPILE_SECONDS)
        if worth_compiling(key, run.compile, slowdown * seconds, price):
            return CompiledEngine(work, sources, key)
    differentiated = bool(sources) or work.start.requires_grad
    return EagerEngine(work, differentiated, together, lines, _may_compile(run))
