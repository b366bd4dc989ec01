"""Text to tree: what the names and the calls in a formula stand for."""

import ast
import copy
import functools
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from .._bases.box import domain_of
from .._core.errors import InputError
from .._operators.derivatives import AXES, COORDINATES, COUNTERTERM
from . import hints, wick
from .definitions import Definition, walls_name
from .elementary import ARGUMENTS, RESERVED
from .grammar import Vocabulary
from .source import FormulaText
from .syntax import CONSTANTS, SyntaxConverter
from .tree import (
    IMAGINARY,
    ONE,
    Apply,
    At,
    BoundVariable,
    Convolution,
    Covariance,
    Delta,
    Derivative,
    Divide,
    Field,
    FunctionCall,
    FunctionName,
    Integral,
    Multiply,
    Name,
    Node,
    Number,
    Poisson,
    Projection,
    Spectral,
    Sunset,
    apply,
    contains,
    is_field_term,
    substituted,
    under,
)
from .vectors import FLAT, GRADIENT, VECTOR_CALLS, Geometry, has_gradient, is_vector

_OPERATOR_CALLS = {"spectral": Spectral, "conv": Convolution}
# How deep definitions may stand within each other.
_MOST_DEFINITIONS = 12
_GRADIENT_ONLY = (
    "grad makes a vector, which only div can take, as in div(u*grad(c)), with one grad in every "
    "term, or else dot(grad(u), grad(c)). Elsewhere, write its components: dx(u), dy(u)."
)


class GivenNames(NamedTuple):
    """The names that an equation gives to more than a value.

    Attributes:
        definitions: Those of formulas.
        data: For a series or a medium, the call that its name stands for.
        functions: Those that a formula calls itself.
        tables: Those of tables.
    """

    definitions: Mapping[str, Definition] = {}
    data: Mapping[str, FunctionCall] = {}
    functions: Collection[str] = ()
    tables: Collection[str] = ()


