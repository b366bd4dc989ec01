"""A linear part with odd or anisotropic derivatives, or with coupling between fields."""

import inspect
import itertools
import math
from collections.abc import Mapping
from typing import Annotated

import torch
from torch import Tensor

from .._bases.space import Space
from .._core.complex_pairs import Pair
from .._core.errors import InputError, warn
from .._core.functions import Call
from .._core.module import placed
from .._core.types import UserFunction
from .._core.wording import call_text
from .blocks import Coupling, Entries
from .derivatives import AXES
from .linear import LinearPart, Variables

_NAMES = ("lap", *AXES)
_ROUNDING = 1e-13
# Stands in for an eigenvalue of 0 under a root, whose square then has the right gradient.
_BELOW_ZERO = -1e-300

Complex = Annotated[Tensor, "[paths] *modes"]


class Symbol(LinearPart):
    """A as a function of derivatives, such as `Symbol(lambda dx: -dx**3)`.

    Args:
        function: its parameters are named among `lap`, `dx`, `dy` and `dz`. They get tensors:
            −k² for `lap`, and i·k along its axis for the others. A system may return a list with
            an entry for each field, or a matrix as a list of rows: `[[0, 1], [lap, 0]]` is a wave.
    """

    def __init__(self, function: UserFunction) -> None:
        super().__init__()
        self.function = function
        self.form: tuple[str, ...] = getattr(function, "variables", None) or _form(function)

    def entries(self, space: Space, variables: Variables) -> Entries:
        """The symbol's real entries. A complex one a + ib acts on two real fields."""
        for word in set(self.form) - variables.keys():
            raise InputError(
                f"The linear part uses {word}, which this basis does not offer it. It takes "
                f"{', '.join(variables)}. Move that term to the drift."
            )
        parts = 2 if space.is_complex else 1
        own_modes = len(space.domain.by_field)
        entries: dict[Coupling, Tensor] = {}
        # Where the fields' modes differ, each column of the matrix takes those of its source.
        for field in range(0, own_modes, parts):
            for (row, column, axes), entry in self._by_parity(space, variables, field).items():
                coupling = Coupling(row * parts, column * parts, axes)
                if own_modes > 1 and coupling.source != field:
                    continue
                if _fits_the_basis(space, coupling, entry):
                    entries |= _real_entries(coupling, entry, space.is_complex)
        return {key: entry for key, entry in entries.items() if entry.any() or entry.requires_grad}

    def _by_parity(self, space: Space, variables: Variables, field: int) -> dict[Coupling, Complex]:
        """Each entry, split into the parts that are odd along some axes and even along the others.

        The part that is odd along the axes S is the mean, over all signs s of the wavenumbers, of
        entry(s·k)·∏ₐ∈S sₐ. Its factor i on each of those axes is left to the derivative.
        """
        arguments = {word: _root(variables[word][field]) for word in self.form if word != "lap"}
        arguments["lap"] = variables["lap"][field]
        odd_words = [word for word in getattr(self.function, "odd", self.form) if word != "lap"]
        all_signs = [
            dict(zip(odd_words, signs, strict=True))
            for signs in itertools.product((1, -1), repeat=len(odd_words))
        ]
        matrices = [
            self._matrix(space, arguments | {word: signs[word] * arguments[word] for word in signs})
            for signs in all_signs
        ]
        # The words that each choice of signs negates run through all the sets S.
        subsets = [[word for word in signs if signs[word] < 0] for signs in all_signs]

        parts = {}
        for (row, column), words in itertools.product(matrices[0], subsets):
            terms = [
                math.prod(signs[word] for word in words) * matrix[row, column]
                for signs, matrix in zip(all_signs, matrices, strict=True)
            ]
            coupling = Coupling(row, column, tuple(map(AXES.index, words)))
            parts[coupling] = _mean(torch.stack(terms) * (-1j) ** len(words))
        return parts

    def _matrix(
        self, space: Space, arguments: Mapping[str, Tensor]
    ) -> dict[tuple[int, int], Complex]:
        """The entries that are not plainly 0, by row and column."""
        function = placed(self.function, space.place.setup)
        if hasattr(function, "for_mode_axes"):
            function = function.for_mode_axes(len(space.modes))
        call = Call("Symbol's function", function, self.form)
        result = call(*(arguments[word] for word in self.form))
        count = space.fields // 2 if space.is_complex else space.fields
        return {
            (row, column): _on_all_modes(entry, space, arguments["lap"])
            for row, entries in enumerate(_square(result, count))
            for column, entry in enumerate(entries)
            if not isinstance(entry, int | float | complex) or entry != 0
        }

    def _describe(self) -> str:
        return call_text(self.function, *self.form)


