"""The keys `noise` and `diffusion`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import torch

from .._bases.box import domain_of
from .._bases.domain import Domain
from .._core import validate
from .._core.errors import InputError
from .._noise.coloured import Coloured
from .._noise.wiener import LAWS_IN_TIME, InTime, QWiener, ScalarWiener
from .._operators import derivatives
from .._operators.derivatives import Words
from .._operators.diffusion import (
    AdditiveDiffusion,
    Diffusion,
    PointwiseDiffusion,
    SumDiffusion,
    Term,
)
from ..spectra import White
from . import grammar
from .deltas import Pins
from .evaluation import evaluate
from .functions import Formulas, FunctionOfNames, uniform_names
from .keys import Spec, each_field
from .linearity import nonlinear_term
from .noise_terms import NoiseSplitter, NoiseTerm
from .points import PointTerms
from .scope import Scope
from .spectra import eigenvalues
from .spelling import spell
from .tree import (
    IMAGINARY,
    ONE,
    ZERO,
    Apply,
    At,
    Derivative,
    Integral,
    Name,
    Node,
    Number,
    apply,
    contains,
    names_in,
    substituted,
    walk,
)
from .walls import Walls

# The keys of a noise beside those of its spectrum.
_OWN_KEYS = (*(law.key for law in LAWS_IN_TIME), "basis", "complex")
_VARIABLES = {"t", "x", "y", "z", "k", "l", "j", "j1", "j2", "j3"}


class _TermForm(NamedTuple):
    """What the terms that share one `Term` have in common."""

    outer: Words = ()
    noise_words: Words = ()
    # The field whose noise it is. None gives each field its own.
    source: int | None = None
    # Where a delta sits that multiplies them.
    pins: Pins = ()


class RandomTerms:
    """The `noise` and the `diffusion` of an equation, which are both None if it has no noise.

    `is_complex` says whether the noise itself is. `at_walls` has each field's terms from its walls.
    """

    def __init__(
        self, spec: Spec, scope: Scope, walls: Walls, domain: Domain, at_walls: Sequence[Node] = ()
    ) -> None:
        self._spec = spec
        self._scope = scope
        self._walls = walls
        self._domain = domain
        self._fields = list(scope.fields)
        # For each noise that is not silent, whether it is complex.
        self._complex_flags: set[bool] = set()
        # Fields whose memory has the same formula share one function, and so one gradient.
        self._laws_in_time: dict[Node, FunctionOfNames] = {}
        named = {"dW": None} | {f"dW_{field}": number for number, field in enumerate(self._fields)}
        # The names of the noises, each with its `_TermForm.source`.
        self._noises = {name: source for name, source in named.items() if not scope.is_taken(name)}
        given = each_field("diffusion", spec.diffusion, self._fields)
        trees = [self._parsed(label, text) for label, text in given]
        self._is_plain = spec.diffusion is None and all(tree == ZERO for tree in at_walls)
        if spec.diffusion is None and spec.noise is not None:
            trees = [ONE] * len(trees)
        for field, tree in enumerate(at_walls):
            if tree != ZERO:
                is_factor = not trees[field].reads(self._noises)
                trees[field] = (trees[field] * Name("dW") if is_factor else trees[field]) + tree
        self._points = PointTerms("problem.diffusion", scope, domain)
        self.noise = self._noise(trees)
        if len(self._complex_flags) > 1:
            raise InputError("problem.noise must be complex for all fields, or for none.")
        self.is_complex = True in self._complex_flags
        self.diffusion = None if self.noise is None else self._diffusion(trees)

    def is_coloured(self, name: str, field: int) -> bool:
        """Whether the noise that has this `name` in a field's terms has a value at each time."""
        source = self._noises[name]
        channel = (field if source is None else source) * self._scope.parts
        noise = self.noise[channel] if isinstance(self.noise, list) else self.noise
        tau = getattr(noise, Coloured.key, Coloured.white)
        return bool(torch.as_tensor(tau() if callable(tau) else tau).min() > 0)

    def _parsed(self, label: str, text: object) -> Node:
        """A factor of the noise, or a formula that is linear in the noises."""
        vocabulary = grammar.of_diffusion(self._domain, self._fields, list(self._noises))
        tree = self._scope.parse(label, text, vocabulary)
        if any(isinstance(node, Integral) and node.reads(self._noises) for node in walk(tree)):
            raise InputError(
                f"{label} has an integral of the noise, which is one Brownian motion for all "
                "points. Give `noise: scalar`, or write such a noise as a ts.GeneralDiffusion."
            )
        for node in walk(tree):
            if isinstance(node, At) and node.reads(self._noises):
                raise InputError(
                    f"{label} has {spell(node)}, but at cannot read the noise. For noise that "
                    "enters at a point, write delta(x - 0.5)*dW."
                )
            if isinstance(node, Derivative) and node.word == "div" and not node.reads(self._noises):
                raise InputError(f"{label}: div takes a term with dW or with grad in it.")
        if not tree.reads(self._noises):
            if any(isinstance(node, Derivative) for node in walk(tree, into_inputs=False)):
                raise InputError(
                    f"{label} has a derivative, so write dW where it belongs: dx(u*dW) is "
                    "conserved noise, and dx(u)*dW is transport noise."
                )
            return tree
        term = nonlinear_term(tree, self._noises)
        if isinstance(term, Apply) and term.function in ("re", "im", "conj"):
            raise InputError(
                f"{label} has {spell(term)}, but the noise cannot be taken apart. For a real "
                "noise, write dW and leave out noise.complex. For conj(dW), which has the same "
                "law, write dW."
            )
        if term is not None:
            raise InputError(
                f"{label} is not linear in the noise, because of {spell(term)}. Write dW "
                "once in every term, or in none."
            )
        return tree

    def _require_constant(self, label: str, text: object) -> None:
        """Refuse a memory that is to differ from time to time, or from mode to mode."""
        words = re.findall(r"\w+", text) if isinstance(text, str) else []
        given = {*self._scope.values, *self._scope.definitions, *self._scope.functions}
        for word in words:
            if word in _VARIABLES - given:
                raise InputError(
                    f"{label}={text!r} reads {word}, but it is one number for all times, places "
                    "and modes. Give a number, or a formula in the parameters. For a correlation "
                    "time that varies, make the forcing a field f of its own, with white noise "
                    "and a decay such as linear: lap(f) or drift: -f/(1 + t)."
                )

    def _memory(self, label: str, options: dict[str, object]) -> dict[str, InTime]:
        """The `correlation_time` or the `hurst`, which are taken out of the `options`."""
        memory: dict[str, InTime] = {}
        for law in LAWS_IN_TIME:
            text = options.pop(law.key, None)
            if text is None:
                continue
            self._require_constant(f"{label}.{law.key}", text)
            tree = self._scope.parse(f"{label}.{law.key}", text)
            tensors = self._scope.tensors(tree)
            value = torch.as_tensor(evaluate(tree, tensors), dtype=torch.float64)
            law.check(f"{label}.{law.key}", value)
            formula = self._laws_in_time.setdefault(tree, FunctionOfNames(tree, [], tensors))
            memory[law.key] = formula if tensors else value
        return memory

    def _wiener(self, label: str, given: object) -> QWiener:
        options = dict(given) if isinstance(given, dict) else {"spectrum": given}
        is_complex = options.pop("complex", False)
        kinds = options.pop("basis", None)
        memory = self._memory(label, options)
        if not isinstance(is_complex, bool) or (is_complex and not self._scope.is_complex):
            raise InputError(f"{label}.complex={is_complex!r} needs problem.complex: true.")
        if options.get("amplitude") != 0:
            self._complex_flags.add(is_complex)
        if kinds is None and str(options.get("spectrum")).lower() == "scalar":
            for key in options:
                validate.choice(f"{label}: key", key, ("spectrum", *_OWN_KEYS))
            return ScalarWiener(1.0, **memory)
        basis = None if kinds is None else self._walls.noise_basis(f"{label}.basis", kinds)
        domain = self._domain if basis is None else domain_of(basis)
        return QWiener(eigenvalues(label, options, self._scope, domain, _OWN_KEYS), basis, **memory)

    def _require_pairs(self, trees: Sequence[Node]) -> None:
        """Where both keys go by field, one that only half lists a field would silence it."""
        with_noise = self._spec.noise
        with_diffusion = self._spec.diffusion
        used = {source for name, source in self._noises.items() if name in names_in(*trees)}
        for number, (field, tree) in enumerate(zip(self._fields, trees, strict=True)):
            if field in with_noise and field not in with_diffusion and number not in used:
                raise InputError(
                    f"problem.diffusion.{field} is missing, though {field} has a noise: give its "
                    "factor, or 0."
                )
            names_only_others = tree.reads(self._noises) and "dW" not in tree.names
            needs_noise = number in used or (tree != ZERO and not names_only_others)
            if needs_noise and field not in with_noise:
                raise InputError(
                    f"problem.noise.{field} is missing, though {field} has a diffusion: give a "
                    "noise, or make that diffusion 0."
                )

    def _noise(self, trees: Sequence[Node]) -> QWiener | list[QWiener] | None:
        """One for all fields, or one for each real field."""
        spec = self._spec
        if spec.noise is None:
            if any(tree != ZERO for tree in trees) or spec.correlation is not None:
                raise InputError("problem.noise is missing: give one, such as `noise: white`.")
            return None
        if not isinstance(spec.noise, dict) or not spec.noise.keys() & set(self._fields):
            return self._wiener("problem.noise", spec.noise)
        silent = {"spectrum": "white", "amplitude": 0}
        given = each_field("noise", spec.noise, self._fields, silent)
        noises = [self._wiener(label, own) for label, own in given]
        if isinstance(spec.diffusion, dict):
            self._require_pairs(trees)
        return [noise for noise in noises for _ in range(self._scope.parts)]

    def _formulas(self, trees: Sequence[Node]) -> Formulas:
        return self._scope.formulas("problem.diffusion", trees, self._domain)

    def _factors(self, trees: Sequence[Node]) -> dict[_TermForm, list[Node]]:
        """Each field's factor, for each kind of term."""
        uniform = uniform_names(self._scope.tensors(*trees))
        splitter = NoiseSplitter(self._noises, uniform, self._domain)
        factors: dict[_TermForm, list[Node]] = {}

        def add(kind: _TermForm, number: int, factor: Node) -> None:
            by_field = factors.setdefault(kind, [ZERO] * len(trees))
            by_field[number] = by_field[number] + factor

        def add_terms(terms: Iterable[NoiseTerm], number: int, kind: _TermForm) -> None:
            for term in terms:
                own = kind._replace(outer=kind.outer or term.outer, noise_words=term.noise_words)
                add(own._replace(source=self._noises[term.noise]), number, term.factor)

        for number, (field, tree) in enumerate(zip(self._fields, trees, strict=True)):
            if "dW" in self._noises and f"dW_{field}" in self._noises:
                tree = substituted(tree, {Name(f"dW_{field}"): Name("dW")})
            tree = self._points.take_from(tree, number, "problem.diffusion")
            if tree.reads(self._noises):
                add_terms(splitter.terms(tree), number, _TermForm())
            else:
                add(_TermForm(), number, tree)
        for (pins, words), strengths in self._points.strengths.items():
            kind = _TermForm(outer=words, pins=pins)
            for number, strength in enumerate(strengths):
                if strength.reads(self._noises):
                    add_terms(splitter.expanded(strength), number, kind)
                else:
                    add(kind, number, strength)
        if self._points.strengths and set(factors.get(_TermForm(), ())) == {ZERO}:
            del factors[_TermForm()]
        return factors

    def _terms(self, kind: _TermForm, factors: Sequence[Node]) -> list[Term]:
        """A complex noise gives two: b·(dW₁ + i dW₂) = b·dW₁ + (ib)·dW₂."""
        by_part = [factors]
        if self.is_complex:
            by_part.append([IMAGINARY * factor for factor in factors])
        parts = self._scope.parts
        owners = [field if kind.source is None else kind.source for field in range(len(factors))]
        outer = " ".join(kind.outer) or None
        location = self._points.location(kind.pins) if kind.pins else None
        terms = []
        for part, trees in enumerate(by_part):
            formulas = self._points.formulas(trees) if kind.pins else self._formulas(trees)
            words, inputs = derivatives.parse_all(formulas.derivatives)
            sources = tuple(parts * owner + part for owner in owners for _ in range(parts))
            form = ("t", "x", *inputs)
            terms.append(Term(formulas, form, words, outer, sources, kind.noise_words, location))
        return terms

    def _require_point_values(self, factors: Mapping[_TermForm, Sequence[Node]]) -> None:
        """Refuse a delta times a noise that is white in space."""
        for kind, by_field in factors.items():
            for field, factor in enumerate(by_field):
                source = (field if kind.source is None else kind.source) * self._scope.parts
                noise = self.noise[source] if isinstance(self.noise, list) else self.noise
                assert noise is not None
                is_white = (
                    isinstance(noise.eigenvalues, White) and noise.eigenvalues.amplitude.any()
                )
                if kind.pins and factor != ZERO and is_white:
                    raise InputError(
                        "The noise is white in space, so it has no value at a point or on a wall, "
                        "and what enters there would grow without bound with the number of modes. "
                        "Give `noise: scalar`, which is one Brownian motion, or a smooth spectrum."
                    )

    def _diffusion(self, trees: Sequence[Node]) -> Diffusion:
        if self._is_plain and not self._scope.is_complex:
            return AdditiveDiffusion()
        factors = self._factors(trees)
        self._require_point_values(factors)
        if list(factors) == [_TermForm()]:
            plain = factors[_TermForm()]
            numbers = [tree.value for tree in plain if isinstance(tree, Number)]
            if self.is_complex and len(numbers) == len(plain):
                return AdditiveDiffusion([number for number in numbers for _ in range(2)])
            formulas = self._formulas(plain)
            if not (self.is_complex or formulas.derivatives or formulas.extra_inputs):
                return self._pointwise(plain, formulas)
        terms = [term for kind, by_field in factors.items() for term in self._terms(kind, by_field)]
        every_factor = [factor for by_field in factors.values() for factor in by_field]
        positions = [pin.position for kind in factors for pin in kind.pins]
        additive = names_in(*every_factor, *positions).isdisjoint(self._fields)
        return SumDiffusion(terms, additive)

    def _pointwise(self, trees: Sequence[Node], formulas: Formulas) -> Diffusion:
        """The simplest part for a factor that multiplies each field's own noise."""
        variables = names_in(*trees) - set(self._scope.values)
        if variables & set(self._fields):
            return PointwiseDiffusion(formulas)
        tensors = self._scope.tensors(*trees)
        learns = self._scope.learns(*trees)
        match trees:
            case [Name(name)] if learns and not variables and not formulas.is_complex:
                return AdditiveDiffusion(tensors[name])
        if variables or learns or contains((Integral, Derivative), *trees):
            return AdditiveDiffusion(formulas.of_t_x if "t" in variables else formulas.of_x)
        if formulas.is_complex:
            trees = [apply(part, tree) for tree in trees for part in ("re", "im")]
        parts = [evaluate(tree, tensors) for tree in trees]
        sigmas = [torch.atleast_1d(torch.as_tensor(part, dtype=torch.float64)) for part in parts]
        diffusion = AdditiveDiffusion(torch.cat(torch.broadcast_tensors(*sigmas), -1))
        self._scope.note_derived((diffusion, "sigma"), trees)
        return diffusion
