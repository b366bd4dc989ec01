"""Keeping a solve apart from the settings and the other threads of the program around it."""

import contextlib
import functools
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from traceback import walk_stack, walk_tb
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, _get_current_function_mode_stack

from .errors import InputError, warn
from .threads import ProcessLock

Function = TypeVar("Function", bound=Callable[..., Any])
# PyTorch's name for the library that multiplies matrices on each kind of device.
_BACKENDS: dict[str, Any] = {"cpu": torch.backends.mkldnn, "cuda": torch.backends.cuda}
_PRODUCTS = {
    *("matmul", "__matmul__", "__rmatmul__", "mm", "bmm", "mv", "addmm", "baddbmm", "addmv"),
    *("einsum", "tensordot", "linear"),
}
_NO_VMAP = (
    "torch.vmap cannot batch a solve, which looks at its numbers. Its paths are a batch already: "
    "give paths=n, with an initial value for each, or parameters shaped (n, 1)."
)
_FORWARD_RULES = "torch._decomp.decompositions_for_jvp"
_lock = ProcessLock()


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call what changes, for a moment, something that all threads share."""
    if torch.compiler.is_dynamo_compiling():
        return function(*arguments)
    with _lock:
        return function(*arguments)


def jvp(function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """PyTorch has one level of forward differentiation for the whole process."""
    if torch.compiler.is_dynamo_compiling():
        return torch.func.jvp(function, primals, tangents)
    if torch.is_inference_mode_enabled():
        # There, PyTorch 2.9 gives derivatives of 0.
        with torch.inference_mode(False), torch.no_grad():
            primals, tangents = (tuple(x.clone() for x in xs) for xs in (primals, tangents))
            return jvp(function, primals, tangents)
    if _FORWARD_RULES in sys.modules:
        return alone(torch.func.jvp, function, primals, tangents)
    with _lock, warnings.catch_warnings():
        # PyTorch loads its rules at the first call, and warns of its own use of TorchScript.
        warnings.filterwarnings("ignore", "`torch.jit.script` is deprecated")
        return torch.func.jvp(function, primals, tangents)


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """Two threads at once would restore each other's filters, and leave warnings off for good."""
    with _lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _retyped(value: Any, old: torch.dtype, new: torch.dtype) -> Any:
    if type(value) in (list, tuple):
        return type(value)([_retyped(item, old, new) for item in value])
    return value.to(new) if isinstance(value, Tensor) and value.dtype == old else value


class _FullProducts(TorchFunctionMode):
    """Multiplies float32 matrices in float64. TF32's switch is every thread's, so it stays on."""

    def __init__(self, devices: list[str]) -> None:
        super().__init__()
        self.devices = devices

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _PRODUCTS and "out" not in (kwargs or ()):
            listed = [x for a in args for x in (a if type(a) in (list, tuple) else [a])]
            tensors = [x for x in (*listed, *(kwargs or {}).values()) if isinstance(x, Tensor)]
            if all(x.dtype == torch.float32 and x.device.type in self.devices for x in tensors):
                widen = functools.partial(_retyped, old=torch.float32, new=torch.float64)
                named = {name: widen(value) for name, value in (kwargs or {}).items()}
                return func(*widen(args), **named).float()
        return func(*args, **(kwargs or {}))


def _guards_of_precision() -> list[Any]:
    """Contexts that undo whatever lowers the precision now. Mostly there are none."""
    cast_kinds = filter(torch.is_autocast_enabled, _BACKENDS)
    guards: list[Any] = [torch.autocast(kind, enabled=False) for kind in cast_kinds]
    lowered = [k for k, b in _BACKENDS.items() if b.matmul.fp32_precision in ("tf32", "bf16")]
    if lowered and _FullProducts not in map(type, _get_current_function_mode_stack()):
        guards.append(_FullProducts(lowered))
    return guards


def isolated(function: Function) -> Function:
    """`function`, out of reach of the caller's autocast, TF32 and `torch.compile`."""

    def plain(*arguments: Any, **options: Any) -> Any:
        try:
            if not (guards := _guards_of_precision()):
                return function(*arguments, **options)
            with contextlib.ExitStack() as stack:
                for guard in guards:
                    stack.enter_context(guard)
                return function(*arguments, **options)
        except (RuntimeError, InputError) as error:
            is_batched = "vmap" in str(error) or "BatchedTensor" in str(error)
            if is_batched and torch._C._are_functorch_transforms_active():
                raise InputError(_NO_VMAP) from error
            raise

    # Unlike `torch.compiler.disable`, this imports the compiler only once it is called.
    uncompiled = torch._disable_dynamo(plain)

    @functools.wraps(function)
    def entry(*arguments: Any, **options: Any) -> Any:
        may_compile = torch.compiler.is_dynamo_compiling() or "torch._dynamo" in sys.modules
        return (uncompiled if may_compile else plain)(*arguments, **options)

    return cast(Function, entry)


def unwrapped(function: Any) -> Any:
    """What was given to `isolated`, if `function` came from there."""
    is_ours = function.__globals__ is globals()
    return getattr(function, "__wrapped__", function) if is_ours else function


def refuse_batched(value: Tensor) -> None:
    functorch = torch._C._functorch
    while not torch.compiler.is_compiling() and functorch.is_functorch_wrapped_tensor(value):
        if functorch.is_batchedtensor(value):
            raise InputError(_NO_VMAP)
        value = functorch.get_unwrapped(value)


def warn_of_autocast_in_backward(result: Tensor) -> None:
    """Autograd's own operators follow the autocast of whoever calls `backward`."""
    kind = result.device.type

    def check(gradients: Any) -> None:
        if torch.is_autocast_enabled(kind):
            warn(
                "backward() was called under autocast, which may round a float32 solve's "
                "gradients to half precision. Call it after the `with torch.autocast` block."
            )

    if result.grad_fn is not None and result.dtype == torch.float32 and kind in _BACKENDS:
        result.grad_fn.register_prehook(check)


def pass_on_interruption(error: BaseException) -> None:
    """Before a fall-back: raise what a signal's handler raised, however it has been wrapped."""
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    functions: list[Any] = [getattr(each, "func", each) for each in handlers if callable(each)]
    codes = [getattr(f, "__code__", None) or getattr(f.__call__, "__code__", 0) for f in functions]
    callers = {frame for frame, _ in walk_stack(sys._getframe(1).f_back)}
    link: BaseException | None = error
    chain: list[BaseException] = []
    raised = None
    while link is not None and link not in chain:
        frames = [frame for frame, _ in walk_tb(link.__traceback__)]
        # One that a caller has caught already is only the context of ours.
        if chain and callers.intersection(frames):
            break
        raised = link if any(frame.f_code in codes for frame in frames) else raised
        chain.append(link)
        link = link.__cause__ or link.__context__
    if raised is not None:
        raise raised from None


@contextlib.contextmanager
def as_refusal(*kinds: type[Exception]) -> Iterator[None]:
    """Suppress these errors of a trial call, unless a signal's handler raised them."""
    try:
        yield
    except kinds as error:
        pass_on_interruption(error)
