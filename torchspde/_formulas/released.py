"""Trees as keys and pickles hold them: nested tuples (operation, *operands).

A derivative of a field is a name with its words in front, as in ("name", "dx invlap u"), and one
of an expression is ("outer", word, operand). This form never changes, whatever the nodes become.
"""

from collections.abc import Collection, Iterator
from typing import Any

from .._operators.derivatives import COUNTERTERM
from .tree import (
    IMAGINARY,
    SYMBOLS,
    Apply,
    At,
    BoundVariable,
    Convolution,
    Covariance,
    Delta,
    Derivative,
    Field,
    FunctionCall,
    FunctionName,
    ImaginaryUnit,
    Integral,
    Name,
    Negate,
    Node,
    Number,
    Poisson,
    Spectral,
    Sunset,
    Where,
    Wick,
    is_field_term,
    peeled,
    under,
)

StoredTree = tuple[Any, ...]
_LABELS = SYMBOLS | {Negate: "negate", Where: "where", Integral: "integral", Wick: "wick"}
_LABELS |= {Spectral: "spectral", Convolution: "conv", Poisson: "poisson"}
_LABELS |= {Delta: "dirac delta"}
_CLASSES = {label: kind for kind, label in _LABELS.items()}


def to_stored(node: Node) -> StoredTree:
    match node:
        case Number(value):
            return ("number", value)
        case ImaginaryUnit():
            return ("i",)
        case Name(name):
            return ("name", name)
        case BoundVariable(name):
            return ("bound", name)
        case FunctionCall(function, arguments):
            # Derivatives of it arise only when a tree is lowered.
            return ("call", function.name, *map(to_stored, arguments))
        case Covariance(left, _):
            # Only variances are written. Other covariances arise when a tree is lowered.
            return ("name", f"{COUNTERTERM} {to_stored(left)[1]}")
        case Sunset(fields, names_field):
            return ("sunset of", names_field, *fields)
        case Derivative() if is_field_term(node):
            words, field = peeled(node)
            return ("name", " ".join([*words, *field.names]))
        case Derivative(operand, word):
            return ("outer", word, to_stored(operand))
        case At():
            return ("value at", *map(to_stored, node.operands))
        case Apply(function, arguments):
            return (function, *map(to_stored, arguments))
    return (_LABELS[type(node)], *map(to_stored, node.operands))


def from_stored(stored: StoredTree, fields: Collection[str] = ()) -> Node:
    match stored:
        case ("number", value):
            return Number(value)
        case ("i",):
            return IMAGINARY
        case ("name", text):
            return _named(text, fields)
        case ("bound", name):
            return BoundVariable(name)
        case ("call", name, *arguments):
            return FunctionCall(
                FunctionName(name), tuple(from_stored(a, fields) for a in arguments)
            )
        case ("sunset of", names_field, *names):
            return Sunset(tuple(names), names_field)
        case ("outer", word, operand):
            return Derivative(from_stored(operand, fields), word)
    label = stored[0]
    operands = tuple(from_stored(operand, fields) for operand in stored[1:])
    if label == "value at":
        return At(operands[0], operands[1:])
    return _CLASSES[label](*operands) if label in _CLASSES else Apply(label, operands)


def _named(text: str, fields: Collection[str]) -> Node:
    *words, name = text.split()
    inner = Field(name) if name in fields else Name(name)
    if words[:1] == [COUNTERTERM]:
        term = under(words[1:], inner)
        return Covariance(term, term)
    return under(words, inner)


def _names(stored: StoredTree) -> Iterator[str]:
    if stored[0] == "name":
        yield stored[1]
    for operand in stored[1:]:
        if isinstance(operand, tuple):
            yield from _names(operand)


def written_derivatives(*trees: Node) -> tuple[str, ...]:
    """Those of fields that stand in the trees, such as "dx invlap", in their stored order."""
    names = [name for tree in trees for name in _names(to_stored(tree))]
    return tuple(sorted({name.rpartition(" ")[0] for name in names} - {""}))
