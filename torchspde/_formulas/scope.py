"""The names that an equation's formulas may use, and their values."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._bases.box import Box
from .._core import validate
from .._core.complex_pairs import Pair
from .._core.errors import InputError, warn
from .._core.functions import as_real
from .._operators.derivatives import WORDS
from .._operators.description import field_names, parameters_of
from .._operators.spde import SPDE
from . import parser
from .functions import COORDINATES
from .tables import is_table, table_from
from .tree import Node, evaluate, names, spell, substituted, walk

_JUMPS = ("<", "<=", ">", ">=", "heaviside", "sign")


def _tensor(label: str, value: Any) -> Tensor:
    try:
        tensor = as_real(label, value)
    except InputError:
        raise
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{label}={value!r} is not valid: give a number or a formula.") from None
    if tensor.shape not in ((), (1,)) and tensor.shape[1:] != (1,):
        raise InputError(
            f"{label} has shape {tuple(tensor.shape)}: give one number, a tensor shaped (paths, 1) "
            "for one value per path, or a table with x and values for one that depends on x."
        )
    return tensor


class Scope:
    """Parameters that are tensors, `varied` or made from those stay tensors. Others are numbers.

    Changing a tensor compiles nothing anew. What is made from a tensor that learns stays a
    formula, so that it follows each step of an optimiser. Tables wait for `place_tables`, unless
    the `box` is known already.
    """

    def __init__(
        self,
        fields: Sequence[str],
        parameters: Mapping[str, Any],
        varied: Mapping[str, Tensor],
        box: Box | None = None,
        is_complex: bool = False,
    ) -> None:
        taken = ["t", *COORDINATES, *WORDS]
        for label, listed in (("problem.fields", fields), ("problem.parameters", parameters)):
            for name in listed:
                parser.check_name(label, name, taken)
                taken.append(name)
        if varied and not parameters:
            raise InputError(f"{next(iter(varied))} is varied: list it in problem.parameters too.")
        for name in varied:
            validate.choice("task.vary", name, parameters)
        self.fields, self.varied, self.is_complex = fields, dict(varied), is_complex
        self._taken = taken
        self.values: dict[str, Any] = {}
        self.tables: dict[str, Any] = {}
        self._causes: dict[str, str] = {}
        self._formulas: dict[str, Node] = {}
        # For each frozen `nn.Parameter`, a parameter that was worked out from its present value.
        self.folded: dict[str, str] = {}
        self._pending = list(parameters)
        for name, text in parameters.items():
            if name not in varied and (is_table(text) or isinstance(text, Mapping)):
                self.tables[name] = text
            else:
                self._define(name, text)
            self._pending.remove(name)
        if box is not None:
            self.place_tables(box)

    def _define(self, name: str, text: Any) -> None:
        label = f"problem.parameters.{name}"
        if name in self.varied or isinstance(text, Tensor | list):
            cause, value = name, self.varied[name] if name in self.varied else _tensor(label, text)
        else:
            tree = self.parse(label, text)
            self.values[name] = value = evaluate(tree, self.values)
            if isinstance(value, Pair):
                self._formulas[name], self._causes[name], self.values[name] = tree, name, text
                return
            if not names(tree):
                self.values[name] = float(value)
                return
            cause = self._causes[min(names(tree))]
            if self.learns(tree):
                self._formulas[name], value = tree, text
            else:
                frozen = [n for n in names(tree) if isinstance(self.values[n], nn.Parameter)]
                self.folded |= dict.fromkeys(frozen, name)
        self._causes[name] = cause
        now = torch.as_tensor(self.values.get(name, value))
        self.values[name] = value
        if not now.is_meta and not now.isfinite().all():
            source, bad = torch.broadcast_tensors(self.values[cause].detach(), ~now.isfinite())
            fix = "Vary it over another range." if cause in self.varied else "Give another value."
            raise InputError(f"{label} is not finite for {cause}={source[bad][0]:g}. {fix}")

    def place_tables(self, box: Box) -> None:
        for name, spec in list(self.tables.items()):
            self.add_table(f"problem.parameters.{name}", name, spec, box, name)

    def add_table(self, label: str, name: str, spec: Any, box: Box, column: str) -> Node:
        table = self.tables[name] = table_from(label, spec, box, [column])
        if table._rows:
            raise InputError(
                f"{label} has shape {tuple(table.values.shape)}: give one value for each point."
            )
        return ("name", name)

    def is_taken(self, name: str) -> bool:
        """Whether a field or a parameter has this name, which then means nothing else."""
        return name in self._taken

    def learns(self, *trees: Node) -> bool:
        return any(getattr(v, "requires_grad", False) for v in self.tensors(*trees).values())

    def parse(
        self,
        label: str,
        text: Any,
        variables: Collection[str] = (),
        fields: Collection[str] = (),
        derivatives: Collection[str] = (),
    ) -> Node:
        constants = {name: v for name, v in self.values.items() if name not in self._causes}
        if self.is_complex and not self.is_taken("i"):
            constants["i"] = 1j
        barred = dict.fromkeys(self._pending, "is not defined yet. List it earlier.")
        for field in set(self.fields) - {*fields, *variables, *parser.CONSTANTS}:
            barred[field] = "is a field, which cannot be used here. Terms with it go in the drift."
        for name in self.values.keys() & set(variables):
            barred[name] = "is both a parameter and a mode number. Rename the parameter."
        for name in () if "x" in variables else self.tables:
            barred[name] = "is a table, and this setting cannot depend on x."
        known = [*variables, *self._causes, *self.tables]
        tree = parser.parse(label, text, known, constants, fields, derivatives, barred)
        tree = substituted(tree, self._formulas)
        self._warn_of_learned_jump(label, tree)
        return tree

    def _warn_of_learned_jump(self, label: str, tree: Node) -> None:
        for node in walk(tree):
            if node[0] in _JUMPS and self.learns(node):
                warn(
                    f"{label} has {spell(node)}, which a learned parameter moves, and gradients "
                    "miss the motion of a jump. Smooth it with tanh, or write a kink with max."
                )
                return

    def tensors(self, *trees: Node) -> dict[str, Any]:
        """The tensors and tables that `trees` need in order to be evaluated."""
        used = {name for tree in trees for name in names(tree)}
        held = {name: self.values[name] for name in self._causes} | self.tables
        return self.varied | {name: value for name, value in held.items() if name in used}

    def fixed(self, label: str, text: Any, real: bool = True) -> Any:
        """A number, or nested lists of them, for a place that all samples share."""
        if isinstance(text, list | tuple):
            return [self.fixed(label, item, real) for item in text]
        tree = self.parse(label, text)
        for name in sorted(names(tree)):
            cause = self._causes[name]
            if cause not in self.varied:
                raise InputError(f"{label} uses the tensor {cause}. Give a plain number here.")
            source = "is varied" if cause == name else f"is made from the varied {cause}"
            raise InputError(
                f"{label} uses {name}, which {source}, but it must be the same for all samples. "
                f"Give a number here, or take {cause} out of task.vary."
            )
        if not isinstance(value := evaluate(tree, {}), Pair):
            return float(value)
        if real:
            raise InputError(f"{label}={text!r} is complex: give a real number.")
        return complex(value.re, value.im)


def scope_of(problem: SPDE) -> Scope:
    """For a formula about its solution."""
    names = field_names(problem, whole=True)
    return Scope(names, parameters_of(problem), {}, problem.basis_box, problem.is_complex)
