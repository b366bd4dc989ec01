"""The names that an equation's formulas may use, and their values."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _validate
from .._errors import InputError
from .._operators.derivatives import WORDS
from . import parser
from .functions import COORDINATES
from .tree import Node, evaluate, names


class Scope:
    """Parameters that are `varied` or made from those stay tensors, and others become numbers.

    Changing a tensor compiles nothing anew.
    """

    def __init__(
        self, fields: Sequence[str], parameters: Mapping[str, Any], varied: Mapping[str, Tensor]
    ) -> None:
        taken = ["t", *COORDINATES, *WORDS]
        for label, listed in (("problem.fields", fields), ("problem.parameters", parameters)):
            for name in listed:
                parser.check_name(label, name, taken)
                taken.append(name)
        if varied and not parameters:
            raise InputError(f"{next(iter(varied))} is varied: list it in problem.parameters too.")
        for name in varied:
            _validate.choice("task.vary", name, parameters)
        self.fields, self.varied = fields, dict(varied)
        self.values: dict[str, Any] = {}
        self._causes: dict[str, str] = {}
        self._pending = list(parameters)
        for name, text in parameters.items():
            self._define(name, text)
            self._pending.remove(name)

    def _define(self, name: str, text: Any) -> None:
        label = f"problem.parameters.{name}"
        tree = self.parse(label, text)
        value = self.varied[name] if name in self.varied else evaluate(tree, self.values)
        if name in self.varied or names(tree):
            self._causes[name] = name if name in self.varied else self._causes[min(names(tree))]
            if not torch.as_tensor(value).is_meta and not torch.as_tensor(value).isfinite().all():
                cause = self._causes[name]
                raise InputError(
                    f"{label} is not finite for {cause}={float(self.varied[cause]):g}. "
                    "Vary it over another range."
                )
        self.values[name] = value

    def parse(
        self,
        label: str,
        text: Any,
        variables: Collection[str] = (),
        fields: Collection[str] = (),
        derivatives: Collection[str] = (),
    ) -> Node:
        constants = {name: v for name, v in self.values.items() if name not in self._causes}
        barred = dict.fromkeys(self._pending, "is not defined yet. List it earlier.")
        for field in set(self.fields) - {*fields, *variables, *parser.CONSTANTS}:
            barred[field] = "is a field, which cannot be used here. Terms with it go in the drift."
        for name in self.values.keys() & set(variables):
            barred[name] = "is both a parameter and a mode number. Rename the parameter."
        known = [*variables, *self._causes]
        return parser.parse(label, text, known, constants, fields, derivatives, barred)

    def tensors(self, *trees: Node) -> dict[str, Tensor]:
        """What `trees` need in order to be evaluated."""
        used = {name for tree in trees for name in names(tree)}
        return self.varied | {name: self.values[name] for name in self._causes if name in used}

    def value(self, label: str, text: Any) -> Any:
        return evaluate(self.parse(label, text), self.values)

    def fixed(self, label: str, text: Any) -> Any:
        """A number, or nested lists of them, for a place that all samples share."""
        if isinstance(text, list | tuple):
            return [self.fixed(label, item) for item in text]
        tree = self.parse(label, text)
        for name in sorted(names(tree)):
            cause = self._causes[name]
            source = "is varied" if cause == name else f"is made from the varied {cause}"
            raise InputError(
                f"{label} uses {name}, which {source}, but it must be the same for all samples. "
                f"Give a number here, or take {cause} out of task.vary."
            )
        return tree[1]