class _Parser(SyntaxConverter):
    """Gives the names and the calls of one formula their meaning."""

    def __init__(
        self,
        text: FormulaText,
        vocabulary: Vocabulary,
        constants: Mapping[str, complex],
        barred: Mapping[str, str],
        geometry: Geometry,
        given: GivenNames,
    ) -> None:
        self.variables, self.fields, self.derivatives = geometry.as_typed(vocabulary)
        self.geometry = geometry
        self.constants = {**CONSTANTS, **constants}
        self.barred = barred
        self.given = given
        names = [*self.fields, *self.variables, *self.constants, *given.definitions, *given.data]
        # Some data have a name that nobody can type, and that no hint should offer.
        names = [name for name in names if " " not in name]
        super().__init__(text, list(dict.fromkeys(names)))
        # The definitions that are being expanded, from the outermost on.
        self.expanding: tuple[str, ...] = ()
        self.axes = [word for word in AXES if word in vocabulary.derivatives]

    def parse(self) -> Node:
        tree = self.convert(self.syntax(), 0)
        if has_gradient(tree):
            hint = self.geometry.hint(GRADIENT) or _GRADIENT_ONLY
            self.text.fail(self.text.python.find(GRADIENT), hint)
        return tree

    def called(self, node: ast.Call, function: ast.Name, depth: int) -> Node:
        arguments = node.args
        name = self.identifier(function)
        if name == "where" and len(arguments) == 3:
            return self.where(node, depth)
        if name in _OPERATOR_CALLS and len(arguments) == 2:
            return self.operator(node, name, depth)
        if name == "Δ" and name not in self.known:
            name = "lap"
        return self.call(node, name, [self.convert(each, depth + 1) for each in arguments])

    def identifier(self, node: ast.Name) -> str:
        """The name as typed. Python's own is normalised, which makes one name of ϵ and ε."""
        typed = self.text.python.encode()[node.col_offset : node.end_col_offset].decode()
        if typed.isascii():
            return typed
        listed = [*self.known, *self.barred, *RESERVED, *self.derivatives]
        alike = {name for name in listed if unicodedata.normalize("NFKC", name) == node.id}
        is_raised = any(unicodedata.category(character) == "Lm" for character in typed)
        return typed if typed in listed or is_raised or len(alike) != 1 else alike.pop()

    def name(self, node: ast.Name) -> Node:
        name = self.identifier(node)
        if name in self.barred:
            self.fail(node, f"{name!r} {self.barred[name]}")
        if name in self.fields:
            return Field(name)
        if name in self.given.definitions:
            return self.defined(node, name)
        if name in self.given.data:
            return self.data(node, name)
        if name in self.given.functions:
            self.fail(node, f"{name!r} is a function: write {name}(...).")
        if name in self.variables:
            return self.geometry.variable(name)
        if name in self.constants:
            value = self.constants[name]
            return IMAGINARY if value == 1j else Number(float(value.real))
        if name == "sunset":
            return self.sunset(node)
        derivative = self.short_derivative(node, name)
        if derivative is None:
            hint = hints.for_name(name, self.known, self.fields, self.derivatives)
            hint = self.geometry.hint(name) or hint
            self.fail(node, f"{name!r} is not known here. {hint}")
        return derivative

    def defined(self, node: ast.expr, name: str) -> Node:
        """The tree of a definition, which may read what the formula around it may."""
        if name in self.expanding or len(self.expanding) >= _MOST_DEFINITIONS:
            chain = " -> ".join([*self.expanding, name])
            self.fail(node, f"the definitions {chain} do not end. Write one of them out.")
        text, boundary, walls = self.given.definitions[name]
        inner = copy.copy(self)
        inner.expanding = (*self.expanding, name)
        label = f"problem.define.{name}"
        if self.text.label != label:
            label += f", as {self.text.label.partition(',')[0]} uses it"
        inner.text = FormulaText(label, str(text))
        if boundary is None:
            return inner.convert(inner.syntax(), 0)
        if walls is None or "invlap" not in self.derivatives:
            self.fail(node, f"{name!r} is a potential, which cannot be used here.")
        time = (Name("t"),) if domain_of(walls, fixed=True).has_moving_walls else ()
        return Poisson(FunctionCall(FunctionName(walls_name(name)), time), inner.parse())

    def data(self, node: ast.expr, name: str) -> Node:
        call = self.given.data[name]
        for variable in sorted(call.names - {name, *self.variables}):
            self.fail(node, f"{name!r} varies with {variable}, and this setting cannot.")
        return call

    def operator(self, node: ast.Call, name: str, depth: int) -> Node:
        """spectral(symbol, f) or conv(kernel, f), whose first argument has variables of its own."""
        if "invlap" not in self.derivatives:
            self.fail(node, f"{name} cannot be used here. It goes in a term of the equation.")
        inner = copy.copy(self)
        inner.derivatives = ()
        inner.axes = []
        own = {each: each for each in COORDINATES[: len(self.axes)]}
        outside = {"t", *self.fields, *self.noises}
        if name == "spectral":
            own = {"lap": "lap"} | self.geometry.symbol_words(self.axes)
            outside |= {*COORDINATES, *self.given.tables}
        else:
            outside.add("lap")
        inner.variables = [*self.variables, *own]
        inner.known = [*self.known, *own]
        definition = inner.convert(node.args[0], depth + 1)
        if definition.reads(outside) or contains((At, Delta, Integral, Projection), definition):
            self.fail(
                node.args[0],
                f"the first argument of {name} may read only {', '.join(own)} and parameters. "
                "Put other factors in the second, or in front.",
            )
        operand = self.convert(node.args[1], depth + 1)
        if operand.reads(self.noises):
            self.fail(node, f"{name} cannot take the noise. Give the noise that spectrum itself.")
        bound: dict[Node, Node] = {Name(each): BoundVariable(own[each]) for each in own}
        return _OPERATOR_CALLS[name](substituted(definition, bound), operand)

    @property
    def noises(self) -> list[str]:
        return [name for name in self.variables if re.fullmatch(r"dW(_\w+)?", name)]

    def short_derivative(self, node: ast.expr, name: str) -> Node | None:
        """u_xy as dx(dy(u)), u_lon as dlon(u), and Δu as lap(u), for a field or a definition u."""
        owners = [*self.fields, *self.given.definitions]

        def tree_of(owner: str) -> Node:
            return Field(owner) if owner in self.fields else self.defined(node, owner)

        owner, _, axes = name.rpartition("_")
        words = [f"d{axis}" for axis in axes]
        if axes in ("lon", "lat") and f"d{axes}" in self.derivatives and owner in owners:
            return self.geometry.derivative(tree_of(owner), f"d{axes}")
        if name.startswith("Δ") and name[1:] in owners:
            owner = name[1:]
            words = ["lap"]
        if owner not in owners or not words or not set(words) <= set(self.derivatives):
            return None
        return under(words, tree_of(owner))

    def call(self, node: ast.Call, name: str, arguments: list[Node]) -> Node:
        if name in self.given.functions and arguments:
            return FunctionCall(FunctionName(name), tuple(arguments))
        if name in self.given.data and name not in ARGUMENTS:
            self.fail(node, f"write {name} alone, which is its value at each time and place.")
        if name in self.given.tables and name not in (*ARGUMENTS, *VECTOR_CALLS, "at", "delta"):
            self.fail(
                node,
                f"{name} is a table in x: write it alone, or {name}*(...) for a product. For a "
                "series in time, give the parameter as {t: [...], values: [...]}.",
            )
        if name in ("delta", "δ"):
            return self.delta(node, arguments)
        if name == "at":
            return self.at(node, arguments)
        if name == "sunset" and name not in self.known:
            return self.sunset(node, *arguments)
        is_vector_word = name in VECTOR_CALLS and self.axes
        if name not in ARGUMENTS and name not in self.derivatives and not is_vector_word:
            hint = hints.for_function(name, self.known, self.derivatives)
            hint = self.geometry.hint(name) or hint
            self.fail(node, f"{name!r} is not a function here. {hint}")
        wanted = (VECTOR_CALLS | ARGUMENTS).get(name, 1)
        if len(arguments) != wanted:
            self.fail(node, hints.for_arguments(name, wanted, len(arguments)))
        if name in _SPECIAL_CALLS:
            return _SPECIAL_CALLS[name](self, node, *arguments)
        if name in ARGUMENTS:
            return self.fold(node, Apply(name, tuple(arguments)))
        return self.geometry.derivative(arguments[0], name)

    def integral(self, node: ast.Call, argument: Node) -> Node:
        if "x" not in self.variables:
            self.fail(node, "an integral over the domain cannot be used here.")
        return Integral(argument)

    def delta(self, node: ast.Call, arguments: list[Node]) -> Node:
        """delta(a, b) is delta(a)*delta(b)."""
        if not arguments or not all(argument.reads(COORDINATES) for argument in arguments):
            self.fail(node, "delta takes a coordinate less a position, as in delta(x - 0.25).")
        deltas: list[Node] = [Delta(argument) for argument in arguments]
        return functools.reduce(Multiply, deltas)

    def at(self, node: ast.Call, arguments: list[Node]) -> Node:
        if not self.fields or not self.axes:
            self.fail(node, "at reads the solution at a point, which cannot be done here.")
        if len(arguments) != 1 + len(self.axes):
            example = ", ".join([self.fields[0], *["0.5"] * len(self.axes)])
            self.fail(node, f"at takes a formula and each coordinate, as in at({example}).")
        value = At(arguments[0], tuple(arguments[1:]))
        return value.operand if len(value.free_coordinates) == len(self.axes) else value

    def mean(self, node: ast.Call, argument: Node) -> Node:
        return Divide(self.integral(node, argument), Integral(ONE))

    def clip(self, node: ast.Call, argument: Node, low: Node, high: Node) -> Node:
        if isinstance(low, Number) and isinstance(high, Number) and low.value > high.value:
            self.fail(node, "the bounds are in the wrong order. Write clip(u, lowest, highest).")
        return self.fold(node, apply("min", self.fold(node, apply("max", argument, low)), high))

    def divergence(self, node: ast.Call, argument: Node) -> Node:
        """That of a vector, or in a diffusion that of an independent noise along each axis."""
        if "div" in self.derivatives and not has_gradient(argument):
            return Derivative(argument, "div")
        if not is_vector(argument):
            self.fail(node, self.geometry.hint("div") or _GRADIENT_ONLY)
        return self.geometry.divergence(argument, self.axes)

    def dot(self, node: ast.Call, first: Node, second: Node) -> Node:
        if not (is_vector(first) and is_vector(second)):
            self.fail(node, "dot takes two vectors, as in dot(grad(u), grad(c)).")
        return self.geometry.dot(first, second, self.axes)

    def jacobian(self, node: ast.Call, first: Node, second: Node) -> Node:
        if len(self.axes) != 2:
            self.fail(node, "jacobian needs two dimensions.")
        return self.geometry.jacobian(first, second)

    def require_free_field(self, node: ast.expr, word: str) -> None:
        if COUNTERTERM not in self.derivatives or 1j in self.constants.values():
            self.fail(node, f"{word} is for real fields, in the drift or in a functional.")

    def sunset(self, node: ast.expr, *arguments: Node) -> Node:
        """That of all fields, or that of the one field among the arguments."""
        self.require_free_field(node, "sunset")
        match arguments:
            case ():
                return Sunset(tuple(self.fields))
            case (Field(name),):
                return Sunset((name,), names_field=True)
        self.fail(node, f"write sunset alone, or with one field, as in sunset({self.fields[0]}).")

    def wick(self, node: ast.Call, argument: Node) -> Node:
        self.require_free_field(node, "wick")
        return wick.ordered(argument) or self.fail(
            node,
            f"wick takes sums and products of whole powers, up to degree {wick.MOST_DEGREE}, such "
            "as u^3, u^2*v or dx(u)^2.",
        )

    def variance(self, node: ast.Call, argument: Node) -> Node:
        if not is_field_term(argument):
            self.fail(node, f"{COUNTERTERM} takes a field or a derivative of one. Write wick(...).")
        return Covariance(argument, argument)


