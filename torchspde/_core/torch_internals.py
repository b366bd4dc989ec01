"""Every use of a private name of PyTorch's, each with a fall-back. No other module names one.

A release of PyTorch may drop any of them. They are therefore looked up by name, and where one is
missing the answer is the cautious one: solves stay right, and may get slower.
"""

import contextlib
import functools
import importlib.util
import pkgutil
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import torch
from torch import Tensor, nn

Function = TypeVar("Function", bound=Callable[..., object])
Subclass = TypeVar("Subclass", bound=Tensor)

# The modules whose wrappers stand between a caller and the function or module that it calls.
WRAPPER_MODULES = (
    "torch._compile",
    "torch._dynamo.",
    "torch.utils._contextlib",
    "torch.nn.modules.module",
)

_DISPATCH_MODE = "torch.utils._python_dispatch:TorchDispatchMode"
_PUSH_MODE = "torch.utils._python_dispatch:_push_mode"
_POP_MODE = "torch.utils._python_dispatch:_pop_mode"
_MAKE_WRAPPER = "torch:Tensor._make_wrapper_subclass"
_FORBID_POINTER = "torch._C:_set_throw_on_mutable_data_ptr"
_VERSION = "torch:Tensor._version"
_IS_ZERO_TENSOR = "torch:Tensor._is_zerotensor"
_STORAGE_ADDRESS = "torch:UntypedStorage._cdata"
_INDUCTOR = "torch._inductor:compile"
_CONFIGURE_AUTOGRAD = "torch._functorch.config:patch"


@functools.cache
def _find(name: str) -> Any:
    """The object that is named "module:attribute", or None if this PyTorch has none."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


def _attribute(thing: object, name: str) -> Any:
    """A private attribute of one of PyTorch's objects, or None if it has none."""
    return getattr(thing, name, None)


def _first_missing(*names: str) -> str | None:
    for name in names:
        if _find(name) is None:
            return name.replace(":", ".")
    return None


# Differentiation


def may_be_in_func_transform() -> bool:
    """Whether a transform of `torch.func`, such as grad or vmap, may be running."""
    are_active = _find("torch._C:_are_functorch_transforms_active")
    return are_active is None or are_active()


def may_be_in_forward_mode() -> bool:
    """Whether some thread may be inside `forward_ad.dual_level`."""
    if _find("torch.autograd.forward_ad:_current_level") is None:
        return True
    return _attribute(torch.autograd.forward_ad, "_current_level") >= 0


def forward_rules_are_loaded() -> bool:
    """Whether PyTorch has imported its rules for forward differentiation."""
    return "torch._decomp.decompositions_for_jvp" in sys.modules


def may_be_batched_gradient(gradient: Tensor) -> bool:
    """Whether `gradient` may stand for many, as under `autograd.grad(is_grads_batched=True)`."""
    is_batched = _find("torch._C:_functorch.is_legacy_batchedtensor")
    return is_batched is None or is_batched(gradient)


def may_have_gradient_hooks(tensor: Tensor) -> bool:
    """Whether `register_hook` may have been called on `tensor`."""
    if _find("torch:Tensor._backward_hooks") is None:
        return True
    return bool(_attribute(tensor, "_backward_hooks"))


def may_have_saved_tensor_hooks() -> bool:
    """Whether `saved_tensors_hooks` may be in force, as under activation checkpointing."""
    innermost = _find("torch._C:_autograd._top_saved_tensors_default_hooks")
    return innermost is None or innermost(True) is not None


def write_count(tensor: Tensor) -> int | None:
    """How often `tensor` has been changed in place, or None if that is not known."""
    if tensor.is_inference():
        return None
    return _attribute(tensor, "_version")


# Watching the functions and operators that a block calls


def has_function_mode(kind: type, if_unknown: bool) -> bool:
    """Whether a `TorchFunctionMode` of this class is in force in this thread."""
    active_modes = _find("torch.overrides:_get_current_function_mode_stack")
    if active_modes is None:
        return if_unknown
    return any(type(mode) is kind for mode in active_modes())


def function_modes() -> tuple[object, ...]:
    """The class of each `TorchFunctionMode` in force in this thread, and the default device."""
    active_modes = _find("torch.overrides:_get_current_function_mode_stack")
    if active_modes is None:
        return (torch.get_default_device(),)
    kinds = tuple(map(type, active_modes()))
    # A default device is set by a mode.
    return (*kinds, torch.get_default_device()) if kinds else ()


class Operator(Protocol):
    """One overload of an ATen operator, as `__torch_dispatch__` is given it."""

    overloadpacket: Any
    tags: Sequence[torch.Tag]

    def __call__(self, *arguments: object, **options: object) -> Any: ...


if TYPE_CHECKING:
    _DispatchMode = object
else:
    _DispatchMode = _find(_DISPATCH_MODE) or object


class OperatorMode(_DispatchMode):
    """A base for classes whose `__torch_dispatch__` sees every operator that a block calls.

    Use one only where `missing_for_tracing` or `missing_for_graphs` names nothing.
    """

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Spares importing the compiler, which takes a second."""
        return False

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Watch this thread. PyTorch's own `with` would also set flags that all threads share."""
        _find(_PUSH_MODE)(self)
        try:
            yield
        finally:
            _find(_POP_MODE)()


def missing_for_tracing() -> str | None:
    """A name without which no step can be traced, if this PyTorch lacks one."""
    return _first_missing(
        _DISPATCH_MODE, _PUSH_MODE, _POP_MODE, _MAKE_WRAPPER, _FORBID_POINTER, _VERSION
    )


