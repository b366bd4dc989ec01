"""The covariance Q of the driving noise, free of any resolution."""

from collections.abc import Callable
from typing import Annotated

import torch
from torch import Tensor

from .._bases import series
from .._bases.box import Box, as_box, domain_of
from .._bases.domain import Domain
from .._bases.enriched import without_tails
from .._bases.intervals import Interval
from .._bases.sphere import Sphere
from .._bases.wall_wording import modes_text
from .._core.errors import InputError
from .._core.functions import Call, require_coordinate, shaped
from .._core.module import Part, Placement, placed
from .._core.per_path import PathAxis
from .._core.signatures import Form, form_of, keeps_default
from .._core.types import Number, Shape
from .._core.wording import call_text, function_text, value_text
from ..spectra import Radial, Spectrum, White
from .coloured import Coloured
from .fractional import Fractional
from .memory import Memory

# A number for each mode, as a user gives it: a list, a spectrum or a function of the mode numbers.
Variances = Number | Callable[..., object]
# The same as a part keeps it.
ByMode = Tensor | Callable[..., object]
ModeTable = Annotated[Tensor, "[paths] *modes"]
# A number, one for each path, or a function without arguments that gives those.
InTime = float | Tensor | Callable[[], object] | None
LAWS_IN_TIME: tuple[type[Memory], ...] = (Coloured, Fractional)


def tabulate(
    label: str,
    source: ByMode,
    domain: Domain,
    modes: Shape,
    place: Placement,
    paths: PathAxis | None = None,
) -> ModeTable:
    """A spectrum, a function of the mode numbers 1, 2, … or a list, for each of `modes`."""
    paths = paths or PathAxis()
    if isinstance(source, Spectrum):
        return _of_wavenumbers(label, source, domain, modes, place, paths)
    if isinstance(domain, Sphere) and (callable(source) or source.dim() == 1):
        by_degree = of_degrees(label, source, place(torch.arange(max(modes))), place, paths)
        return by_degree[..., domain.degrees(modes)]
    if callable(source):
        return _of_mode_numbers(label, source, modes, place, paths)
    if source.dim() != len(modes) and not paths.leads(source, len(modes)):
        raise InputError(
            f"{label} has shape {tuple(source.shape)}: give a list with one level for each of "
            f"the {len(modes)} dimension(s), a function or a spectrum."
        )
    return series.resize(place(source), modes)


def _as_table(
    label: str, result: object, modes: Shape, place: Placement, paths: PathAxis
) -> ModeTable:
    """What a user's function returned, with an entry for every mode."""
    shape = (paths.count, *modes) if paths.leads(result, len(modes)) else modes
    return shaped(label, result, shape, place(0.0))


def _of_wavenumbers(
    label: str, source: Spectrum, domain: Domain, modes: Shape, place: Placement, paths: PathAxis
) -> ModeTable:
    k2 = place(domain.squared_wavenumbers(modes))
    spectrum = placed(source, place)
    if paths.has_values:
        # A column with a value for each path broadcasts against one axis of modes only.
        flat = spectrum(k2.flatten(-len(modes)), domain.intrinsic_dimension)
        return _as_table(label, flat.reshape(-1, *modes).squeeze(0), modes, place, paths)
    return _as_table(label, spectrum(k2, domain.intrinsic_dimension), modes, place, paths)


def of_degrees(
    label: str, source: ByMode, degrees: Tensor, place: Placement, paths: PathAxis
) -> Annotated[Tensor, "[paths] degrees"]:
    """An angular spectrum: a function of a sphere's degree l, or a list that starts at l = 0."""
    if not callable(source):
        with_zero = series.resize(place(source), (len(source) + 1,))
        return with_zero[degrees.clamp(max=len(source)).long()]
    form_of(label, source, [("l",)], "On a sphere it must take the degree l alone.", named=False)
    result = Call(label, placed(source, place), ("l",))(degrees)
    table = _as_table(label, result, (len(degrees),), place, paths)
    if not table.is_meta and not table.isfinite().all():
        degree = degrees.expand_as(table)[~table.isfinite()][0]
        raise InputError(
            f"{label} is not finite at the degree l = {degree:.0f}. Give it a value there, as in "
            "where(l > 0, l^-3, 0)."
        )
    return table


