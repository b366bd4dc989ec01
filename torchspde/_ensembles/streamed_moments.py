"""Spectra, structure factors and correlations, summed over a simulation's groups of paths.

For each kind and each of its quantities, the sums have "moment KIND N", which are `moments.Sums` of
each path's products. Where the mean is subtracted, those are products of the features less a
shift. "moment KIND N centre" then has that shift, and the sum of the features less it.
"""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import numpy as np
import torch

from .._checks.hidden_rows import with_first_values
from .._core import validate
from .._core.errors import InputError
from .._core.stored import stored_as
from .._core.types import JsonDict
from .._display import frames
from .._formulas.scope import scope_of
from .._results.correlations import ProductsAtDistances, ProductsAtTimes
from .._results.quantities import FieldChoice, Quantity
from .._results.saved_paths import SavedPaths
from .._results.second_moments import SecondMoment
from .._results.shells import ShellMeans, ShellSums, weight_function
from .._runs.settings import Settings
from .._solver.solve import as_solution
from .._storage.files import Arrays, require_known_format
from . import moments

KINDS: dict[str, type[SecondMoment]] = {
    "spectrum": ShellSums,
    "structure_factor": ShellMeans,
    "spatial_correlation": ProductsAtDistances,
    "time_correlation": ProductsAtTimes,
}
SUMS_PREFIX = "moment "
CORRELATIONS_FORMAT = 1
# True, what `field=` takes, or the keywords of the method of a `Solution` that has the same name.
MomentRequest = bool | FieldChoice | Mapping[str, object]


@stored_as("MeanCurve")
@dataclass(frozen=True)
class MeanCurve:
    """A spectrum or a correlation of a simulation. It acts as the pair `axis, mean`.

    Attributes:
        axis: the wavenumbers, the distances or the saved times.
        mean: the value over all paths.
        margin: half the width of the mean's 95% interval.
        names: the fields or formulas that it is taken of, with any weight.
    """

    axis: Annotated[np.ndarray, "axis"]
    mean: Annotated[np.ndarray, "[times] [fields] axis"]
    margin: Annotated[np.ndarray, "[times] [fields] axis"]
    names: tuple[str, ...]

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.axis, self.mean))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: int) -> np.ndarray:
        return (self.axis, self.mean)[index]

    def at(self, times: np.ndarray, t: object) -> "MeanCurve":
        """The curves at the time or times `t`, out of those for all `times`."""
        when = frames.time_indices(times, t)
        rows = when if frames.is_several(t) else when[0]
        return replace(self, mean=self.mean[rows], margin=self.margin[rows])


def _options(kind: str, request: MomentRequest) -> JsonDict:
    """The keywords that a request stands for."""
    if request is True:
        return {}
    if not isinstance(request, Mapping):
        return {"field": request}
    keywords = list(inspect.signature(KINDS[kind]).parameters)[2:]
    return {validate.choice(f"{kind}: key", key, keywords): request[key] for key in request}


def _sums_of_products(
    moment: SecondMoment, quantity: Quantity, solution: SavedPaths, label: str, earlier: Arrays
) -> Arrays:
    """The sums of one quantity over these paths, which can be added to the `earlier` ones."""
    sums: Arrays = {}
    shift = None
    if moment.subtracts_mean:
        if f"{label} centre" in earlier:
            shift = torch.as_tensor(earlier[f"{label} centre"][:1], device=solution.times.device)
        else:
            shift = moment.mean_features(quantity, solution)
        centre = torch.cat([shift, torch.zeros_like(shift)])
    for features in moment.in_batches(quantity, solution):
        if shift is not None:
            features = features - shift
            centre[1] += features.sum(0)
        products = moment.products(features)
        parts = torch.view_as_real(products) if products.is_complex() else products[..., None]
        samples = parts.double().numpy(force=True)
        more = moments.sums_of(samples, earlier.get(label, sums.get(label)))
        sums[label] = moments.added(sums.get(label), more)
    if shift is not None:
        sums[f"{label} centre"] = centre.numpy(force=True)
    return sums


def _mean_and_margin(
    moment: SecondMoment, sums: Arrays, label: str, count: int
) -> Annotated[np.ndarray, "2 times axis"]:
    summary = moments.summarise(sums[label], count)
    is_complex = summary.mean.shape[-1] == 2
    mean = summary.mean @ [1, 1j] if is_complex else summary.mean[..., 0]
    margin = np.linalg.norm(summary.mean_margin, axis=-1)
    if not moment.subtracts_mean:
        return np.stack([mean, margin])
    shift, total = torch.from_numpy(sums[f"{label} centre"]).split(1)
    if count == 1:
        own = moment.products(moment.less_own_mean(shift + total))[0].numpy(force=True)
        return np.stack([own, np.full_like(margin, np.nan)])
    offset = total / count
    bessel = count / (count - 1)
    return bessel * np.stack([mean - moment.products(offset)[0].numpy(force=True), margin])


