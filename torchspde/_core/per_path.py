"""The axis of paths in values that may differ from path to path."""

from torch import Tensor

from .errors import InputError

UNSLICEABLE = (
    "A Python function or module of this equation seems to hold one value for each path. That "
    "works in ts.solve and in a dataset's vary alone, which take all paths at once. Elsewhere, "
    "give the tensor as a parameter of ts.equation, or to a part such as ts.Laplacian."
)


class PathAxis:
    """The number of paths that per-path values have rows for, or 1 where all paths share them.

    It tells an axis of paths from the others in what a part holds or a function returns.
    """

    def __init__(self, count: int = 1) -> None:
        self.count = count

    @property
    def has_values(self) -> bool:
        """Whether values differ by path, so that a step takes exactly those paths, in order."""
        return self.count > 1

    def leads(self, value: object, axes: int, after_fields: bool = False) -> bool:
        """Whether `value` has an axis of paths in front of its own `axes`."""
        shape = tuple(getattr(value, "shape", ()))
        if after_fields:
            shape = shape[1:]
        return self.count > 1 and len(shape) == axes + 1 and shape[0] == self.count

    def by_field(self, label: str, value: Tensor, fields: int) -> Tensor:
        """`value` shaped (), (fields,), (paths, 1) or (paths, fields)."""
        shape = tuple(value.shape)
        size = value.numel()
        if size == 1:
            return value.reshape(())
        require_unambiguous(label, value, fields, self.count)
        if size == fields:
            return value.reshape(-1)
        table = as_rows(value, fields)
        if table is None or len(table) != self.count:
            raise InputError(
                f"{label} has {size} values in the shape {shape}: give one number, or one for each "
                f"of the {fields} field(s). One value for each path is a tensor shaped (paths, 1)."
            )
        return table


def require_unambiguous(label: str, value: Tensor, fields: int, paths: int) -> None:
    """Refuse a column in a run that has as many paths as fields."""
    if value.dim() > 1 and 1 < value.numel() == fields == paths:
        raise InputError(
            f"{label} has shape {tuple(value.shape)}, which could hold a value for each path or "
            f"for each field. Give ({fields},) for the fields, or ({paths}, {fields}) for the "
            "paths."
        )


def as_rows(value: Tensor, fields: int) -> Tensor | None:
    """Numbers for each path, shaped (paths, 1) or (paths, fields), or None if these are none."""
    size = value.numel()
    if value.dim() < 2 or size in (0, 1, fields):
        return None
    # A list with a column for each field has the fields first.
    if value.dim() > 2 and len(value) == fields and size == fields * value.shape[1]:
        value = value.transpose(0, 1)
    if size not in (len(value), len(value) * fields):
        return None
    return value.reshape(len(value), -1)
