"""The keys `noise` and `diffusion`."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import spectra
from .._bases.box import Box
from .._core import validate
from .._core.complex_pairs import Split
from .._core.errors import InputError
from .._core.stored import stored_as
from .._core.text import find
from .._noise.wiener import QWiener, ScalarWiener
from .._operators import derivatives
from .._operators.diffusion import AdditiveDiffusion, Diffusion, PointwiseDiffusion
from .._operators.terms import Term, Terms
from . import functions
from .keys import Spec, each_field
from .linearity import factor_of, offender, reads, times, total
from .scope import Scope
from .tree import IMAGINARY, ZERO, Node, evaluate, integrals_in, names, spell, substituted, walk
from .walls import Walls

_SPECTRA: dict[str, tuple[Callable[..., Any], tuple[str, ...], tuple[str, ...]]] = {
    # Name: (class, required keys, optional keys).
    "white": (spectra.White, (), ("amplitude",)),
    "power_law": (spectra.PowerLaw, ("exponent",), ("amplitude",)),
    "matern": (spectra.Matern, ("length_scale",), ("smoothness", "amplitude")),
    "gaussian": (spectra.Gaussian, ("length_scale",), ("amplitude",)),
}


def _with_slack(node: Node) -> Node:
    """In each comparison, sides that differ only by rounding count as equal."""
    kind, *parts = (_with_slack(part) if isinstance(part, tuple) else part for part in node)
    if kind not in ("<", "<=", ">", ">=", "==", "!="):
        return (kind, *parts)
    near = ("<=", ("abs", ("-", *parts)), ("*", ("number", 1e-12), ("abs", parts[1])))
    return (kind, ("where", near, parts[1], parts[0]), parts[1])


@stored_as("_OfWavenumber")
class _OfWavenumber(functions.OfNames):
    """Whole shells of modes lie on a bound such as k^2 <= 5."""

    def __call__(self, *k: Tensor) -> Any:
        return functions.OfNames(_with_slack(self.tree), self.variables, self.others)(*k)


def _formula_of_modes(label: str, text: Any, scope: Scope, axes: int) -> Any:
    numbers = ["j"] if axes == 1 else ["j1", "j2", "j3"][:axes]
    radial = ["k"] * (not scope.is_taken("k"))
    tree = scope.parse(label, text, [*numbers, *radial])
    if not names(tree) & set(radial):
        return functions.OfNames(tree, numbers, scope.tensors(tree))
    if names(tree) & set(numbers):
        raise InputError(f"{label} has both the wavenumber k and a mode number. Use one of them.")
    return spectra.Radial(_OfWavenumber(tree, radial, scope.tensors(tree)))


def eigenvalues(label: str, spec: Any, scope: Scope, axes: int) -> Any:
    """Of a noise or a random initial value."""
    spec = dict(spec) if isinstance(spec, dict) else {"spectrum": spec}
    if "eigenvalues" in spec and len(spec) == 1:
        if isinstance(spec["eigenvalues"], list):
            return scope.fixed(f"{label}.eigenvalues", spec["eigenvalues"])
        return _formula_of_modes(f"{label}.eigenvalues", spec["eigenvalues"], scope, axes)
    if "spectrum" not in spec:
        raise InputError(f"{label} has keys {list(spec)}: give spectrum, or eigenvalues alone.")
    name = find(f"{label}.spectrum", spec.pop("spectrum"), _SPECTRA)
    kind, required, optional = _SPECTRA[name]
    for key in spec:
        validate.choice(f"{label}: key", key, (*required, *optional))
    if missing := [key for key in required if key not in spec]:
        raise InputError(f"{label}.{missing[0]} is missing: a {name} spectrum needs it.")
    trees = {key: scope.parse(f"{label}.{key}", text) for key, text in spec.items()}
    tensors = scope.tensors(*trees.values())
    spectrum = kind(**{key: evaluate(tree, tensors) for key, tree in trees.items()})
    if any(tree[0] != "name" and scope.learns(tree) for tree in trees.values()):
        return functions.LearnedSpectrum(kind, trees, tensors)
    return spectrum


class RandomTerms:
    """Both parts are None without noise. `is_complex` says whether the noise itself is."""

    def __init__(self, spec: Spec, scope: Scope, walls: Walls, box: Box) -> None:
        self.spec, self.scope, self.walls, self.box = spec, scope, walls, box
        self.fields, self._kinds = list(scope.fields), set[bool]()
        named = {"dW": None} | {f"dW_{field}": number for number, field in enumerate(self.fields)}
        self.sources = {name: number for name, number in named.items() if not scope.is_taken(name)}
        trees = [
            self._parsed(*item) for item in each_field("diffusion", spec.diffusion, self.fields)
        ]
        self.diffusion: Diffusion | None = None
        self.noise = self._noise(trees)
        if len(self._kinds) > 1:
            raise InputError("problem.noise must be complex for all fields, or for none.")
        self.is_complex = any(self._kinds)
        if self.noise is not None:
            self.diffusion = self._diffusion(trees)

    def _parsed(self, label: str, text: Any) -> Node:
        """With the noise written out."""
        count = self.box.coordinates
        words = [*derivatives.AXES[:count], "lap", "invlap", *["div"] * ("dW" in self.sources)]
        variables = ["t", *functions.COORDINATES[:count], *self.sources]
        tree = self.scope.parse(label, text, variables, self.fields, words)
        if any(reads(node, [*self.fields, *self.sources]) for node in integrals_in(tree)):
            raise InputError(
                "problem.diffusion has an integral of a field, but the schemes take this formula "
                "to act point by point. Write such a noise as a ts.GeneralDiffusion."
            )
        if not reads(tree, self.sources):
            if any(
                part[0] == "outer" or (part[0] == "name" and " " in part[1]) for part in walk(tree)
            ):
                raise InputError(
                    f"{label} has a derivative, so write dW where it belongs: dx(u*dW) is "
                    "conserved noise, and dx(u)*dW is transport noise."
                )
            return tree
        if term := offender(tree, self.sources):
            raise InputError(
                f"{label} is not linear in the noise, because of {spell(term)}. Write dW "
                "once in every term, or in none."
            )
        return tree

    def _wiener(self, label: str, spec: Any) -> QWiener:
        options = dict(spec) if isinstance(spec, dict) else {"spectrum": spec}
        is_complex, kinds = options.pop("complex", False), options.pop("basis", None)
        if not isinstance(is_complex, bool) or (is_complex and not self.scope.is_complex):
            raise InputError(f"{label}.complex={is_complex!r} needs problem.complex: true.")
        if options.get("amplitude") != 0:
            self._kinds.add(is_complex)
        if kinds is None and len(options) == 1 and str(options.get("spectrum")).lower() == "scalar":
            return ScalarWiener()
        basis = None if kinds is None else self.walls.noise_basis(f"{label}.basis", kinds)
        return QWiener(eigenvalues(label, options, self.scope, self.box.dimensions), basis)

    def _require_pairs(self, trees: Sequence[Node]) -> None:
        """Where both keys go by field, one that only half lists a field would silence it."""
        noise, diffusion = self.spec.noise, self.spec.diffusion
        driven = {n for tree in trees for name, n in self.sources.items() if name in names(tree)}
        for number, (field, tree) in enumerate(zip(self.fields, trees, strict=True)):
            if field in noise and field not in diffusion and number not in driven:
                raise InputError(
                    f"problem.diffusion.{field} is missing, though {field} has a noise: give its "
                    "factor, or 0."
                )
            borrows = reads(tree, self.sources) and "dW" not in names(tree)
            if field not in noise and (number in driven or (tree != ZERO and not borrows)):
                raise InputError(
                    f"problem.noise.{field} is missing, though {field} has a diffusion: give a "
                    "noise, or make that diffusion 0."
                )

    def _noise(self, trees: Sequence[Node]) -> Any:
        spec = self.spec
        if spec.noise is None:
            if any(tree != ZERO for tree in trees) or spec.correlation is not None:
                raise InputError("problem.noise is missing: give one, such as `noise: white`.")
            return None
        if not isinstance(spec.noise, dict) or not spec.noise.keys() & set(self.fields):
            return self._wiener("problem.noise", spec.noise)
        silent = {"spectrum": "white", "amplitude": 0}
        each = [
            self._wiener(*item) for item in each_field("noise", spec.noise, self.fields, silent)
        ]
        if isinstance(spec.diffusion, dict):
            self._require_pairs(trees)
        return [noise for noise in each for _ in range(1 + self.scope.is_complex)]

    def _formulas(self, trees: Sequence[Node]) -> functions.Formulas:
        tensors = self.scope.tensors(*trees)
        return functions.Formulas(trees, self.fields, self.box, tensors, self.scope.is_complex)

    def _factors(self, trees: Sequence[Node]) -> dict[tuple[str | None, int | None], list[Node]]:
        """Each field's factor, by the derivative around the product and by whose noise it has."""
        uniform = functions.uniform_names(self.scope.tensors(*trees))
        groups: dict[tuple[str | None, int | None], list[Node]] = {}
        for number, tree in enumerate(trees):
            if not reads(tree, self.sources):
                groups.setdefault((None, None), [ZERO] * len(trees))[number] = tree
                continue
            if "dW" in self.sources and f"dW_{self.fields[number]}" in self.sources:
                tree = substituted(tree, {f"dW_{self.fields[number]}": ("name", "dW")})
            for outer, term in functions.by_outer("problem.diffusion", tree, uniform):
                if outer == "lap":
                    raise InputError("problem.diffusion can put dW under dx, dy, dz or div only.")
                for name in sorted(names(term) & self.sources.keys()):
                    group = groups.setdefault((outer, self.sources[name]), [ZERO] * len(trees))
                    group[number] = total([group[number], factor_of(term, name)])
        return groups

    def _terms(self, outer: str | None, source: int | None, trees: Sequence[Node]) -> list[Term]:
        """A complex noise is two: b·(dW₁ + i dW₂) = b·dW₁ + (ib)·dW₂."""
        count, terms = 1 + self.scope.is_complex, []
        for part in range(1 + self.is_complex):
            f = self._formulas([times(IMAGINARY, t) if part and t != ZERO else t for t in trees])
            words, inputs = derivatives.parse_all(f.derivatives)
            owners = [field if source is None else source for field in range(len(trees))]
            sources = tuple(count * owner + part for owner in owners for _ in range(count))
            terms.append(Term(f, ("t", "x", *inputs), words, outer, sources))
        return terms

    def _diffusion(self, trees: Sequence[Node]) -> Diffusion:
        if self.spec.diffusion is None and not self.scope.is_complex:
            return AdditiveDiffusion()
        if self.spec.diffusion is None:
            trees = [("number", 1.0)] * len(trees)
        groups = self._factors(trees)
        plain = groups.get((None, None), [])
        factors = [factor for group in groups.values() for factor in group]
        if len(groups) == 1 and plain and not self._formulas(plain).derivatives:
            if not self.is_complex:
                return self._pointwise(plain)
            if not any(names(tree) or IMAGINARY in walk(tree) for tree in plain):
                return AdditiveDiffusion([tree[1] for tree in plain for _ in range(2)])
        terms = [term for key, group in groups.items() for term in self._terms(*key, group)]
        return Terms(terms, additive=not any(reads(factor, self.fields) for factor in factors))

    def _pointwise(self, trees: Sequence[Node]) -> Diffusion:
        tensors, formulas = self.scope.tensors(*trees), self._formulas(trees)
        used = {name for tree in trees for name in names(tree)} - set(self.scope.values)
        if used & set(self.fields):
            return PointwiseDiffusion(formulas)
        learns = self.scope.learns(*trees)
        if (
            not used
            and learns
            and len(trees) == 1
            and trees[0][0] == "name"
            and not formulas.splits
        ):
            return AdditiveDiffusion(tensors[trees[0][1]])
        if used or learns or integrals_in(*trees):
            return AdditiveDiffusion(formulas.of_t_x if "t" in used else formulas.of_x)
        values = [evaluate(tree, tensors) for tree in trees]
        parts = Split(values) if formulas.splits else values
        sigmas = [torch.atleast_1d(torch.as_tensor(part, dtype=torch.float64)) for part in parts]
        return AdditiveDiffusion(torch.cat(torch.broadcast_tensors(*sigmas), -1))