def _mode_number_names(axes: int) -> Form:
    return ("j",) if axes == 1 else ("j1", "j2", "j3")[:axes]


def _of_mode_numbers(
    label: str, function: Callable[..., object], modes: Shape, place: Placement, paths: PathAxis
) -> ModeTable:
    axes = len(modes)
    form = _mode_number_names(axes)
    fix = f"It must take {axes} argument(s), the mode number on each axis."
    form_of(label, function, [form], fix, named=False)
    if name := keeps_default(function, axes):
        raise InputError(f"{label} would get a mode number as its parameter {name}. {fix}")
    call = Call(label, placed(function, place), form)

    def table_at(*numbers: Tensor) -> ModeTable:
        return _as_table(label, call(*numbers), modes, place, paths)

    numbers = [place(torch.arange(1, count + 1)) for count in modes]
    table = table_at(*torch.meshgrid(numbers, indexing="ij"))
    if axes == 1:
        require_coordinate(label, table_at, numbers[0], "j")
    return table


def is_radial(source: object) -> bool:
    """Whether its variances go by the wavenumber, which only the Laplacian's modes have."""
    return isinstance(source, Spectrum) and type(source) is not White


def check_variances(label: str, values: Tensor) -> Tensor:
    """`values`, if each is finite and at least 0."""
    bad = ~((values >= 0) & values.isfinite())
    if not values.is_meta and bad.any():
        index = bad.nonzero()[0]
        mode = ", ".join(str(int(i) + 1) for i in index)
        raise InputError(
            f"{label} is {values[tuple(index)].item():g} for mode {mode}. Eigenvalues are "
            "variances: make each one finite and at least 0."
        )
    return values


def by_mode_text(source: ByMode, axes: int) -> str:
    """The text of a number for each mode."""
    if isinstance(source, Radial):
        return call_text(source.function, "k")
    if isinstance(source, Spectrum):
        return function_text(source)
    return call_text(source, *_mode_number_names(axes))


def variances_text(source: ByMode, axes: int) -> str:
    """The text of a variance for each mode, with the word for its kind."""
    kind = "spectrum" if isinstance(source, Spectrum) else "eigenvalues"
    return f"{kind} {by_mode_text(source, axes)}"


