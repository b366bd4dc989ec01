"""The chain rule, which brings every derivative down to the fields and the tables."""

from collections.abc import Callable, Collection
from functools import partial
from typing import NoReturn

from .._core.errors import InputError
from .._operators.derivatives import AXES, COORDINATES
from .elementary import FUNCTIONS, LOGIC
from .identities import with_plain_steps
from .jumps import find_jump
from .spelling import spell
from .tree import (
    IMAGINARY,
    ONE,
    ZERO,
    Add,
    Apply,
    At,
    BoundVariable,
    Covariance,
    Delta,
    Derivative,
    Divide,
    Field,
    FunctionCall,
    ImaginaryUnit,
    Integral,
    Multiply,
    Name,
    Negate,
    Node,
    Number,
    Power,
    Projection,
    Spectral,
    Subtract,
    Sunset,
    Unary,
    Where,
    Wick,
    apply,
    is_field_term,
    peeled,
    substituted,
    under,
    walk,
)

_REAL_VALUED = ("re", "im", "abs", "arg", *LOGIC)


class ComplexTest:
    """Says whether a node has a complex value, given whether the fields do."""

    def __init__(self, complex_fields: bool) -> None:
        self._complex_fields = complex_fields
        self._known: dict[Node, bool] = {}

    def __call__(self, node: Node) -> bool:
        if node not in self._known:
            self._known[node] = self._is_complex(node)
        return self._known[node]

    def _is_complex(self, node: Node) -> bool:
        if isinstance(node, Field):
            return self._complex_fields
        if isinstance(node, At):
            return self(node.operand)
        if isinstance(node, Apply) and node.function in _REAL_VALUED:
            return False
        return isinstance(node, ImaginaryUnit) or any(map(self, node.operands))


class Derivation:
    """Differentiates trees, given the derivative of each input. Steps count as flat."""

    def __init__(self, of_input: Callable[[Node], Node], is_complex: ComplexTest) -> None:
        self._of_input = of_input
        self._is_complex = is_complex
        self._known: dict[Node, Node] = {}

    def __call__(self, node: Node) -> Node:
        if node not in self._known:
            self._known[node] = self._of_input(node) if node.is_input else self._rule(node)
        return self._known[node]

    def _rule(self, node: Node) -> Node:
        d = self
        match node:
            case Negate(a):
                return -d(a)
            case Add(a, b):
                return d(a) + d(b)
            case Subtract(a, b):
                return d(a) - d(b)
            case Multiply(a, b):
                return d(a) * b + a * d(b)
            case Divide(a, b):
                return (d(a) - node * d(b)) / b
            case Power(Apply("abs", (z,)) as size, Number(p)) if p >= 2:
                # Written so, it is smooth at z = 0 wherever the power is.
                return Number(p) * size ** Number(p - 2) * self._half_slope_of_square(z)
            case Power(a, b):
                return _chained(self._slope_of_power(a, b), d(a)) + node * apply("log", a) * d(b)
            case Where(test, a, b):
                return _choice(test, d(a), d(b))
            case Apply(name, _) if name not in LOGIC:
                return self._of_function(node)
            case FunctionCall(_, arguments):
                terms = [_chained(node.slope(place), d(a)) for place, a in enumerate(arguments)]
                return sum(terms, start=ZERO)
        return ZERO

    def _of_function(self, node: Apply) -> Node:
        d = self
        match node:
            case Apply("min", (a, b)):
                return _choice(apply("<", a, b), d(a), d(b))
            case Apply("max", (a, b)):
                return _choice(apply(">", a, b), d(a), d(b))
            case Apply("re" | "im" | "conj" as part, (z,)):
                return _part(part, d(z))
            case Apply("abs", (z,)) if self._is_complex(z):
                return _choice(node, self._half_slope_of_square(z) / node, ZERO)
            case Apply("arg", (z,)) if self._is_complex(z):
                return _part("im", d(z) / z)
        (argument,) = node.arguments
        slope = FUNCTIONS[node.function].slope
        assert slope is not None
        return _chained(slope(argument), d(argument))

    def _slope_of_power(self, a: Node, b: Node) -> Node:
        """b·a^(b − 1). Where both are 0, that is 0 and not 0·∞."""
        if isinstance(b, Number) or self._is_complex(a) or self._is_complex(b):
            return b * a ** (b - ONE)
        both_vanish = apply("and", apply("==", a, ZERO), apply("==", b, ZERO))
        return b * a ** (b - ONE + both_vanish)

    def _half_slope_of_square(self, z: Node) -> Node:
        """The derivative of |z|²/2."""
        if not self._is_complex(z):
            return z * self(z)
        return _part("re", apply("conj", z) * self(z))


