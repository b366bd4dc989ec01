"""Which engine runs some work: the fused one if it pays and can, and else PyTorch's operators."""

import contextlib

import torch
from torch import Tensor

from .._bases.delegation import delegating
from .._checks import checklist
from .._checks.trial import Trial
from .._core import torch_internals
from .._core.errors import warn
from .._core.gradient_sources import GradientSources
from .._core.interruptions import pass_on_interruption
from .._core.threads import under_lock
from .._core.torch_compile import worth_compiling
from .._fused.expression import Untraceable
from .._fused.lines import NativeLines
from .._fused.tracing import READS_MEMORY
from .._native import machine
from .._runs import footprint, lanes, timing
from .._runs.settings import Settings
from .base import Engine, Work, equal_batches
from .compiled import CompiledEngine
from .eager import EagerEngine
from .fused import FusedEngine, why_unavailable

# A run is worth compiling if it would take this long eagerly, or has so many steps and numbers.
_LEAST_FUSED_SECONDS = 0.02
_FEWEST_FUSED_STEPS = 8
_FEWEST_FUSED_NUMBERS = 2**14
# A step on fields takes about so many times as long to compile.
_FIELDS_OVER_PATHS = 4
# An eager run that is shorter than this does not repay compiling its transforms.
_LEAST_LINES_SECONDS = 0.003
# An eager run that is longer than this is told why it was not fused.
_NOTICEABLE_SECONDS = 3.0
# What `torch.compile` takes for a step, and how gradients lengthen that and the run.
_COMPILE_SECONDS = 4.0
_COMPILE_FACTOR_WITH_GRADIENTS = 3
_RUN_FACTOR_WITH_GRADIENTS = 4
_told: set[str] = set()


def choose(work: Work, trial: Trial, advise: bool) -> Engine:
    """The fastest engine for `work`. With `advise`, it warns if a step cannot be fused."""
    run = work.run
    eager_seconds = timing.eager_seconds(run, work.paths)
    obstacle = None
    if _wants_fusing(work, eager_seconds):
        try:
            # A step that can be traced keeps its paths apart, so it needs no trial.
            return _fused_engine(work)
        except Untraceable as error:
            obstacle = str(error)

    lines = _native_lines(run, eager_seconds)
    with delegating(lines):
        sources = _gradient_sources(work, trial)
        # A step with per-path values has had these checks before it was bound.
        if not run.step_has_rows:
            checklist.run_checks(trial, checklist.UNTRACED_STEP)
    is_felt = run.compile is True or eager_seconds > _NOTICEABLE_SECONDS
    # A sphere's FFTs do not fuse, and nothing that a user can change would mend that.
    is_felt = is_felt and not footprint.transforms_on_sphere(run)
    if obstacle and advise and is_felt and not run.step_has_rows:
        _warn_once_of(obstacle, run)

    compiled = _compiled_engine(work, sources, eager_seconds)
    if compiled is not None:
        return compiled
    differentiated = bool(sources) or work.start.requires_grad
    return EagerEngine(work, differentiated, run.step_has_rows, lines, may_compile(run))


def may_compile(run: Settings) -> bool:
    """Whether native code may run. `torch.func` and forward-mode differentiation cannot see it."""
    if run.compile is False or torch_internals.may_be_in_func_transform():
        return False
    return not under_lock(torch_internals.may_be_in_forward_mode)


