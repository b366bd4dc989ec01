"""A diffusion with dW written out, as a sum of terms outer(factor·derivative of dW)."""

from collections.abc import Collection, Iterator
from typing import NamedTuple, NoReturn

from .._bases.domain import Domain
from .._core.errors import InputError
from .._operators.derivatives import AXES, WORDS, Words
from .linearity import factor_of, vanishes
from .spelling import spell
from .tree import TWO, Add, Derivative, Divide, Multiply, Negate, Node, Power, Subtract, walk
from .whole_terms import is_uniform, whole_terms


class NoiseTerm(NamedTuple):
    """outer(factor·noise_words(noise)), where `noise` is a name such as dW."""

    outer: Words
    factor: Node
    noise_words: Words
    noise: str


class NoiseSplitter:
    """Splits a formula that is linear in the `noises`. `uniform` names what is free of x."""

    def __init__(self, noises: Collection[str], uniform: Collection[str], domain: Domain) -> None:
        self._noises = noises
        self._uniform = uniform
        self._domain = domain
        self._axes = AXES[: domain.coordinates]

    def terms(self, node: Node, outer: Words = ()) -> Iterator[NoiseTerm]:
        """Those of outer(node). As many derivatives as can be are left outside."""
        for word, inner in whole_terms(node, self._uniform, [*WORDS, "div"]):
            if word is not None and self._goes_by_parts(word, outer):
                yield from self.terms(inner, (*outer, word))
            elif word == "lap" and self._goes_by_parts("dx", outer):
                for axis in self._axes:
                    yield from self.terms(Derivative(inner, axis), (*outer, axis))
            else:
                for term in self.expanded(inner if word is None else Derivative(inner, word)):
                    yield term._replace(outer=outer)

    def _goes_by_parts(self, word: str, outer: Words) -> bool:
        """Whether it may join the `outer` ones, which are moved onto the modes with no wall terms.

        Between walls that is right for one derivative, which then lets nothing cross.
        """
        if "div" in outer:
            return False
        if word == "invlap" or all(extent.periodic for extent in self._domain.extents):
            return True
        is_first = not outer or outer[-1] == "invlap"
        return is_first and (word != "lap" or not self._domain.knows_its_operator)

    def expanded(self, node: Node) -> list[NoiseTerm]:
        """Its terms by the product rule, with no derivative left outside."""
        if not any(isinstance(part, Derivative) and self._is_noisy(part) for part in walk(node)):
            noises = sorted(node.names & set(self._noises))
            return [NoiseTerm((), factor_of(node, noise), (), noise) for noise in noises]
        if vanishes(node):
            return []
        match node:
            case Add(left, right):
                return self.expanded(left) + self.expanded(right)
            case Subtract(left, right):
                return self.expanded(left) + self.expanded(Negate(right))
            case Negate(operand):
                return [term._replace(factor=-term.factor) for term in self.expanded(operand)]
            case Power(base, _):
                return self.expanded(base)
            case Divide(noisy, other):
                return [t._replace(factor=t.factor / other) for t in self.expanded(noisy)]
            case Multiply(left, right):
                noisy, other = (left, right) if self._is_noisy(left) else (right, left)
                return [t._replace(factor=t.factor * other) for t in self.expanded(noisy)]
        assert isinstance(node, Derivative)
        terms = self.expanded(node.operand)
        return [part for term in terms for part in self._product_rule(term, node)]

    def _is_noisy(self, node: Node) -> bool:
        return node.reads(self._noises)

    def _product_rule(self, term: NoiseTerm, derivative: Derivative) -> list[NoiseTerm]:
        word = derivative.word
        if word in ("div", "invlap"):
            self._refuse(derivative)

        def with_noise(factor: Node, *words: str) -> NoiseTerm:
            noise_words = tuple(sorted([*words, *term.noise_words]))
            return term._replace(factor=factor, noise_words=noise_words)

        terms = [with_noise(term.factor, word)]
        if is_uniform(term.factor, self._uniform):
            return terms
        terms.append(with_noise(Derivative(term.factor, word)))
        if word == "lap":
            if not self._domain.knows_its_operator:
                self._refuse(derivative)
            terms += [with_noise(TWO * Derivative(term.factor, a), a) for a in self._axes]
        return terms

    def _refuse(self, derivative: Derivative) -> NoReturn:
        raise InputError(
            f"problem.diffusion has {spell(derivative)} within a product or under a derivative "
            f"between walls. That takes a product rule, which the noise does not have for "
            f"{derivative.word}. Make it a whole term, with the factors inside it."
        )
