"""Parameters with one value for each path, which are shaped (paths, 1) like a column."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .errors import InputError

HINT = "One value for each path is a tensor shaped (paths, 1), and works in ts.solve and in vary."


def require_rows(parameters: Mapping[str, Any], paths: int) -> None:
    for name, value in parameters.items():
        if isinstance(value, Tensor) and value.dim() == 2 and len(value) not in (1, paths):
            raise InputError(
                f"{name} has values for {len(value)} paths, and this run has {paths}. Pass "
                f"paths={len(value)} to ts.solve. Studies, estimates and simulations take one."
            )


class PerPath:
    """Recognises such parameters for a run of `count` paths, and notes that it has `found` one."""

    def __init__(self, count: int) -> None:
        self.count, self.found = count, False

    def lead(self, value: Any, axes: int, after_fields: bool = False) -> bool:
        """Whether `value` has an axis of paths in front of its own `axes`."""
        shape = tuple(getattr(value, "shape", ()))[after_fields:]
        leads = self.count > 1 and len(shape) == axes + 1 and shape[0] == self.count
        self.found |= leads
        return leads

    def by_field(self, label: str, value: Tensor, fields: int) -> Tensor:
        """Shaped (), (fields,), (paths, 1) or (paths, fields)."""
        shape, size, paths = tuple(value.shape), value.numel(), self.count
        if size == 1:
            return value.reshape(())
        if size == fields == paths and value.dim() > 1:
            raise InputError(
                f"{label} has shape {shape}, which could hold a value for each path or for each "
                f"field. Give ({fields},) for the fields, or ({paths}, {fields}) for the paths."
            )
        if size == fields:
            return value.reshape(-1)
        # A list with an entry for each field has the fields first.
        if shape[:2] == (fields, paths) and size == fields * paths and value.dim() > 2:
            value = value.transpose(0, 1)
        if value.dim() > 1 and len(value) == paths and size in (paths, paths * fields):
            self.found = True
            return value.reshape(paths, -1)
        raise InputError(
            f"{label} has {size} values in the shape {shape}: give one number, or one for each of "
            f"the {fields} field(s). {HINT}"
        )