def _wants_fusing(work: Work, eager_seconds: float) -> bool:
    """Whether to try the fused engine. Once compiled it is the faster, so only tiny runs do not."""
    run = work.run
    if run.place.device.type != "cpu" or not may_compile(run):
        return False
    if run.compile is True:
        return True
    if footprint.transforms_on_sphere(run):
        return eager_seconds > timing.fusing_seconds(run, work.paths)
    cost = _FIELDS_OVER_PATHS if lanes.prefers_fields(run, work.paths) else 1
    # A plain step has about three evaluations for each coefficient, and others count for more.
    numbers = work.paths * max(run.steps * run.size, run.evaluations.total // 3)
    has_many_numbers = run.steps >= _FEWEST_FUSED_STEPS and numbers >= cost * _FEWEST_FUSED_NUMBERS
    return has_many_numbers or eager_seconds > _LEAST_FUSED_SECONDS


def _fused_engine(work: Work) -> FusedEngine:
    """The fused engine. Whatever stands in its way is raised as `Untraceable`."""
    reason = why_unavailable()
    if reason:
        raise Untraceable(reason)
    try:
        return FusedEngine(work, work.run.step_has_rows)
    except Untraceable:
        raise
    except Exception as error:
        pass_on_interruption(error)
        # If the fault is the user's, the trial step meets it again and explains it.
        cause = error.__cause__ or error
        if isinstance(cause, Untraceable):
            raise cause from None
        if "data pointer" in str(cause):
            raise Untraceable(READS_MEMORY) from error
        if "numpy" in str(cause).lower():
            raise Untraceable("it uses NumPy") from error
        raise Untraceable(f"{type(cause).__name__}: {str(cause)[:120]}") from error


def _native_lines(run: Settings, eager_seconds: float) -> NativeLines | None:
    """Compiled transforms for an eager run, if they pay."""
    pays = run.compile is True or eager_seconds > _LEAST_LINES_SECONDS
    possible = run.place.device.type == "cpu" and may_compile(run) and timing.has_long_lines(run)
    return NativeLines() if possible and pays and not machine.unavailable() else None


def _gradient_sources(work: Work, trial: Trial) -> list[Tensor]:
    """Take a trial step, which meets any error in it, and return what it needs gradients for."""
    states = trial.cheap_batch()
    sources = GradientSources()
    with sources if torch.is_grad_enabled() else contextlib.nullcontext():
        trial.step(trial.t_first, states)
        # The increments that a step is given depend on the law of the noise in time.
        work.run.noise_memory()
    if not torch.is_grad_enabled():
        return []
    if sources.found or work.start.requires_grad:
        # A function in NumPy fails only once the state itself needs gradients.
        states = trial.start.clone()
        if not torch_internals.may_be_in_func_transform():
            states.requires_grad_()
        trial.step(trial.t_first, states)
    # A parameter may first be used at a later time.
    found = dict(sources.found)
    for tensor in (*work.run.problem.parameters(), work.increments):
        if tensor is not None and tensor.requires_grad:
            found[id(tensor)] = tensor
    return list(found.values())


def _compiled_engine(work: Work, sources: list[Tensor], eager_seconds: float) -> Engine | None:
    """On a GPU, the step under `torch.compile`, once the time saved is likely to repay that."""
    run = work.run
    if run.place.device.type in ("cpu", "meta") or run.step_has_rows or not may_compile(run):
        return None
    parts = tuple(type(module) for module in run.problem.modules())
    sizes = (run.modes, run.noise_modes, equal_batches(work.paths, footprint.batch(run)))
    key = (repr(run.scheme), parts, sizes, run.quadrature, run.place)
    compile_seconds = _COMPILE_SECONDS
    if sources:
        eager_seconds *= _RUN_FACTOR_WITH_GRADIENTS
        compile_seconds *= _COMPILE_FACTOR_WITH_GRADIENTS
    if not worth_compiling(key, run.compile, eager_seconds, compile_seconds):
        return None
    return CompiledEngine(work, sources, key)


def _warn_once_of(obstacle: str, run: Settings) -> None:
    fix = "Write its functions in plain torch operations"
    if torch_internals.missing_for_tracing():
        fix = "Try another version of PyTorch"
    elif why_unavailable():
        fix = "Mend that"
    message = (
        f"{run.scheme!r} on this problem did not compile, because {obstacle}. It runs eagerly, "
        f"several times slower. {fix}, or set compile=False."
    )
    if message not in _told:
        _told.add(message)
        warn(message)
