"""The names that an equation's formulas may use, and their values."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._bases.domain import Domain
from .._core import validate
from .._core.complex_pairs import Pair
from .._core.errors import InputError, warn
from .._core.tensors import as_real
from .._operators.derivatives import COORDINATES, WORDS
from .._operators.description import definitions_of, field_names, parameters_of
from .._operators.jumps import EventValue
from .._operators.media import RandomMedium
from .._operators.named_functions import NamedFunction, TimeSeries
from .._operators.spde import SPDE
from .._operators.table import Table
from . import grammar, parser
from .data_parameters import table_or_series
from .definitions import Definition, walls_name
from .derived import DerivedTensor
from .evaluation import evaluate
from .functions import Formulas
from .spelling import spell
from .spherical import geometry_of
from .tables import table_from
from .tree import (
    IMAGINARY,
    Apply,
    FunctionCall,
    FunctionName,
    Name,
    Node,
    names_in,
    substituted,
    walk,
)
from .vectors import FLAT

_JUMPS = ("<", "<=", ">", ">=", "heaviside", "sign")


def _tensor(label: str, value: object) -> Tensor:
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
    """An equation's fields and parameters, with which its formulas are parsed.

    Parameters that are tensors, `varied` or made from those stay tensors, so that changing one
    compiles nothing anew. Others become numbers in the trees. What is made from a tensor that
    learns stays a formula, so that it follows each step of an optimiser. Tables wait for
    `place_tables`, unless the `domain` is known already.

    Attributes:
        parts: How many real fields make up one field.
        values: Each parameter but the tables: a number, a tensor, or the text of a formula.
        tables: Each table.
        functions: Each Python function, series in time and random medium.
        definitions: What each name under `define` stands for.
        derived: Each tensor that was worked out from a given one, which may change later.
    """

    def __init__(
        self,
        fields: Sequence[str],
        parameters: Mapping[str, object],
        varied: Mapping[str, Tensor],
        domain: Domain | None = None,
        is_complex: bool = False,
        definitions: Mapping[str, Definition] | None = None,
    ) -> None:
        self.definitions = dict(definitions or {})
        self._taken = ["t", *COORDINATES, *WORDS]
        names = {"fields": fields, "parameters": parameters, "define": self.definitions}
        for key, listed in names.items():
            for name in listed:
                self._take(f"problem.{key}", name)
        if varied and not parameters:
            raise InputError(f"{next(iter(varied))} is varied: list it in problem.parameters too.")
        for name in varied:
            validate.choice("task.vary", name, parameters)
        self.fields = fields
        self.geometry = FLAT
        self.varied = dict(varied)
        self.is_complex = is_complex
        self.parts = 2 if is_complex else 1
        self.values: dict[str, Any] = {}
        self.tables: dict[str, Any] = {}
        self.functions: dict[str, NamedFunction] = {}
        self.derived: list[DerivedTensor] = []
        # For each parameter among those, its tree in the given ones.
        self._derivations: dict[Node, Node] = {}
        # For each parameter that is no plain number, the given one that it comes from.
        self._origins: dict[str, str] = {}
        # The trees that take the place of some parameters' names.
        self._definitions: dict[Node, Node] = {}
        self._undefined = list(parameters)
        for name, given in parameters.items():
            if isinstance(given, NamedFunction):
                self.functions[name] = given
            elif name not in varied and isinstance(given, Table | Mapping):
                self.tables[name] = given
            else:
                self._define(name, given)
            self._undefined.remove(name)
        if domain is not None:
            self.place_tables(domain)

    def _take(self, label: str, name: str) -> None:
        parser.check_name(label, name, self._taken)
        self._taken.append(name)

    def add_function(self, name: str, function: NamedFunction) -> None:
        """Let formulas call a function by a new name."""
        self._take("problem.functions", name)
        self.functions[name] = function

    def with_free_names(
        self, functions: Mapping[str, NamedFunction], definitions: Mapping[str, Definition]
    ) -> "Scope":
        """This scope with those of the given names that it has not taken itself."""
        other = copy.copy(self)
        other.functions = self.functions | {
            name: each for name, each in functions.items() if not self.is_taken(name)
        }
        other.definitions = self.definitions | {
            name: each for name, each in definitions.items() if not self.is_taken(name)
        }
        return other

    def for_potential(self, name: str) -> "Scope":
        """The scope of the walls of a potential, which is their one real field."""
        other = copy.copy(self)
        other.fields = [name]
        other.is_complex = False
        other.parts = 1
        return other

    def _define(self, name: str, given: object) -> None:
        label = f"problem.parameters.{name}"
        if name in self.varied or isinstance(given, Tensor | list):
            self.values[name] = self.varied[name] if name in self.varied else _tensor(label, given)
            self._origins[name] = name
            self._require_finite(name, self.values[name])
            return
        tree = self.parse(label, given)
        self._require_no_function(label, tree)
        value = evaluate(tree, self.values)
        if isinstance(value, Pair):
            self._origins[name] = name
            self._definitions[Name(name)] = tree
            self.values[name] = given
            return
        if not tree.names:
            self.values[name] = float(value)
            return
        if self.learns(tree):
            self._definitions[Name(name)] = tree
            self.values[name] = given
        else:
            self.values[name] = value
            self._derivations[Name(name)] = substituted(tree, self._derivations)
            self.note_derived(self.values[name], [tree])
        self._origins[name] = self._origins[min(tree.names)]
        self._require_finite(name, torch.as_tensor(value))

    def note_derived(self, place: Tensor | tuple[nn.Module, str], trees: Sequence[Node]) -> None:
        """Let a tensor that holds the values of `trees` follow the tensors in those."""
        trees = [substituted(tree, self._derivations) for tree in trees]
        sources = {name: self.values[name] for name in names_in(*trees) if name in self._origins}
        if sources and len(sources) == len(names_in(*trees)):
            self.derived.append(DerivedTensor(place, trees, sources))

    def _require_no_function(self, label: str, tree: Node) -> None:
        for name in sorted(tree.names & self.functions.keys()):
            raise InputError(f"{label} calls {name}. Give a plain number here.")

    def _require_finite(self, name: str, value: Tensor) -> None:
        if value.is_meta or value.isfinite().all():
            return
        origin = self._origins[name]
        source, is_bad = torch.broadcast_tensors(self.values[origin].detach(), ~value.isfinite())
        fix = "Vary it over another range." if origin in self.varied else "Give another value."
        raise InputError(
            f"problem.parameters.{name} is not finite for {origin}={source[is_bad][0]:g}. {fix}"
        )

    def place_tables(self, domain: Domain) -> None:
        """Read the parameters that are tables or series in time, and take the domain's words."""
        self.geometry = geometry_of(domain, self.values)
        for name in ("lon", "lat"):
            if domain.radius is not None and self.is_taken(name):
                raise InputError(f"On a sphere, {name!r} is taken. Choose another name.")
        for name, given in list(self.tables.items()):
            label = f"problem.parameters.{name}"
            data = table_or_series(label, given, domain, name)
            if isinstance(data, Table):
                self._keep_table(label, name, data, may_have_paths=True)
            else:
                del self.tables[name]
                self.functions[name] = data

    def add_table(self, label: str, name: str, given: object, domain: Domain, column: str) -> Node:
        """The node of a new table. In a CSV file, its values are in the `column`."""
        table = table_from(label, given, domain, [column])
        if not (table._is_complex and self.is_complex):
            self._keep_table(label, name, table)
            return Name(name)
        knots = [getattr(table, axis) for axis in table.names]
        for part, values in {"re": table.values, "im": table.get_buffer("imaginary")}.items():
            self._keep_table(label, f"{part}({name})", Table(knots, values, table.periods))
        return Name(f"re({name})") + IMAGINARY * Name(f"im({name})")

    def _keep_table(
        self, label: str, name: str, table: Table, may_have_paths: bool = False
    ) -> None:
        table._require_real(label)
        if len(table._rows) > 1 or (table._rows and not may_have_paths):
            raise InputError(
                f"{label} has shape {tuple(table.values.shape)}: give one value for each point."
            )
        self.tables[name] = table

    def is_taken(self, name: str) -> bool:
        """Whether a field or a parameter has this name, which then means nothing else."""
        return name in self._taken

    def learns(self, *trees: Node) -> bool:
        """Whether a tensor in the trees needs gradients."""
        return any(getattr(v, "requires_grad", False) for v in self.tensors(*trees).values())

    def parse(
        self, label: str, text: object, vocabulary: grammar.Vocabulary = grammar.CONSTANT
    ) -> Node:
        """The tree of a formula in the parameters and the `vocabulary`."""
        variables, fields, derivatives = vocabulary
        constants = {name: v for name, v in self.values.items() if name not in self._origins}
        if self.is_complex and not self.is_taken("i"):
            constants["i"] = 1j
        barred = dict.fromkeys(self._undefined, "is not defined yet. List it earlier.")
        for field in set(self.fields) - {*fields, *variables, *parser.CONSTANTS}:
            barred[field] = "is a field, which cannot be used here. Terms with it go in the drift."
        for name in {*self.values, *self.functions, *self.definitions} & set(variables):
            barred[name] = "is both a parameter and a mode number. Rename the parameter."
        if "x" not in variables:
            barred |= dict.fromkeys(self.tables, "is a table, and this setting cannot depend on x.")
        known = [*variables, *self._origins, *self.tables]
        given = self._given_names()
        tree = parser.parse(
            label, text, known, constants, fields, derivatives, barred, self.geometry, given
        )
        tree = substituted(tree, self._definitions)
        self._warn_of_learned_jump(label, tree)
        return tree

    def _given_names(self) -> parser.GivenNames:
        data = {}
        for name, function in self.functions.items():
            variables = _variables_of(function)
            if variables:
                data[name] = FunctionCall(FunctionName(name), tuple(map(Name, variables)))
        called = self.functions.keys() - data.keys()
        return parser.GivenNames(self.definitions, data, called, self.tables)

    def _warn_of_learned_jump(self, label: str, tree: Node) -> None:
        for node in walk(tree):
            if isinstance(node, Apply) and node.function in _JUMPS and self.learns(node):
                warn(
                    f"{label} has {spell(node)}, which a learned parameter moves, and gradients "
                    "miss the motion of a jump. Smooth it with tanh, or write a kink with max."
                )
                return

    def tensors(self, *trees: Node) -> dict[str, Any]:
        """The tensors and tables that `trees` need in order to be evaluated."""
        used = names_in(*trees)
        held = {name: self.values[name] for name in self._origins} | self.tables | self.functions
        held |= {walls_name(name): each.walls for name, each in self.definitions.items()}
        return self.varied | {name: value for name, value in held.items() if name in used}

    def formulas(self, label: str, trees: Sequence[Node], domain: Domain) -> Formulas:
        """The trees as a function of t, x and the fields."""
        return Formulas(trees, self.fields, domain, self.tensors(*trees), self.is_complex, label)

    def of_solution(self, label: str, text: object, domain: Domain) -> Formulas:
        """A formula about a solution, as a function that may be called at any points."""
        tree = self.parse(label, text, grammar.of_solution(domain, self.fields))
        return self.formulas(label, [tree], domain).with_integrals_from_state()

    def fixed(self, label: str, text: object, real: bool = True) -> Any:
        """A number, or nested lists of them, for a place that all samples share."""
        if isinstance(text, list | tuple):
            return [self.fixed(label, item, real) for item in text]
        tree = self.parse(label, text)
        self._require_no_function(label, tree)
        if tree.names:
            self._refuse_tensor(label, min(tree.names))
        value = evaluate(tree, {})
        if not isinstance(value, Pair):
            return float(value)
        if real:
            raise InputError(f"{label}={text!r} is complex: give a real number.")
        return complex(value.re, value.im)

    def _refuse_tensor(self, label: str, name: str) -> None:
        origin = self._origins[name]
        if origin not in self.varied:
            raise InputError(f"{label} uses the tensor {origin}. Give a plain number here.")
        reason = "is varied" if origin == name else f"is made from the varied {origin}"
        raise InputError(
            f"{label} uses {name}, which {reason}, but it must be the same for all samples. "
            f"Give a number here, or take {origin} out of task.vary."
        )


def _variables_of(function: NamedFunction) -> Sequence[str]:
    """Those that data vary with. A function that a formula calls itself has none."""
    if isinstance(function, EventValue):
        return ["t"]
    if isinstance(function, RandomMedium):
        return COORDINATES[: len(function.modes)]
    if isinstance(function, TimeSeries):
        return ["t"] if function.in_space is None else ["t", *function.in_space.names]
    return ()


def scope_of(problem: SPDE) -> Scope:
    """The scope of a formula about a problem's solution."""
    names = field_names(problem, whole=True)
    parameters = parameters_of(problem)
    return Scope(names, parameters, {}, problem.domain, problem.is_complex, definitions_of(problem))
