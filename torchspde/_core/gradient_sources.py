"""Finding the tensors that a block reads and that need gradients."""

from collections.abc import Callable, Mapping, Sequence

from torch import Tensor
from torch.overrides import TorchFunctionMode

from .tensors import is_func_wrapped, tensors_in


class GradientSources(TorchFunctionMode):
    """A context that notes the tensors from outside it that need gradients, even in closures.

    `found` holds them by their `id`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[int, Tensor] = {}
        self._made_inside: dict[int, Tensor] = {}

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        for tensor in tensors_in((args, kwargs)):
            is_source = tensor.requires_grad and id(tensor) not in self._made_inside
            if is_source and not is_func_wrapped(tensor):
                self.found[id(tensor)] = tensor
        result = func(*args, **(kwargs or {}))
        for tensor in tensors_in(result):
            if tensor.requires_grad and id(tensor) not in self.found:
                self._made_inside[id(tensor)] = tensor
        return result