def _choice(test: Node, if_true: Node, if_false: Node) -> Node:
    return if_true if if_true == if_false else Where(test, if_true, if_false)


def _chained(outer_slope: Node, inner_slope: Node) -> Node:
    """Their product. It is 0 where the inner function is flat, as in sqrt(max(u, 0)), not ∞·0."""
    if isinstance(inner_slope, Where):
        test, if_true, if_false = inner_slope.operands
        return _choice(test, _chained(outer_slope, if_true), _chained(outer_slope, if_false))
    return outer_slope * inner_slope


def _part(name: str, z: Node) -> Node:
    return ZERO if z == ZERO else apply(name, z)


def partial_derivative(tree: Node, variable: Node) -> Node:
    """That of a real tree with respect to one of its inputs."""
    return Derivation(lambda node: ONE if node == variable else ZERO, ComplexTest(False))(tree)


def in_normal_order(node: Node) -> Node:
    """A derivative with its outer words sorted, so that u_xy and u_yx are one input."""
    words, inner = peeled(node)
    commuting = words.index("invlap") if "invlap" in words else len(words)
    return under([*sorted(words[:commuting]), *words[commuting:]], inner)


class _FirstDerivative(Unary):
    """The first derivative of an input, while a Laplacian is being taken."""

    is_input = True


