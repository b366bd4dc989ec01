"""An equation written in formulas, as an `SPDE`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor, nn

from .._bases.box import Box, resolved
from .._core.errors import InputError, warn
from .._core.text import find
from .._operators import derivatives
from .._operators.description import DEFAULT, Written, by_field, remember
from .._operators.diffusion import AdditiveDiffusion
from .._operators.drift import PointwiseDrift
from .._operators.grid_values import GridValues
from .._operators.initial import Coefficients, GaussianField, Initial, Profile
from .._operators.regularity import Regularity
from .._operators.replaced import note_folded
from .._operators.spde import SPDE
from . import functions, noise, parser
from .keys import KEYS, Spec, as_list, checked, each_field
from .linear import LinearTerms
from .linearity import reads
from .scope import Scope
from .tables import is_table, table_from
from .tree import ZERO, Node, names
from .walls import Walls

_REGULARITY = {"gamma": None, "beta": 0.0, "alpha": None, "rho_a": 2.0, "rho_q": None}


def _regularity(content: Any) -> Regularity:
    given = checked("problem.regularity", content, _REGULARITY)
    if given.get("gamma") is None:
        raise InputError("problem.regularity.gamma is missing: give it a value.")
    numbers: dict[str, Any] = {
        key: parser.number(f"problem.regularity.{key}", text)
        for key, text in given.items()
        if text is not None
    }
    return Regularity(**_REGULARITY | numbers)


class Builder:
    """`content` has the keys of a `Spec`, and `varied` has new values for some parameters."""

    def __init__(
        self, content: Mapping[str, Any], varied: Mapping[str, Tensor] | None = None
    ) -> None:
        self.spec = spec = Spec(**checked("problem", content, KEYS))
        self.fields = [str(name) for name in as_list(spec.fields)]
        parameters = checked(
            "problem.parameters", {} if spec.parameters is None else spec.parameters
        )
        if not (spec.complex is None or isinstance(spec.complex, bool)):
            raise InputError(f"problem.complex={spec.complex!r} is not valid: give true or false.")
        self.scope = scope = Scope(self.fields, parameters, varied or {}, None, bool(spec.complex))
        self.walls = Walls(spec, scope)
        self.axes = functions.COORDINATES[: self.walls.frame.coordinates]
        scope.place_tables(self.walls.frame)
        self._parameters = {name: (scope.values | scope.tables)[name] for name in parameters}
        shared = not isinstance(spec.linear, dict)
        self.linear = LinearTerms(self._each("linear"), shared, scope, self.walls.frame)
        self.basis = self.walls.basis(self.linear.operators)
        self.box: Box = resolved(as_list(self.basis), fixed=True)

    def _each(self, key: str) -> list[tuple[str, Any]]:
        return each_field(key, getattr(self.spec, key), self.fields)

    def formulas(self, trees: list[Node]) -> functions.Formulas:
        tensors = self.scope.tensors(*trees)
        return functions.Formulas(trees, self.fields, self.box, tensors, self.scope.is_complex)

    def _drift(self) -> list[PointwiseDrift]:
        words = [*derivatives.AXES[: len(self.axes)], "lap", "invlap", derivatives.COUNTERTERM]
        trees = []
        for field, (label, text) in enumerate(self._each("drift")):
            tree = self.scope.parse(label, text, ["t", *self.axes], self.fields, words)
            trees.append(self._as_flux(label, tree) if self.walls.has_flux(field) else tree)
        tensors = self.scope.tensors(*trees)
        where = self.fields, self.box, tensors, self.scope.is_complex
        return functions.drift_terms("problem.drift", trees, *where)

    def _as_flux(self, label: str, tree: Node) -> Node:
        uniform = functions.uniform_names(self.scope.tensors(tree))
        tree = functions.with_outer_derivatives(tree, uniform)
        for outer, term in functions.by_outer(label, tree, uniform):
            if outer is None and any(
                {*name.split()[:-1]} & {"lap", *derivatives.AXES} for name in names(term)
            ):
                warn(
                    f"{label} has a derivative that is not around a whole term, so the wall's flux "
                    "leaves it out. Write a flux as in -dx(u^2/2), or give the wall a slope."
                )
        return tree

    def _profile(self, key: str, value: Any) -> Callable[..., Any]:
        if is_table(value, self.fields):
            return table_from(f"problem.{key}", value, self.box, self.fields)
        if callable(value):
            return value
        each = zip(self.fields, each_field(key, value, self.fields), strict=True)
        trees = [
            self.scope.add_table(label, f"{field}(0)", text, self.box, field)
            if is_table(text)
            else self.scope.parse(label, text, ["t", *self.axes])
            for field, (label, text) in each
        ]
        return self.formulas(trees).of_x

    def _initial(self) -> Any:
        spec, label, numbers = self.spec.initial, "problem.initial", self.scope.fixed
        if isinstance(spec, Initial | Tensor | np.ndarray):
            return spec
        keys = set(spec) if isinstance(spec, dict) and not is_table(spec, self.fields) else set()
        if keys == {"coefficients"}:
            return Coefficients(numbers(f"{label}.coefficients", spec["coefficients"], real=False))
        if keys - {"ends"} == {"values"}:
            options = {key: spec[key] for key in keys - {"values"}}
            return GridValues(numbers(f"{label}.values", spec["values"], real=False), **options)
        if "random" in keys and keys <= {"random", "mean"}:
            mean = self._profile("initial.mean", spec.get("mean"))
            where = self.scope, self.box.dimensions
            return GaussianField(noise.eigenvalues(f"{label}.random", spec["random"], *where), mean)
        if others := keys - set(self.fields):
            forms = ["coefficients", "values", "ends", "random", "mean", "file", "x"]
            checked(label, spec, [*self.fields, *forms])
            raise InputError(
                f"{label} has {', '.join(sorted(others))} in the wrong company. Give a formula for "
                "each field, or coefficients, or values with ends, or random with mean."
            )
        return self._profile("initial", spec)

    def _correlation(self) -> Any:
        given = self.spec.correlation
        is_ready = given is None or isinstance(given, Tensor)
        return given if is_ready else self.scope.fixed("problem.correlation", given)

    def build(self) -> SPDE:
        spec, is_complex = self.spec, self.scope.is_complex
        linear, drift = self.linear.part(is_complex), self._drift()
        random = noise.RandomTerms(spec, self.scope, self.walls, self.box)
        problem = SPDE(
            self.basis,
            linear,
            drift,
            random.diffusion,
            random.noise,
            self._initial(),
            self.scope.fixed("problem.t_final", spec.t_final),
            fields=len(self.fields) * (1 + is_complex),
            calculus=find("problem.calculus", spec.calculus, ("ito", "stratonovich")),  # type: ignore[arg-type]
            regularity=_regularity(spec.regularity) if spec.regularity else None,
        )
        if is_complex:
            problem.complex_noise = random.is_complex
        problem.correlate(self._correlation())
        remember(problem, Written(self.fields, self._parameters, self._rows(problem)))
        self._register(problem)
        return problem

    def _register(self, problem: SPDE) -> None:
        """Let `problem.parameters()` list what can be learned."""
        given = self.scope.values | {n: table.values for n, table in self.scope.tables.items()}
        if learned := {n: v for n, v in given.items() if isinstance(v, nn.Parameter)}:
            problem.learned = holder = nn.Module()
            # Not by `register_parameter`, which refuses a name such as "type" or "half".
            holder._parameters.update(learned)
            note_folded(problem, self.scope.folded)

    def _texts(self, key: str, default: str) -> list[str]:
        """Each field's formula as it was typed."""
        given = getattr(self.spec, key)
        if isinstance(given, dict):
            return [" ".join(str(given.get(f, "0 (not listed)")).split()) for f in self.fields]
        text = default if given is None else " ".join(str(given).split())
        return [text + DEFAULT * (text == default)] * len(self.fields)

    def _rows(self, problem: SPDE) -> dict[str, str]:
        linear = [text.removesuffix(DEFAULT) for text in self._texts("linear", "0")]
        for index, (field, tree) in enumerate(zip(self.fields, self.linear.typed, strict=True)):
            if tree != ZERO and not reads(tree, self.fields):
                linear[index] += f", applied to {field}"
        if self.spec.linear == "lap":
            linear = ["lap, the Laplacian with coefficient 1" + DEFAULT] * len(linear)
        texts = {"linear": linear, "drift": self._texts("drift", "0")}
        texts["diffusion"] = self._texts("diffusion", "1")
        start = self.spec.initial
        parts = start.values() if isinstance(start, dict) else [start]
        typed = all(isinstance(part, str | float | int) for part in parts)
        if isinstance(problem.initial, Profile) and typed and not is_table(start, self.fields):
            texts["initial"] = self._texts("initial", "0")
        rows = {key: by_field(self.fields, each) for key, each in texts.items()}
        if isinstance(problem.diffusion, AdditiveDiffusion):
            gap = "\n" if "\n" in rows["diffusion"] else " "
            rows["diffusion"] = f"additive:{gap}{rows['diffusion']}"
        return rows