def _form(function: object) -> tuple[str, ...]:
    """The derivatives that a user's function takes, in its own order."""
    parameters: list[inspect.Parameter] = []
    if callable(function):
        own = function.forward if isinstance(function, torch.nn.Module) else function
        parameters = list(inspect.signature(own).parameters.values())
    form = tuple(itertools.takewhile(_NAMES.__contains__, (p.name for p in parameters)))
    if not form or any(p.default is p.empty for p in parameters[len(form) :]):
        raise InputError(
            f"Symbol needs a function whose parameters are named among {', '.join(_NAMES)}, such "
            "as lambda lap, dx: lap - 2 * dx. Give any others defaults."
        )
    return form


def _root(eigenvalues: Tensor) -> Complex:
    """i·k, from the eigenvalues −k² of a second derivative."""
    if eigenvalues.requires_grad:
        eigenvalues = torch.where(eigenvalues == 0, eigenvalues + _BELOW_ZERO, eigenvalues)
    return (eigenvalues + 0j).sqrt()


def _square(result: object, count: int) -> list[list[object]]:
    """A function's one value, list or matrix as the matrix for `count` fields."""
    listed = result if isinstance(result, list | tuple) else [result] * count
    rows = [
        list(row) if isinstance(row, list | tuple) else [*[0] * i, row, *[0] * (count - 1 - i)]
        for i, row in enumerate(listed)
    ]
    if {len(rows), *map(len, rows)} != {count}:
        raise InputError(
            f"Symbol's function returned {len(rows)} rows of {len(rows[0])}: return one value, "
            f"or a list or a square matrix for the {count} field(s)."
        )
    return rows


def _on_all_modes(entry: object, space: Space, laplacian: Tensor) -> Complex:
    """An entry as a function returned it, with a finite value for each mode."""
    if isinstance(entry, Pair):
        entry = entry.re + 1j * entry.im
    try:
        value = torch.as_tensor(entry, dtype=torch.complex128, device=laplacian.device)
        if space.paths.leads(value, len(space.modes)):
            value = value.expand(space.paths.count, *space.modes)
        else:
            value = value.expand(laplacian.shape)
    except (TypeError, RuntimeError, ValueError):
        raise InputError(
            f"Symbol's function returned an entry of shape {tuple(getattr(entry, 'shape', ()))}: "
            f"return a number, or a tensor that broadcasts to the modes {space.modes}."
        ) from None
    if not value.isfinite().all():
        raise InputError(
            "The linear part is not finite at every wavenumber. Write a fractional power as "
            "-(-lap)**s. On a basis with a constant mode, write invlap(u) in place of u/lap."
        )
    return value


def _mean(terms: Annotated[Tensor, "terms ..."]) -> Complex:
    """Their mean, which is exactly 0 where they cancel to rounding, and keeps its gradient."""
    mean = terms.mean(0)
    rounding = _ROUNDING * terms.abs().amax(0)
    real, imaginary = (
        torch.where(part.abs() <= rounding, part - part.detach(), part)
        for part in (mean.real, mean.imag)
    )
    return torch.complex(real, imaginary)


def _real_entries(coupling: Coupling, entry: Complex, is_complex: bool) -> dict[Coupling, Tensor]:
    """a + ib as the matrix [[a, −b], [b, a]] on the parts of a complex field, or as a alone."""
    if not is_complex:
        return {coupling: entry.real}
    target, source, axes = coupling
    return {
        Coupling(target, source, axes): entry.real,
        Coupling(target + 1, source + 1, axes): entry.real,
        Coupling(target + 1, source, axes): entry.imag,
        Coupling(target, source + 1, axes): -entry.imag,
    }


def _fits_the_basis(space: Space, coupling: Coupling, entry: Complex) -> bool:
    """Whether the basis has a place for an entry. If it has none, the entry must be 0."""
    if entry.imag.any() and not space.is_complex:
        raise InputError(
            "The linear part would make a real field complex. Write the equation with "
            "ts.equation(complex=True), or use only real factors of the derivatives."
        )
    source = space.domain.of_field(coupling.source)
    across_walls = [AXES[axis] for axis in coupling.axes if not source.extents[axis].periodic]
    if across_walls:
        if entry.any():
            raise InputError(
                f"Symbol has the odd derivative {across_walls[0]}, which needs a periodic axis. "
                "Between walls, write the linear part as a formula in ts.equation, or move that "
                "term to the drift."
            )
        return False
    if source == space.domain.of_field(coupling.target):
        return True
    fault = (
        "The linear part couples two fields whose walls or coefficients differ, so that they do "
        "not share their modes."
    )
    if entry.any():
        raise InputError(f"{fault} Move the coupling term to the drift.")
    if entry.requires_grad and not coupling.axes:
        warn(f"{fault} The coupling is 0 now, but gradients miss it. Move that term to the drift.")
    return False