class ChainRule:
    """Rewrites a tree so that derivatives stand only around fields, tables and projections.

    Args:
        label: What errors call the formula.
        coordinates: How many the domain has.
        tables: The names of the parameters that are tables.
        complex_fields: Whether the fields are complex.
        lap_is_laplacian: False where `lap` stands for some other operator, which has no chain
            rule and so acts on a projection.
        can_invert: Whether the fields' modes are the Laplacian's, so that `invlap` only divides.
    """

    def __init__(
        self,
        label: str,
        coordinates: int,
        tables: Collection[str],
        complex_fields: bool,
        lap_is_laplacian: bool,
        can_invert: bool = True,
    ) -> None:
        self._label = label
        self._axes = AXES[:coordinates]
        self._tables = tables
        self._lap_is_laplacian = lap_is_laplacian
        self._can_invert = can_invert
        self.is_complex = ComplexTest(complex_fields)
        self._known: dict[Node, Node] = {}
        self._derivations: dict[str, Derivation] = {}

    def __call__(self, node: Node) -> Node:
        if node not in self._known:
            self._known[node] = self._rewritten(node)
        return self._known[node]

    def _rewritten(self, node: Node) -> Node:
        if isinstance(node, Delta):
            raise InputError(
                f"{self._label} has {spell(node)}, which has no value at a point. A delta goes in "
                "the drift or the diffusion. To read a value, write at(u, 0.5)."
            )
        if isinstance(node, Wick):
            return _wick_ordered(self(node.operand))
        if isinstance(node, Projection) and self.is_complex(node.definition):
            real = type(node)(apply("re", node.definition), node.operand)
            imaginary = type(node)(apply("im", node.definition), node.operand)
            return self(real) + IMAGINARY * self(imaginary)
        if not isinstance(node, Derivative):
            return node.mapped(self)
        operand = self(node.operand)
        if self._is_taken_from_series(node.word, peeled(operand)[1]):
            return in_normal_order(Derivative(operand, node.word))
        if node.word != "invlap":
            operand = with_plain_steps(operand, self.is_complex)
        if node.word in AXES:
            self._require_continuous(operand, node.word, node)
            return self._along(node.word)(operand)
        if node.word == "lap" and self._lap_is_laplacian:
            return self._laplacian(operand, node)
        lap = BoundVariable("lap")
        return Spectral(lap if node.word == "lap" else ONE / lap, operand)

    def _is_taken_from_series(self, word: str, inner: Node) -> bool:
        """Whether a derivative of `inner` needs only its coefficients."""
        if word == "invlap":
            return isinstance(inner, Spectral) or (isinstance(inner, Field) and self._can_invert)
        return isinstance(inner, Field | Projection)

    def _along(self, word: str) -> Derivation:
        if word not in self._derivations:
            derivation = Derivation(lambda node: self._of_input(node, word), self.is_complex)
            self._derivations[word] = derivation
        return self._derivations[word]

    def _varies(self, node: Node, word: str) -> bool:
        """Whether an input changes along the axis of `word`."""
        if isinstance(node, Name) and not isinstance(node, Field):
            return node.name in self._tables or node.name == COORDINATES[AXES.index(word)]
        if isinstance(node, At):
            return AXES.index(word) in node.free_coordinates
        return not isinstance(node, Integral | Sunset)

    def _of_input(self, node: Node, word: str) -> Node:
        """The derivative of an input along an axis."""
        if not self._varies(node, word):
            return ZERO
        if isinstance(node, Covariance):
            return _product_rule(node, lambda side: self._of_input(side, word))
        if isinstance(node, At):
            return At(self(Derivative(node.operand, word)), node.position)
        if isinstance(node, Name) and node.name in COORDINATES:
            return ONE
        self._require_smooth_input(node, word)
        return in_normal_order(Derivative(node, word))

    def _laplacian(self, operand: Node, written: Node) -> Node:
        """Σᵢ∂ᵢ∂ᵢ, with each input's second derivatives gathered into its own `lap`.

        An input's ∂ᵢ∂ᵢ has the same factor for every i. So the first axis may stand for all, and
        a mesh needs no second derivative other than the Laplacian.
        """
        total: Node = ZERO
        for word in self._axes:
            self._require_continuous(operand, word, written)
            first = Derivation(partial(self._marked, word=word), self.is_complex)(operand)
            self._require_continuous(first, word, written)
            second = Derivation(partial(self._second, word=word), self.is_complex)(first)
            marks = [node for node in walk(second) if isinstance(node, _FirstDerivative)]
            slopes: dict[Node, Node] = {mark: self._of_input(mark.operand, word) for mark in marks}
            total = total + substituted(second, slopes)
        return total

    def _marked(self, node: Node, word: str) -> Node:
        """The first derivative of an input, in a form that `_second` recognises."""
        if isinstance(node, Covariance):
            return _product_rule(node, _FirstDerivative)
        slope = self._of_input(node, word)
        return slope if isinstance(slope, Number | At) else _FirstDerivative(node)

    def _second(self, node: Node, word: str) -> Node:
        """The derivative of an input of the first derivative."""
        if isinstance(node, Covariance):
            return _product_rule(node, lambda side: self._second(side, word))
        if not isinstance(node, _FirstDerivative):
            return self._of_input(node, word)
        self._require_smooth_input(Derivative(node.operand, word), word)
        return in_normal_order(Derivative(node.operand, "lap")) if word == "dx" else ZERO

    def _require_smooth_input(self, node: Node, word: str) -> None:
        words, inner = peeled(node)
        if word in words and not isinstance(inner, Field | Projection):
            self._refuse(
                f"the table {spell(inner)} is linear between its points, so its second derivative",
                "Give its slope as a table of its own, or give a smooth formula",
            )

    def _require_continuous(self, tree: Node, word: str, written: Node) -> None:
        step = find_jump(tree, lambda node: self._varies(node, word), self.is_complex)
        if step is not None:
            self._refuse(
                f"{spell(written)} differentiates a jump at {spell(step)}, and so",
                "Smooth the step with tanh. Only the outermost derivative of a whole term of the "
                "drift, as in dx(sign(u)), may meet a jump",
            )

    def _refuse(self, cause: str, fix: str) -> NoReturn:
        raise InputError(
            f"{self._label}: {cause} has a delta function in it, which has no value at a point. "
            f"{fix}."
        )


def _product_rule(covariance: Covariance, d: Callable[[Node], Node]) -> Node:
    left, right = covariance.operands
    return _covariance(d(left), right) + _covariance(left, d(right))


def _covariance(first: Node, second: Node) -> Node:
    if ZERO in (first, second):
        return ZERO
    return Covariance(*sorted([first, second], key=spell))


def _wick_ordered(polynomial: Node) -> Node:
    """exp(−½ Σ Cov(a, b) ∂²/∂a∂b) applied to it, over the fields and derivatives a and b in it."""
    terms = [node for node in walk(polynomial, into_inputs=False) if is_field_term(node)]
    total = polynomial
    contracted = polynomial
    for pairs in range(1, (polynomial.degree or 0) // 2 + 1):
        previous = contracted
        contracted = ZERO
        for first in terms:
            slope = partial_derivative(previous, first)
            for second in terms:
                contracted += _covariance(first, second) * partial_derivative(slope, second)
        contracted = Number(-0.5 / pairs) * contracted
        total = total + contracted
    return total
