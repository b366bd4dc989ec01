"""From a diffusion's terms to B at a resolution, in the cheapest form that they allow."""

import functools
import math
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..._bases.product_rule import Cofactor
from ..._bases.space import Space
from ..._core.roots import is_differentiated
from ..._noise.covariance import BoundNoise
from ..derivatives import AXES, Words
from ..inputs import Inputs, extra_inputs_of
from ..pointwise import GridFunction
from . import factors, noise_maps
from .at_sites import with_point_terms
from .noise_maps import NoiseOfField
from .outer import outer_map
from .term_sum import TermSum
from .terms import Term, TimesSolution


def bind_terms(
    label: str,
    terms: Sequence[Term],
    space: Space,
    noise: BoundNoise,
    pointwise: bool,
    additive: bool,
    given_derivative: GridFunction | None = None,
) -> TermSum:
    """The sum of `terms` on `space`. Messages call their functions `label`.

    A `pointwise` B is a single term in which each field has its own noise. It takes grid values,
    or needs no grid at all. Any other B takes coefficients, and projects each of its terms.
    """
    located = [term for term in terms if term.location is not None]
    if located:
        others = [term for term in terms if term.location is None]
        inside = _on_coefficients(label, others, space, noise, additive) if others else None
        return with_point_terms(inside, located, space, noise, additive)
    if not pointwise:
        return _on_coefficients(label, terms, space, noise, additive)
    (term,) = terms
    if "u" not in term.form and "t" not in term.form:
        return _constant(label, term, space, noise)
    factor: factors.Factor
    if term.is_proportional:
        factor = factors.Proportional(_slope(label, term, space))
        if _keeps_modes_apart(term, space, noise):
            uniform = noise_maps.Uniform(noise)
            to_grid = None
            if term.facts is not None:
                to_grid = functools.partial(_on_grid, factor, terms, space, noise)
            return TermSum(factor, uniform, space, variance=uniform.amplitude**2, to_grid=to_grid)
    else:
        factor = factors.OfValues([_grid_function(label, term, space)], additive)
    return _on_grid(factor, terms, space, noise, given_derivative)


def bind_at_points(label: str, terms: Sequence[Term], space: Space, noise: BoundNoise) -> TermSum:
    """Terms without derivatives, with every factor and every noise as values on the grid."""
    sigma = terms[0].function
    factor: factors.Factor
    if isinstance(sigma, TimesSolution):
        factor = factors.Proportional(_slope(label, terms[0], space))
    elif not isinstance(sigma, Tensor):
        additive = not any(term.reads_solution for term in terms)
        factor = factors.OfValues([_grid_function(label, term, space) for term in terms], additive)
    elif _is_silent(terms[0], noise):
        return _constant(label, terms[0], space, noise)
    else:
        factor = factors.Sampled(space.sample(label, sigma))
    return _on_grid(factor, terms, space, noise)


def _is_silent(term: Term, noise: BoundNoise) -> bool:
    """Whether a term is 0, and so are its gradients."""
    tensors = (term.function, noise.amplitudes, noise.mixing)
    return term.is_zero and not any(map(_may_be_differentiated, tensors))


def _constant(label: str, term: Term, space: Space, noise: BoundNoise) -> TermSum:
    """B = σ(x), which is applied to many steps' increments at once, before any step."""
    sigma = term.function
    assert not isinstance(sigma, TimesSolution)
    same_basis = all(own == space.domain.of_field(field) for field, own in enumerate(noise.domains))
    has_faster_modes = any(k > n for k, n in zip(noise.modes, space.modes, strict=True))
    aliased = space.collocation and has_faster_modes
    noise_map: noise_maps.NoiseMap
    if isinstance(sigma, Tensor) and _is_silent(term, noise):
        noise_map = noise_maps.Zero(space.per_field(label, sigma, 1), noise, space)
    elif isinstance(sigma, Tensor) and same_basis and not aliased:
        by_mode = space.per_field(label, sigma, math.prod(noise.modes))
        noise_map = noise_maps.OwnModes(by_mode, noise, space)
    elif _is_uniform_formula(term) and same_basis and not aliased and space.domain.projects_exactly:
        by_field = space.sample(label, sigma).unflatten(-1, (space.fields, -1))[..., 0]
        by_mode = by_field.repeat_interleave(math.prod(noise.modes), -1)
        noise_map = noise_maps.OwnModes(by_mode, noise, space)
    else:
        cofactor = Cofactor.MODE if noise.scalar else Cofactor.PRODUCT
        noise_map = noise_maps.Projected(space.sample(label, sigma, cofactor), noise, space)
    # The variance only ever multiplies a change of the factor, and there is none.
    return TermSum(factors.One(), noise_map, space, variance=space.place(0.0))


