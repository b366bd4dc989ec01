"""A linear part with odd or anisotropic derivatives, or with coupling between fields."""

import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._bases.space import Space
from .._core.complex_pairs import Pair
from .._core.errors import InputError
from .._core.functions import Call
from .._core.module import placed
from .blocks import Coupling, Entries
from .derivatives import AXES
from .linear import LinearPart, Variables

_NAMES = ("lap", *AXES)
_ROUNDING = 1e-13


class Symbol(LinearPart):
    """A as a function of derivatives, such as `Symbol(lambda dx: -dx**3)`.

    Args:
        function: its parameters are named among `lap`, `dx`, `dy` and `dz`. They get tensors:
            −k² for `lap`, and i·k along its axis for the others. A system may return a list with
            an entry for each field, or a matrix as a list of rows: `[[0, 1], [lap, 0]]` is a wave.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function
        self.form: tuple[str, ...] = getattr(function, "variables", None) or _form(function)

    def _matrix(self, space: Space, values: Mapping[str, Tensor]) -> dict[tuple[int, int], Tensor]:
        """The entries that are not plainly 0, by row and column."""
        call = Call("Symbol's function", placed(self.function, space.place.setup), self.form)
        result, count = (
            call(*(values[n] for n in self.form)),
            space.fields // (1 + space.is_complex),
        )
        rows = list(result) if isinstance(result, list | tuple) else [result] * count
        rows = [
            row if isinstance(row, list | tuple) else [0] * i + [row] + [0] * (count - 1 - i)
            for i, row in enumerate(rows)
        ]
        if {len(rows), *map(len, rows)} != {count}:
            raise InputError(
                f"Symbol's function returned {len(rows)} rows of {len(rows[0])}: return one value, "
                f"or a list or a square matrix for the {count} field(s)."
            )
        return {
            (i, j): _fitted(entry, space, values["lap"])
            for i, row in enumerate(rows)
            for j, entry in enumerate(row)
            if not isinstance(entry, int | float | complex) or entry
        }

    def _by_parity(self, space: Space, variables: Variables, field: int) -> dict[Coupling, Tensor]:
        """Each entry's parts that are odd along some axes and even along the others."""
        values = {word: (variables[word][field] + 0j).sqrt() for word in self.form if word != "lap"}
        values["lap"] = variables["lap"][field]
        odd = [AXES.index(w) for w in getattr(self.function, "odd", self.form) if w != "lap"]
        signs = list(itertools.product((1, -1), repeat=len(odd)))
        turned = [
            {AXES[a]: s * values[AXES[a]] for a, s in zip(odd, each, strict=True)} for each in signs
        ]
        matrices, parts = [self._matrix(space, values | each) for each in turned], {}
        for place, picks in itertools.product(matrices[0], signs):
            axes = tuple(axis for axis, pick in zip(odd, picks, strict=True) if pick < 0)
            shares = [
                math.prod(s for s, p in zip(each, picks, strict=True) if p < 0) for each in signs
            ]
            terms = [share * matrix[place] for share, matrix in zip(shares, matrices, strict=True)]
            part = torch.stack(terms).mean(0) * (-1j) ** len(axes)
            floor = _ROUNDING * torch.stack(terms).abs().amax(0)
            kept = [
                torch.where(p.abs() <= floor, p - p.detach(), p) for p in (part.real, part.imag)
            ]
            parts[Coupling(*place, axes)] = torch.stack(kept)
        return parts

    def entries(self, space: Space, variables: Variables) -> Entries:
        box, each, entries = space.box, 1 + space.is_complex, {}
        for word in set(self.form) - variables.keys():
            raise InputError(
                f"The linear part uses {word}, which this basis does not offer it. It takes "
                f"{', '.join(variables)}. Move that term to the drift."
            )
        for field in range(0, len(box.by_field), each):
            for (row, column, axes), (re, im) in self._by_parity(space, variables, field).items():
                if len(box.by_field) > 1 and column * each != field:
                    continue
                held = _can_hold(space, Coupling(row * each, column * each, axes), re, im)
                block = [(0, 0, re), (1, 1, re), (1, 0, im), (0, 1, -im)][: each**2 * held]
                for i, j, entry in block:
                    if entry.any() or entry.requires_grad:
                        entries[Coupling(row * each + i, column * each + j, axes)] = entry
        return entries


def _form(function: Any) -> tuple[str, ...]:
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


def _fitted(entry: Any, space: Space, like: Tensor) -> Tensor:
    if isinstance(entry, Pair):
        entry = entry.re + 1j * entry.im
    try:
        value = torch.as_tensor(entry, dtype=torch.complex128, device=like.device)
        lead = (space.paths.count,) * space.paths.lead(value, like.dim())
        value = value.expand(*lead, *like.shape)
    except (TypeError, RuntimeError, ValueError):
        raise InputError(
            f"Symbol's function returned an entry of shape {tuple(getattr(entry, 'shape', ()))}: "
            f"return a number, or a tensor that broadcasts to the modes {tuple(like.shape)}."
        ) from None
    if not value.isfinite().all():
        raise InputError(
            "The linear part is not finite at every wavenumber. Write a fractional power as "
            "-(-lap)**s, and do not divide by lap on a basis with a constant mode."
        )
    return value


def _can_hold(space: Space, coupling: Coupling, re: Tensor, im: Tensor) -> bool:
    """False for an entry of zeros that the basis has no place for. Any other is refused."""
    target, source = (space.box.of_field(field) for field in coupling[:2])
    if im.any() and not space.is_complex:
        raise InputError(
            "The linear part would make a real field complex. Write the equation with "
            "ts.equation(complex=True), or use only real factors of the derivatives."
        )
    walled = [AXES[axis] for axis in coupling.axes if source.axes[axis].ratios]
    if not walled and source == target:
        return True
    if not (re.any() or im.any()):
        return False
    if walled:
        raise InputError(odd_between_walls("The linear part", walled[0]))
    raise InputError(
        "The linear part couples two fields whose walls or coefficients differ, so that they do "
        "not share their modes. Move the coupling term to the drift."
    )


def odd_between_walls(label: str, word: str) -> str:
    return (
        f"{label} has an odd derivative {word}, which only a periodic axis can integrate exactly. "
        "Between walls, move that term to the drift."
    )
