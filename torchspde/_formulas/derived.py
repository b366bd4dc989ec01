"""Tensors that an equation's formulas work out from the user's, and how to work them out again."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from .evaluation import evaluate
from .released import from_stored, to_stored
from .tree import Node


class DerivedTensor:
    """A tensor that holds the values of `trees` in the `sources`, side by side.

    `place` is that tensor, or the part that holds it and its name there.
    """

    def __init__(
        self,
        place: Tensor | tuple[nn.Module, str],
        trees: Sequence[Node],
        sources: Mapping[str, Tensor],
    ) -> None:
        self.place = place
        self.trees = tuple(map(to_stored, trees))
        self.sources = dict(sources)
        self.earlier = {name: source.detach().clone() for name, source in sources.items()}

    @property
    def tensor(self) -> Tensor:
        return self.place if isinstance(self.place, Tensor) else getattr(*self.place)

    def _has_changed(self, name: str) -> bool:
        source = self.sources[name]
        earlier = self.earlier[name]
        if source.is_meta or earlier.is_meta:
            return False
        return source.requires_grad or not torch.equal(source.to(earlier), earlier)

    def present_value(self) -> Tensor | None:
        """Its value for the sources as they are now, or None if they are as they were."""
        if not any(map(self._has_changed, self.sources)):
            return None
        old = self.tensor
        values = [evaluate(from_stored(tree), self.sources) for tree in self.trees]
        parts = [torch.as_tensor(value, dtype=old.dtype, device=old.device) for value in values]
        joined = torch.cat(torch.broadcast_tensors(*torch.atleast_1d(parts)), -1)
        return joined.reshape(old.shape)
