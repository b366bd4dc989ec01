"""A part whose numbers may be complex."""

from typing import cast

import numpy as np
import torch
from torch import Tensor

from .._core.module import Part


class MaybeComplex(Part):
    """It keeps the real and imaginary parts apart, so that `.to()` treats them as any others."""

    def _keep_parts(self, name: str, value: object, functions: bool = False) -> None:
        """As `_keep`, with the imaginary part of complex numbers under the name `imaginary`."""
        if not callable(value) and _is_complex(value):
            whole = value if isinstance(value, Tensor) else torch.from_numpy(np.asarray(value))
            self._keep("imaginary", whole.imag)
            value = whole.real
        self._keep(name, value, functions)

    def _with_imaginary(self, real: Tensor) -> Tensor:
        imaginary = getattr(self, "imaginary", None)
        return real if imaginary is None else torch.complex(real, imaginary)


def _is_complex(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_complex, value))
    if isinstance(value, Tensor):
        return value.is_complex()
    return np.iscomplexobj(cast(np.ndarray, value))
