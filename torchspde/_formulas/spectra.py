"""The eigenvalues of a noise or of a random initial value, from a spectrum's name or a formula."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from .. import spectra
from .._bases.domain import Domain
from .._bases.intervals import Interval
from .._core import validate
from .._core.errors import InputError
from .._core.phrases import only_if
from .._core.stored import stored_as
from .._core.text import find
from .._noise.anisotropy import StretchedSpectrum
from .evaluation import evaluate
from .functions import FunctionOfNames, LearnedSpectrum
from .grammar import Vocabulary
from .scope import Scope
from .tree import COMPARISONS, Apply, Multiply, Name, Node, Number, Subtract, Where, apply

Eigenvalues = spectra.Spectrum | StretchedSpectrum | FunctionOfNames | list[float]


class _NamedSpectrum(NamedTuple):
    """A class of spectra, and the keys that it takes."""

    make: Callable[..., spectra.Spectrum]
    required: tuple[str, ...]
    optional: tuple[str, ...]


_SPECTRA = {
    "white": _NamedSpectrum(spectra.White, (), ("amplitude",)),
    "power_law": _NamedSpectrum(spectra.PowerLaw, ("exponent",), ("amplitude",)),
    "matern": _NamedSpectrum(spectra.Matern, ("length_scale",), ("smoothness", "amplitude")),
    "gaussian": _NamedSpectrum(spectra.Gaussian, ("length_scale",), ("amplitude",)),
}
_JUMP_NOISES = ("poisson", "compound_poisson", "shot", "levy", "jump", "jumps")


def _with_slack(node: Node) -> Node:
    """The tree in whose comparisons two sides that differ only by rounding count as equal."""
    node = node.mapped(_with_slack)
    if not (isinstance(node, Apply) and node.function in COMPARISONS):
        return node
    left, right = node.arguments
    slack = Multiply(Number(1e-12), apply("abs", right))
    is_near = apply("<=", apply("abs", Subtract(left, right)), slack)
    return apply(node.function, Where(is_near, right, left), right)


@stored_as("_OfWavenumber")
class _OfWavenumber(FunctionOfNames):
    """A formula in k. Whole shells of modes lie on a bound such as k^2 <= 5, to rounding."""

    def _as_evaluated(self, tree: Node) -> Node:
        return _with_slack(tree)


def _mode_numbers(domain: Domain) -> list[str]:
    """The names that number the modes. On a sphere the degree alone keeps the noise isotropic."""
    if domain.radius is not None:
        return ["l"]
    return ["j"] if domain.mode_axes == 1 else ["j1", "j2", "j3"][: domain.mode_axes]


def _formula_of_modes(label: str, text: object, scope: Scope, domain: Domain) -> Eigenvalues:
    numbers = _mode_numbers(domain)
    wavenumber = [] if scope.is_taken("k") else ["k"]
    tree = scope.parse(label, text, Vocabulary([*numbers, *wavenumber]))
    if not tree.reads(wavenumber):
        return FunctionOfNames(tree, numbers, scope.tensors(tree))
    if tree.reads(numbers):
        raise InputError(f"{label} has both the wavenumber k and a mode number. Use one of them.")
    return spectra.Radial(_OfWavenumber(tree, wavenumber, scope.tensors(tree)))


def _stretched(
    label: str,
    make: Callable[..., spectra.Spectrum],
    keys: Mapping[str, object],
    scope: Scope,
    domain: Domain,
) -> StretchedSpectrum:
    """The spectrum whose `length_scale` lists one for each axis."""
    numbers = {key: scope.fixed(f"{label}.{key}", text) for key, text in keys.items()}
    scales = [validate.positive(f"{label}.length_scale", n) for n in numbers.pop("length_scale")]
    axes = [basis for basis in domain.bases if isinstance(basis, Interval)]
    if not domain.is_fast or len(scales) != len(axes):
        raise InputError(
            f"{label}.length_scale={scales} needs a box with that many axes, and sines or cosines "
            "along each. Give one length, or give the noise a basis such as neumann."
        )
    return StretchedSpectrum(make(length_scale=1.0, **numbers), scales, axes)


def eigenvalues(
    label: str, given: object, scope: Scope, domain: Domain, other_keys: Sequence[str] = ()
) -> Eigenvalues:
    """From a spectrum's name, `{spectrum: NAME, ...}` or `{eigenvalues: ...}`.

    The caller has taken out its `other_keys`, which messages list too.
    """
    keys = dict(given) if isinstance(given, dict) else {"spectrum": given}
    if list(keys) == ["eigenvalues"]:
        if isinstance(keys["eigenvalues"], list):
            return scope.fixed(f"{label}.eigenvalues", keys["eigenvalues"])
        return _formula_of_modes(f"{label}.eigenvalues", keys["eigenvalues"], scope, domain)
    if not keys:
        raise InputError(f"{label} does not say how it varies in space: add spectrum: white, say.")
    if "spectrum" not in keys:
        beside = only_if(bool(other_keys), f" Either may go with {', '.join(other_keys)}.")
        raise InputError(
            f"{label} has keys {list(keys)}: give spectrum, or eigenvalues alone.{beside}"
        )
    if str(keys["spectrum"]).lower().replace("é", "e") in _JUMP_NOISES:
        raise InputError(
            f"{label} is a Wiener process, and {keys['spectrum']} is no spectrum of one. For "
            "Poisson, shot or Levy noise, give the key jumps, as in {rate: 3, size: u/2}."
        )
    name = find(f"{label}.spectrum", keys.pop("spectrum"), _SPECTRA)
    make, required, optional = _SPECTRA[name]
    for key in keys:
        validate.choice(f"{label}: key", key, (*required, *optional, *other_keys))
    for key in required:
        if key not in keys:
            raise InputError(f"{label}.{key} is missing: a {name} spectrum needs it.")
    if isinstance(keys.get("length_scale"), list):
        return _stretched(label, make, keys, scope, domain)
    trees = {key: scope.parse(f"{label}.{key}", text) for key, text in keys.items()}
    tensors = scope.tensors(*trees.values())
    spectrum = make(**{key: evaluate(tree, tensors) for key, tree in trees.items()})
    if any(not isinstance(tree, Name) and scope.learns(tree) for tree in trees.values()):
        return LearnedSpectrum(make, trees, tensors)
    for key, tree in trees.items():
        if not isinstance(tree, Name):
            scope.note_derived((spectrum, key), [tree])
    return spectrum