def missing_for_graphs() -> str | None:
    """A name without which no step can be vetted for a CUDA graph, if this PyTorch lacks one."""
    return _first_missing(_DISPATCH_MODE, _PUSH_MODE, _POP_MODE, _IS_ZERO_TENSOR, _STORAGE_ADDRESS)


def tensor_without_memory(kind: type[Subclass], like: Tensor, requires_grad: bool) -> Subclass:
    """An instance of `kind` with the layout of `like`, and no numbers of its own.

    Compiled code that asks for its address gets an error, in place of a null pointer.
    """
    tensor = _find(_MAKE_WRAPPER)(
        kind,
        like.shape,
        like.stride(),
        like.storage_offset(),
        dtype=like.dtype,
        device=like.device,
        requires_grad=requires_grad,
    )
    _find(_FORBID_POINTER)(tensor)
    return tensor


def memory_id(tensor: Tensor) -> int:
    """A number that tensors share exactly when they are views of the same memory."""
    if _find(_IS_ZERO_TENSOR)(tensor):
        return id(tensor)
    return _attribute(tensor.untyped_storage(), "_cdata")


def may_write_in_place(operator: Operator) -> bool:
    """Whether `operator` may change one of its arguments."""
    schema = _attribute(operator, "_schema")
    return schema is None or schema.is_mutable


# torch.compile


def may_be_under_compiler() -> bool:
    """Whether `torch.compile` may be tracing the caller, or may trace what the caller calls."""
    if torch.compiler.is_dynamo_compiling():
        return True
    return "torch._dynamo" in sys.modules or not _KNOWS_COMPILER


_KNOWS_COMPILER = importlib.util.find_spec("torch._dynamo") is not None


def hidden_from_compiler(function: Function) -> Function:
    """`torch.compiler.disable(function)`, if possible without importing the compiler yet."""
    disable = _find("torch:_disable_dynamo") or torch.compiler.disable
    return disable(function)


def mark_dynamic(tensor: Tensor, dimensions: Sequence[int]) -> None:
    """Ask for compiled code that serves all sizes of these dimensions of `tensor`."""
    mark = _find("torch._dynamo:mark_dynamic")
    if mark is not None:
        mark(tensor, list(dimensions))


def missing_for_compiling() -> str | None:
    """A name without which `compile_graph` cannot work, if this PyTorch lacks one."""
    return _first_missing(_INDUCTOR, _CONFIGURE_AUTOGRAD)


def compile_graph(graph: torch.fx.GraphModule, inputs: Sequence[Tensor]) -> Callable[..., object]:
    """Inductor's code for `graph`. Its backward pass may be run with `retain_graph`."""
    missing = missing_for_compiling()
    if missing:
        raise NotImplementedError(f"this PyTorch has no {missing}")
    # With this option, Triton rounds a·b before it adds c, as the plain operators do.
    can_round = _find("torch._inductor.config:emulate_precision_casts") is not None
    options = {"emulate_precision_casts": True} if can_round else {}
    with _find(_CONFIGURE_AUTOGRAD)(donated_buffer=False):
        return _find(_INDUCTOR)(graph, inputs, options)


def module_before_compiling(thing: object) -> object | None:
    """The module that was given to `torch.compile`, if `thing` is known to come from there."""
    return _attribute(thing, "_orig_mod")


def function_before_compiling(function: Callable[..., object]) -> object | None:
    """The function that was given to `torch.compile`, if this one is known to come from there."""
    return _attribute(function, "_torchdynamo_orig_callable")


# What a module holds


def submodules(module: nn.Module) -> dict[str, nn.Module | None]:
    """Like `named_children`, but with those that are None or that stand under two names."""
    table = _attribute(module, "_modules")
    if table is not None:
        return dict(table)
    descendants = module.named_modules(remove_duplicate=False)
    return {name: child for name, child in descendants if name and "." not in name}


def registered(module: nn.Module) -> dict[str, Tensor | nn.Module | None]:
    """A module's own parameters, buffers and submodules, with those that are None."""
    parameters = _attribute(module, "_parameters")
    if parameters is None:
        parameters = dict(module.named_parameters(recurse=False, remove_duplicate=False))
    buffers = _attribute(module, "_buffers")
    if buffers is None:
        buffers = dict(module.named_buffers(recurse=False, remove_duplicate=False))
    return {**parameters, **buffers, **submodules(module)}


def forward_hooks(module: nn.Module) -> list[object]:
    """The hooks that run after the module's `forward`, and then those that run before it."""
    tables = [_attribute(module, "_forward_hooks"), _attribute(module, "_forward_pre_hooks")]
    if None in tables:
        # Hooks of every kind include these.
        tables = [table for name, table in vars(module).items() if "hook" in name]
    return [hook for table in tables if isinstance(table, dict) for hook in table.values()]


def global_module_hooks() -> list[object]:
    """The tables of the hooks that run before and after every module's `forward`."""
    return [
        _find("torch.nn.modules.module:_global_forward_pre_hooks"),
        _find("torch.nn.modules.module:_global_forward_hooks"),
    ]


def add_parameter(module: nn.Module, name: str, parameter: nn.Parameter) -> None:
    """Like `register_parameter`, which refuses the name of a method, such as "type" or "half"."""
    table = _attribute(module, "_parameters")
    if table is None:
        module.register_parameter(name, parameter)
    else:
        table[name] = parameter