def _through_all_stages(by_stage: Sequence[np.ndarray], is_two_time: bool) -> np.ndarray:
    """Each stage starts with the end of the one before. Two times in different ones give NaN."""
    if not is_two_time:
        return np.concatenate([by_stage[0], *(part[:, 1:] for part in by_stage[1:])], axis=1)
    times = 1 + sum(part.shape[1] - 1 for part in by_stage)
    whole = np.full((2, times, times), np.nan, by_stage[0].dtype)
    first = 0
    for part in by_stage:
        own = slice(first, first + part.shape[1])
        whole[:, own, own] = part
        first = own.stop - 1
    return whole


class StreamedMoments:
    """The second moments that a simulation of `run` was asked for, by their names in `KINDS`."""

    def __init__(self, requests: Mapping[str, MomentRequest], run: Settings) -> None:
        self._options = {
            kind: _options(kind, request)
            for kind, request in requests.items()
            if request is not None and request is not False
        }
        self._quantities = self._rehearsed(run) if self._options else {}

    @torch.no_grad()
    def _rehearsed(self, run: Settings) -> dict[str, list[Quantity]]:
        """What each is taken of. They are tried on one path, so that a wrong one fails early."""
        if run.problem.domain.varies_by_path:
            raise InputError(
                f"{', '.join(self._options)} cannot be streamed, since each path has modes of its "
                "own. Use ts.solve, and the method of that name on its solution."
            )
        run = with_first_values(run) if run.step_has_rows else run
        zeros = run.place(0.0).expand(1, run.saves, run.state_size)
        still = as_solution(run, zeros, 0.0, False)._picked(times=[0])
        quantities = {}
        for kind, moment in self._moments(still).items():
            moment.mean(still)
            quantities[kind] = moment.quantities
        return quantities

    def _moments(self, solution: SavedPaths) -> dict[str, SecondMoment]:
        return {
            kind: KINDS[kind](solution, slice(None), **options)
            for kind, options in self._options.items()
        }

    def settings(self) -> JsonDict:
        """What a folder's identity says of them."""
        return {
            kind: {
                "field": [each.name for each in quantities],
                "subtract_mean": self._options[kind].get("subtract_mean", True),
            }
            for kind, quantities in self._quantities.items()
        }

    def functions(self, run: Settings) -> dict[str, object]:
        """Their formulas and weights, with the parameters that those have in `run`."""
        scope = scope_of(run.problem)
        found: dict[str, object] = {}
        for kind, quantities in self._quantities.items():
            for text in [each.name for each in quantities if not each.slots]:
                found[f"field {text}"] = scope.of_solution("field", text, run.problem.domain)
            if self._options[kind].get("weight") is not None:
                found["weight"] = weight_function(self._options[kind]["weight"], scope)
        return found

    def sums(self, solution: SavedPaths, earlier: Arrays) -> Arrays:
        """The sums over the paths of a group, which can be added to the `earlier` ones."""
        sums: Arrays = {}
        for kind, moment in self._moments(solution).items():
            for number, quantity in enumerate(moment.quantities):
                label = f"{SUMS_PREFIX}{kind} {number}"
                sums |= _sums_of_products(moment, quantity, solution, label, earlier)
        return sums

    def curves(
        self, kept: SavedPaths, by_stage: Sequence[Arrays], count: int
    ) -> dict[str, MeanCurve]:
        """The results for `count` paths, of which some were `kept`, from each stage's sums."""
        curves = {}
        for kind, moment in self._moments(kept).items():
            each = []
            for number in range(len(moment.quantities)):
                label = f"{SUMS_PREFIX}{kind} {number}"
                parts = [_mean_and_margin(moment, sums, label, count) for sums in by_stage]
                each.append(_through_all_stages(parts, isinstance(moment, ProductsAtTimes)))
            mean, margin = np.stack(each, 2) if moment.has_field_axis else each[0]
            weight = self._options[kind].get("weight")
            remark = (
                "" if weight is None else f", weighted by {getattr(weight, '__name__', weight)}"
            )
            names = tuple(quantity.name + remark for quantity in moment.quantities)
            curves[kind] = MeanCurve(moment.axis.numpy(force=True), mean, margin.real, names)
        return curves


_STORED_PARTS = ("axis", "mean", "margin")


def stored_curves(curves: Mapping[str, MeanCurve]) -> tuple[JsonDict, Arrays]:
    """What statistics.npz gains in its header and among its arrays."""
    names = {kind: list(curve.names) for kind, curve in curves.items()}
    arrays = {
        f"{kind}_{part}": getattr(curve, part)
        for kind, curve in curves.items()
        for part in _STORED_PARTS
    }
    return {"correlations": {"format": CORRELATIONS_FORMAT, "fields": names}}, arrays


def restored_curves(header: JsonDict, arrays: Arrays, source: Path) -> dict[str, MeanCurve] | None:
    """The inverse of `stored_curves`, or None for a file that has none."""
    if "correlations" not in header:
        return None
    require_known_format(source, header["correlations"]["format"], CORRELATIONS_FORMAT)
    return {
        kind: MeanCurve(names=tuple(names), **{p: arrays[f"{kind}_{p}"] for p in _STORED_PARTS})
        for kind, names in header["correlations"]["fields"].items()
    }
