"""PyTorch's answers about the shape of a sum or a product, remembered to save the tests' time.

Forward-mode differentiation asks for one whenever an operand has no tangent. PyTorch works it out
on the meta device, in Python, which takes far longer than the arithmetic of a small run.
"""

import warnings

import torch

_LIBRARY = torch.library.Library("aten", "IMPL")


def _layout(tensor):
    return tensor.shape, tensor.stride(), tensor.dtype


def _description(operand):
    """All that the result's layout depends on. None for the compiler's kinds of tensor and size."""
    if type(operand) is torch.Tensor:
        return _layout(operand), operand.device
    return type(operand) if type(operand) in (int, float) else None


def _remembering(kernel):
    layouts = {}

    def answer(*operands, **options):
        question = (*map(_description, [*operands, *options.values()]), torch.get_default_dtype())
        if None in question:
            return kernel(*operands, **options)
        if question not in layouts:
            layouts[question] = _layout(kernel(*operands, **options))
        shape, strides, dtype = layouts[question]
        return torch.empty_strided(shape, strides, dtype=dtype, device="meta")

    return answer


def install():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*Overriding a previously registered kernel")
        _LIBRARY.impl("add.Tensor", _remembering(torch._refs.add), "Meta", allow_override=True)
        _LIBRARY.impl("mul.Tensor", _remembering(torch._refs.mul), "Meta", allow_override=True)