class QWiener(Part):
    """W = Σⱼ √ηⱼ βⱼ ẽⱼ, with independent Brownian motions βⱼ.

    Args:
        eigenvalues: the variances ηⱼ: a function of j = 1, 2, … (one argument per axis), a spectrum
            from `ts.spectra`, or a list for finitely many modes.
        basis: gives the modes ẽⱼ. It is the problem's by default.
        correlation_time: τ, for coloured noise. Then dW stands for f dt, where τ df = −f dt + dW
            and f is stationary.
        hurst: the Hurst index H, which makes each βⱼ a fractional Brownian motion.
    """

    eigenvalues: ByMode

    def __init__(
        self,
        eigenvalues: Variances,
        basis: Interval | Box | None = None,
        *,
        correlation_time: InTime = None,
        hurst: InTime = None,
    ) -> None:
        super().__init__()
        if correlation_time is not None and hurst is not None:
            raise InputError("A noise takes a correlation_time or a hurst. Leave one of them out.")
        for law, given in zip(LAWS_IN_TIME, (correlation_time, hurst), strict=True):
            if given is not None:
                self._keep(law.key, given, functions=True)
            if given is not None and not callable(given):
                law.check(f"{type(self).__name__}: {law.key}", getattr(self, law.key))
        self._keep("eigenvalues", eigenvalues, functions=True)
        self.basis = None if basis is None else as_box(basis)
        if isinstance(self.eigenvalues, Tensor):
            if self.eigenvalues.numel() == 0:
                raise InputError("QWiener: eigenvalues is empty. List at least one.")
            check_variances("QWiener: eigenvalues", torch.atleast_1d(self.eigenvalues))

    @property
    def _memory(self) -> type[Memory] | None:
        """Its law in time, unless that is white."""
        return next((law for law in LAWS_IN_TIME if getattr(self, law.key, None) is not None), None)

    @property
    def _is_silent(self) -> bool:
        """Whether it is known to be 0, as that of a field which a system gives no noise."""
        size = getattr(self.eigenvalues, "amplitude", self.eigenvalues)
        if not isinstance(size, Tensor) or size.is_meta or size.requires_grad:
            return False
        return not size.any()

    @property
    def _memory_text(self) -> str:
        """What its description says of its law in time."""
        if self._memory is None:
            return ""
        given = getattr(self, self._memory.key)
        text = call_text(given) if callable(given) else value_text(given)
        return f", {self._memory.key} {text}"

    def own_box(self, domain: Domain) -> Domain:
        """The noise's modes, for a field whose own are those of `domain`."""
        domain = without_tails(domain_of(domain))
        if self.basis is not None:
            return domain.for_noise(domain_of(self.basis))
        return domain.with_laplacian_modes() if is_radial(self.eigenvalues) else domain

    def finite_modes(self, dimensions: int) -> Shape | None:
        """The modes that hold all of the noise, if its eigenvalues are a list."""
        listed = self.eigenvalues
        # The list may have an axis of paths in front.
        if isinstance(listed, Tensor) and listed.dim() in (dimensions, dimensions + 1):
            return tuple(listed.shape[-dimensions:])
        return None

    def tabulated(
        self, domain: Domain, modes: Shape, place: Placement, paths: PathAxis | None = None
    ) -> ModeTable:
        """The ηⱼ of `modes`, for a field on `domain`."""
        label = "QWiener: eigenvalues"
        own = self.own_box(domain)
        own.require_modes(modes)
        return check_variances(label, tabulate(label, self.eigenvalues, own, modes, place, paths))

    def _describe(self, axes: int) -> str:
        text = variances_text(self.eigenvalues, axes)
        if self.basis is None:
            return text + self._memory_text
        kinds = " x ".join(map(modes_text, self.basis.axes))
        return f"{text}, in {kinds} modes{self._memory_text}"


class ScalarWiener(QWiener):
    """One Brownian motion, the same at every point.

    Args:
        variance: what it gains in a unit of time. A number, or one for each path.
        correlation_time, hurst: its memory in time, as for a `QWiener`.
    """

    eigenvalues: Tensor

    def __init__(
        self,
        variance: float | Tensor = 1.0,
        *,
        correlation_time: InTime = None,
        hurst: InTime = None,
    ) -> None:
        super().__init__(variance, correlation_time=correlation_time, hurst=hurst)
        if self.eigenvalues.numel() != 1 and self.eigenvalues.dim() < 2:
            raise InputError(f"ScalarWiener: variance={variance!r} must be one number.")

    def own_box(self, domain: Domain) -> Domain:
        return domain_of(domain).constant()

    def finite_modes(self, dimensions: int) -> Shape:
        return (1,) * dimensions

    def tabulated(
        self, domain: Domain, modes: Shape, place: Placement, paths: PathAxis | None = None
    ) -> ModeTable:
        label = "ScalarWiener: variance"
        paths = paths or PathAxis()
        variance = paths.by_field(label, self.eigenvalues, 1)
        listed = variance.reshape(*variance.shape[:-1], *self.finite_modes(len(modes)))
        return check_variances(label, tabulate(label, listed, domain, modes, place, paths))

    def _describe(self, axes: int) -> str:
        variance = value_text(self.eigenvalues)
        return f"one Brownian motion for all points, variance {variance}{self._memory_text}"