# The calls that make a node of their own kind.
_SPECIAL_CALLS: dict[str, Callable[..., Node]] = {
    "mean": _Parser.mean,
    "clip": _Parser.clip,
    "integral": _Parser.integral,
    "div": _Parser.divergence,
    "dot": _Parser.dot,
    "jacobian": _Parser.jacobian,
    "wick": _Parser.wick,
    COUNTERTERM: _Parser.variance,
}


def parse(
    label: str,
    text: object,
    variables: Collection[str] = (),
    constants: Mapping[str, complex] | None = None,
    fields: Collection[str] = (),
    derivatives: Collection[str] = (),
    barred: Mapping[str, str] | None = None,
    geometry: Geometry = FLAT,
    given: GivenNames | None = None,
) -> Node:
    """The tree of `text`. `barred` has the reason for each name that may not be used here."""
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise InputError(f"{label}={text!r} is not valid: give a number or a formula.")
    vocabulary = Vocabulary(list(variables), list(fields), list(derivatives))
    source = FormulaText(label, str(text))
    given = given or GivenNames()
    return _Parser(source, vocabulary, constants or {}, barred or {}, geometry, given).parse()


def number(label: str, text: object) -> float:
    """The value of a formula that has no names but pi and e."""
    tree = parse(label, text)
    assert isinstance(tree, Number)
    return tree.value


def check_name(label: str, name: object, taken: Collection[str]) -> None:
    """Refuse what cannot be the name of a new field or parameter."""
    if name in taken or name in RESERVED or name in ("pi", "π"):
        raise InputError(f"{label}: {name!r} is taken. Choose another name.")
    if not isinstance(name, str) or not re.fullmatch(r"[^\W\d]\w*", name):
        raise InputError(f"{label}: {name!r} is not a name. Use letters, digits and _.")