def _is_uniform_formula(term: Term) -> bool:
    """Whether the factor is a constant that stays a formula, as sqrt(2*D) does for a learned D."""
    return term.facts is not None and not term.facts.reads_x


def _may_be_differentiated(value: object) -> bool:
    if not isinstance(value, Tensor):
        return False
    has_tangent = forward_ad.unpack_dual(value).tangent is not None
    return value.requires_grad or has_tangent or is_differentiated(value)


def _slope(label: str, term: Term, space: Space) -> Tensor:
    """The σ of a factor σ·u, shaped () or (paths, 1)."""
    if isinstance(term.function, TimesSolution):
        sigma = term.function.sigma
    else:
        assert term.facts is not None and term.facts.slopes is not None
        sigma = term.facts.slopes()
    return space.place(space.paths.by_field(label, sigma, 1))


def _keeps_modes_apart(term: Term, space: Space, noise: BoundNoise) -> bool:
    """Whether σ·u·dW multiplies each coefficient by the same number, with no transform."""
    if not noise.scalar or space.fields > 1 or space.boundary is not None:
        return False
    # A formula means its values on the grid, and a computed basis may be a little off there.
    return isinstance(term.function, TimesSolution) or _is_orthonormal_on_grid(space)


@torch.no_grad()
def _is_orthonormal_on_grid(space: Space) -> bool:
    if space.domain.projects_exactly or space.place.device.type == "meta":
        return True
    y = space.place(torch.arange(space.size)).square().cos()[None]
    error = (space.to_coefficients(space.to_values(y)) - y).abs().max()
    return bool(error <= 1e3 * torch.finfo(y.dtype).eps)


def _grid_function(
    label: str, term: Term, space: Space, inputs: Inputs | None = None
) -> GridFunction:
    assert callable(term.function)
    if inputs is None:
        return GridFunction(label, term.function, term.form, space)
    return GridFunction(label, term.function, inputs.extend(term.form), space, inputs.names)


def _outers_of(term: Term, space: Space) -> list[Words]:
    """The words around each copy of the term. A divergence has a copy for each axis."""
    words = term.outer_words
    if not term.is_divergence:
        return [words]
    return [(*words[:-1], axis) for axis in AXES[: space.domain.coordinates]]


def _noise_on_grid(terms: Sequence[Term], space: Space, noise: BoundNoise) -> noise_maps.OnGrid:
    sources = [
        NoiseOfField(term.noise_words, copy * space.fields + term.source_of(field))
        for term in terms
        for copy in range(len(_outers_of(term, space)))
        for field in range(space.fields)
    ]
    return noise_maps.OnGrid(sources, noise, space)


def _on_grid(
    factor: factors.Factor,
    terms: Sequence[Term],
    space: Space,
    noise: BoundNoise,
    given_derivative: GridFunction | None = None,
) -> TermSum:
    """Terms without derivatives, from grid values to grid values."""
    noise_map = _noise_on_grid(terms, space, noise)
    if noise_map.is_plain:
        driven = list(range(space.fields))
    else:
        driven = [
            number * space.fields + field
            for number, term in enumerate(terms)
            for field in term.driven_fields(space.fields)
        ]
    return TermSum(
        factor,
        noise_map,
        space,
        term_count=len(terms),
        on_grid=True,
        variance=noise_map.for_each_source(noise.variance()),
        channels=noise_maps.channels_of(noise_map, driven, space),
        given_derivative=given_derivative,
    )


def _inputs_key(term: Term) -> Hashable:
    return term.words, tuple(extra_inputs_of(term.function))


def _on_coefficients(
    label: str, terms: Sequence[Term], space: Space, noise: BoundNoise, additive: bool
) -> TermSum:
    """Any terms, from coefficients to coefficients."""
    all_inputs: list[Inputs] = []
    positions: dict[Hashable, int] = {}
    functions = []
    outers = []
    for term in terms:
        # Terms that read the same derivatives share their transforms.
        key = _inputs_key(term)
        if key not in positions:
            positions[key] = len(all_inputs)
            others = [other.function for other in terms if _inputs_key(other) == key]
            all_inputs.append(Inputs(term.function, term.words, space, others))
        function = _grid_function(label, term, space, all_inputs[positions[key]])
        own_outers = [outer_map(words, space) for words in _outers_of(term, space)]
        functions.append(factors.FunctionOfState(function, positions[key], len(own_outers)))
        outers += own_outers
    factor = factors.OfState(functions, all_inputs, additive)

    to_grid = None
    if not any(term.differentiates for term in terms):
        of_values = factors.OfValues(factor.functions, additive)
        to_grid = functools.partial(_on_grid, of_values, terms, space, noise)
    noise_map = _noise_on_grid(terms, space, noise)
    return TermSum(factor, noise_map, space, term_count=len(outers), outers=outers, to_grid=to_grid)
