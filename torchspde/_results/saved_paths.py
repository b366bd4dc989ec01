"""The content of a `Solution`, from which its values, figures and files are made."""

import dataclasses
import inspect
import math
from dataclasses import dataclass, field
from typing import Annotated, TypeVar

from torch import Tensor

from .._bases.axis import Rows
from .._bases.bounds import Bounds
from .._bases.box import Box, as_box, domain_of
from .._bases.domain import Domain
from .._bases.grids import Points
from .._bases.recorded_lift import RecordedLift
from .._core.complex_pairs import joined, part_names, split
from .._core.errors import InputError
from .._core.types import Shape
from .._display import frames
from .._noise.past import NoisePast, NoiseRecord
from .._schemes.cost import Evaluations
from .expansion import Expansion, FieldValues
from .names import ProblemNames

Same = TypeVar("Same", bound="SavedPaths")
_NO_NAMES = ProblemNames()


@dataclass(frozen=True, repr=False)
class SavedPaths:
    """The fields of a `Solution`, whose docstring describes them, and ways to take them apart."""

    times: Annotated[Tensor, "times"]
    coefficients: Annotated[Tensor, "paths times [fields] *modes"]
    evaluations: Evaluations
    seconds: float
    compiled: bool
    # The solver passes a domain. Keys and pickles hold its box.
    _box: Box | Domain = field(repr=False)
    code: str | None = field(default=None, repr=False)
    seed: int = 0
    paths: range | None = None
    stop_times: Annotated[Tensor, "paths"] | None = None
    failed: Annotated[Tensor, "paths"] | None = None
    field_names: tuple[str, ...] = ()
    _lift: RecordedLift | None = field(default=None, repr=False)
    # True if the fields are the real and imaginary parts of complex ones.
    _is_split: bool | None = field(default=None, repr=False)
    # It is private so that the key of a run that starts from this solution leaves it out.
    _scheme: str | None = field(default=None, repr=False)
    _names: ProblemNames = _NO_NAMES
    _noise_record: NoiseRecord | None = None
    _bounds: Bounds | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "_box", as_box(self._box))
        names = tuple(self.field_names)
        if not names:
            fields = math.prod(self.coefficients.shape[2 : -self._domain.mode_axes])
            names = ("u",) if fields == 1 else tuple(f"u{i + 1}" for i in range(fields))
        object.__setattr__(self, "field_names", names)

    @property
    def _domain(self) -> Domain:
        return domain_of(self._box)

    @property
    def _path_numbers(self) -> range:
        count = len(self.coefficients)
        return self.paths if self.paths is not None and len(self.paths) == count else range(count)

    @property
    def _modes(self) -> Shape:
        return tuple(self.coefficients.shape[-self._domain.mode_axes :])

    @property
    def _record(self) -> RecordedLift | None:
        """The lift, which is not kept for the values that a `Dirichlet` axis holds itself."""
        if self._lift is not None:
            return self._lift
        return RecordedLift.of(self._domain, len(self.field_names), self._modes, self.times, 1)

    def _noise_past(self) -> NoisePast | None:
        """What a noise with memory remembers at the last time."""
        return None if self._noise_record is None else self._noise_record.last()

    @property
    def _expansion(self) -> Expansion:
        domain = self._domain
        domain.require_paths(len(self.coefficients))
        return Expansion(domain, self.coefficients, self._record, self._bounds)

    def _picked(self: Same, paths: Rows | None = None, times: Rows = slice(None)) -> Same:
        """The solution of some of the paths, at some of the times."""
        rows = slice(None) if paths is None else paths
        own = Expansion(self._domain, self.coefficients, self._lift).picked(rows, times)
        return dataclasses.replace(
            self,
            times=self.times[times],
            coefficients=own.coefficients,
            _box=own.domain,
            paths=self.paths if paths is None else None,
            stop_times=None if self.stop_times is None else self.stop_times[rows],
            failed=None if self.failed is None else self.failed[rows],
            _lift=own.lift,
            _noise_record=self._noise_record and self._noise_record.picked(rows, times),
            _names=self._names if paths is None else self._names.picked(paths),
        )

    def _survivors(self: Same) -> Same:
        """The solution of the paths that did not fail."""
        if self.failed is None or not self.failed.any():
            return self
        if self.failed.all():
            raise InputError(
                f"All {len(self.failed)} paths failed, so there is no mean. "
                "plot(t='all', path=0) shows one up to its failure."
            )
        return self._picked((~self.failed).nonzero()[:, 0].tolist())

    @property
    def _failures(self) -> int:
        return 0 if self.failed is None else int(self.failed.sum())

    @property
    def _survivors_in_words(self) -> str:
        return frames.ensemble_caption(len(self.coefficients) - self._failures, self._failures)

    def _joined(self: Same) -> Same:
        """The solution with its complex fields whole, as users get them."""
        if not self._is_split:
            return self
        names = tuple(name.removesuffix("_re") for name in self.field_names[::2])
        whole = joined(self.coefficients, 2)
        return dataclasses.replace(self, coefficients=whole, field_names=names, _is_split=None)

    def _split(self: Same) -> Same:
        """The solution with each complex field as two real ones."""
        if not self.coefficients.is_complex():
            return self
        parts = split(self.coefficients, -1 - self._domain.mode_axes, len(self.field_names))
        names = part_names(self.field_names)
        return dataclasses.replace(self, coefficients=parts, field_names=names, _is_split=True)

    def _at(self, points: Points) -> FieldValues:
        """The values of real fields on the product of these points."""
        return self._expansion.at(points)


def without_private_fields(cls: type[Same]) -> type[Same]:
    """Give a class a signature without its private fields, and with its basis by position."""
    _, *listed = inspect.signature(cls.__init__).parameters.values()
    last = [each.name for each in listed].index("_box")
    listed[last] = listed[last].replace(name="basis", annotation=Box)
    first = [each.replace(kind=each.POSITIONAL_ONLY) for each in listed[: last + 1]]
    others = [each for each in listed[last + 1 :] if not each.name.startswith("_")]
    cls.__signature__ = inspect.Signature([*first, *others])  # type: ignore[attr-defined]
    return cls
