"""The memory in time of an equation's noises: `correlation_time` or `hurst`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._core.errors import InputError
from .._core.module import Placement, shallow_copy
from .._core.per_path import PathAxis
from .._noise.fractional import Fractional
from .._noise.memory import Memory
from .description import field_names
from .spde import SPDE

# Below this Hurst index, products of several noises have no limit.
LEAST_HURST_IN_PRODUCTS = 0.25


class NoiseMemory(NamedTuple):
    """The law in time of each independent noise, and of the noise that drives each field."""

    of_noises: Memory
    of_fields: Memory


def is_same(first: Tensor, second: Tensor) -> bool:
    """Whether two parameters are equal, and stay so when a gradient moves one."""
    if first is second or first.is_meta:
        return True
    if first.requires_grad or second.requires_grad:
        return False
    return torch.equal(*torch.broadcast_tensors(first, second))


def _sources_by_field(problem: SPDE) -> list[list[int]]:
    """For each field, the fields whose noise drives it and is not silent."""
    fields = range(problem.fields)
    terms = problem.diffusion._terms()
    if problem.diffusion.takes_coefficients:
        sources = [set(fields) for _ in fields]
    else:
        sources = [
            {term.source_of(field) for term in terms if field in term.driven_fields(problem.fields)}
            for field in fields
        ]
    channels = problem.noise_channels()
    return [sorted(own for own in each if not channels[own]._is_silent) for each in sources]


def _parameters(problem: SPDE, law: type[Memory], place: Placement, paths: int) -> list[Tensor]:
    """That of each field's own noise, shaped (1,) or (paths, 1). Equal ones are one object."""
    by_source: dict[int, Tensor] = {}
    distinct: list[Tensor] = []
    parameters = []
    for process in problem.noise_channels()[: problem.fields]:
        source = getattr(process, law.key, None)
        if id(source) not in by_source:
            label = f"noise.{law.key}"
            given = law.white if source is None else source() if callable(source) else source
            value = torch.atleast_1d(PathAxis(paths).by_field(label, place(given), 1))
            law.check(label, value)
            known = next((other for other in distinct if is_same(value, other)), None)
            by_source[id(source)] = value if known is None else known
            distinct.append(by_source[id(source)])
        parameters.append(by_source[id(source)])
    return parameters


def _of_each_field(problem: SPDE, key: str, parameters: list[Tensor]) -> list[Tensor]:
    """The parameter of the noise that drives each field. One with no noise takes another's."""
    sources = _sources_by_field(problem)
    for name, own in zip(field_names(problem), sources, strict=True):
        if any(parameters[source] is not parameters[own[0]] for source in own):
            raise InputError(
                f"The field {name} is driven by noises that differ in their {key}. Give them the "
                "same one, or let one of them drive a field of its own that feeds this one."
            )
    usual = next((own[0] for own in sources if own), 0)
    return [parameters[own[0] if own else usual] for own in sources]


def _fields_in_products(problem: SPDE) -> set[int]:
    """The fields that the diffusion may read, and those whose own diffusion may read one."""
    every_field = set(range(problem.fields))
    if problem.diffusion.additive:
        return set()
    found: set[int] = set()
    for term in problem.diffusion._terms():
        known = term.facts.coupled_fields if term.facts and term.location is None else None
        found |= every_field if known is None else known
    return found or every_field


def _require_products(problem: SPDE, law: type[Memory], of_fields: list[Tensor]) -> None:
    """Refuse a noise that multiplies the solution in no clear sense."""
    channels = problem.noise_channels()
    sources = {source for own in _sources_by_field(problem) for source in own}
    if problem.calculus == "ito" and any(channels[own]._memory is None for own in sources):
        raise InputError(
            f"A noise with a {law.key} multiplies the solution in Stratonovich's sense, and this "
            "equation has white noise in Itô's sense too. Set calculus: stratonovich, and take "
            "the white noise's correction ½bb′ off the drift if you mean Itô's."
        )
    in_products = [of_fields[field] for field in _fields_in_products(problem)]
    least = min(each.min().item() for each in in_products if not each.is_meta)
    if law is Fractional and least <= LEAST_HURST_IN_PRODUCTS:
        raise InputError(
            f"noise.hurst={least:g} is too rough for a diffusion that reads the solution: such "
            "products have no limit in general. Give a hurst above 0.25, or additive noise."
        )


def least_order(problem: SPDE) -> float:
    """The strong order in time that increments alone allow, for noise that commutes."""
    if problem.diffusion.is_zero:
        return math.inf
    given = [getattr(noise, Fractional.key, Fractional.white) for noise in problem.noise_channels()]
    hurst = min(torch.as_tensor(each() if callable(each) else each).min().item() for each in given)
    return min(1.0, hurst + 0.5 if problem.diffusion.additive else 2 * hurst)


def memory_of(problem: SPDE, place: Placement, paths: int = 1) -> NoiseMemory | None:
    """The problem's, in full precision, if it has any. `paths` counts its per-path values."""
    law = problem._memory
    if law is None:
        return None
    parameters = _parameters(problem, law, place.setup, paths)
    if hasattr(problem, "correlation") and any(each is not parameters[0] for each in parameters):
        raise InputError(f"Noises that have a correlation must all have the same {law.key}.")
    of_fields = _of_each_field(problem, law.key, parameters)
    if not problem.diffusion.additive:
        _require_products(problem, law, of_fields)
    of_channels = parameters * problem._noise_copies
    # The two parts of a complex field share a real noise.
    of_noises = of_channels[:: len(of_channels) // problem.noise_fields]

    def joined(parts: list[Tensor]) -> Memory:
        if all(part is parts[0] for part in parts):
            return law(parts[0].expand(*parts[0].shape[:-1], len(parts)))
        return law(torch.cat(torch.broadcast_tensors(*parts), -1))

    return NoiseMemory(joined(of_noises), joined(of_fields))


def with_white_noise(problem: SPDE) -> SPDE:
    """The same equation without any memory in its noise."""
    law = problem._memory
    if law is None:
        return problem
    noises = [shallow_copy(noise) for noise in problem.listed_parts("noise")]
    for noise in noises:
        if noise._memory is not None:
            delattr(noise, law.key)
    white = shallow_copy(problem)
    white.noise = nn.ModuleList(noises)
    return white
