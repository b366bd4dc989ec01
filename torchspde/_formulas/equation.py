"""An equation written in formulas, as an `SPDE`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import _validate, spectra
from .._bases.box import Box
from .._bases.intervals import Dirichlet, Neumann, Periodic
from .._errors import InputError
from .._noise.wiener import QWiener, ScalarWiener
from .._operators import derivatives
from .._operators.description import DEFAULT, Written, by_field, remember
from .._operators.diffusion import AdditiveDiffusion, Diffusion, PointwiseDiffusion
from .._operators.initial import Coefficients, GaussianField, GridValues, Initial, Profile
from .._operators.linear import LaplacianFunction
from .._operators.regularity import Regularity
from .._operators.spde import SPDE
from .._text import find
from . import functions, linearity, parser
from .keys import KEYS, Spec, checked
from .scope import Scope
from .tables import is_table, table_from
from .tree import ZERO, Node, evaluate, integrals_in, names, substituted

_BASES = {"dirichlet": Dirichlet, "neumann": Neumann, "periodic": Periodic}
_SPECTRA: dict[str, tuple[Callable[..., Any], tuple[str, ...], tuple[str, ...]]] = {
    # Name: (class, required keys, optional keys).
    "white": (spectra.White, (), ("amplitude",)),
    "power_law": (spectra.PowerLaw, ("exponent",), ("amplitude",)),
    "matern": (spectra.Matern, ("length_scale",), ("smoothness", "amplitude")),
    "gaussian": (spectra.Gaussian, ("length_scale",), ("amplitude",)),
}
_REGULARITY = {"gamma": None, "beta": 0.0, "alpha": None, "rho_a": 2.0, "rho_q": None}


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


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
        self.fields = [str(name) for name in _as_list(spec.fields)]
        parameters = checked(
            "problem.parameters", {} if spec.parameters is None else spec.parameters
        )
        self.scope = Scope(self.fields, parameters, varied or {})
        self.box = self._box("problem.boundary", spec.boundary, spec.boundary_values)
        self.axes = functions.COORDINATES[: self.box.dimensions]
        self.scope.place_tables(self.box)
        self._parameters = {n: (self.scope.values | self.scope.tables)[n] for n in parameters}

    def _box(self, label: str, boundary: Any, ends: Any = None) -> Box:
        kinds = [_BASES[find(label, kind, _BASES)] for kind in _as_list(boundary)]
        lengths = self.scope.fixed("problem.length", _as_list(self.spec.length))
        count = max(len(kinds), len(lengths), len(_as_list(self.spec.boundary)))
        if {len(kinds), len(lengths)} - {1, count}:
            raise InputError(f"{label} and problem.length must list the same number of axes.")
        if ends is None:
            axes = zip(
                kinds * (count // len(kinds)), lengths * (count // len(lengths)), strict=True
            )
            return Box(*(kind(length) for kind, length in axes))
        if kinds != [Dirichlet] or count > 1 or len(_as_list(ends)) != 2:
            raise InputError("problem.boundary_values is [left, right], for Dirichlet in 1D only.")
        return Box(Dirichlet(lengths[0], *self.scope.fixed("problem.boundary_values", ends)))

    def _each(self, key: str, value: Any, missing: Any = 0) -> list[tuple[str, Any]]:
        """A setting for each field, from one for all or a mapping by field."""
        label = f"problem.{key}"
        if not isinstance(value, dict):
            return [(label, missing if value is None else value)] * len(self.fields)
        for name in value:
            _validate.choice(f"{label}: field", name, self.fields)
        return [(f"{label}.{name}", value.get(name, missing)) for name in self.fields]

    def tree(self, label: str, text: Any, differentiable: bool = False) -> Node:
        words = (*derivatives.AXES[: len(self.axes)], "lap", "invlap") if differentiable else ()
        return self.scope.parse(label, text, ["t", *self.axes], self.fields, words)

    def formulas(self, trees: list[Node]) -> functions.Formulas:
        return functions.Formulas(trees, self.fields, self.box, self.scope.tensors(*trees))

    def _profile(self, key: str, value: Any) -> Callable[..., Any]:
        if is_table(value, self.fields):
            return table_from(f"problem.{key}", value, self.box, self.fields)
        if callable(value):
            return value
        trees = [
            self.scope.add_table(label, f"{field}(0)", text, self.box, field)
            if is_table(text)
            else self.scope.parse(label, text, ["t", *self.axes])
            for field, (label, text) in zip(self.fields, self._each(key, value), strict=True)
        ]
        return self.formulas(trees).of_x

    def _eigenvalues(self, label: str, spec: Any) -> Any:
        spec = dict(spec) if isinstance(spec, dict) else {"spectrum": spec}
        if "eigenvalues" in spec and len(spec) == 1:
            if isinstance(spec["eigenvalues"], list):
                return self.scope.fixed(f"{label}.eigenvalues", spec["eigenvalues"])
            numbers = ["j"] if len(self.axes) == 1 else ["j1", "j2", "j3"][: len(self.axes)]
            tree = self.scope.parse(f"{label}.eigenvalues", spec["eigenvalues"], numbers)
            return functions.OfNames(tree, numbers, self.scope.tensors(tree))
        if "spectrum" not in spec:
            raise InputError(f"{label} has keys {list(spec)}: give spectrum, or eigenvalues alone.")
        name = find(f"{label}.spectrum", spec.pop("spectrum"), _SPECTRA)
        kind, required, optional = _SPECTRA[name]
        for key in spec:
            _validate.choice(f"{label}: key", key, (*required, *optional))
        if missing := [key for key in required if key not in spec]:
            raise InputError(f"{label}.{missing[0]} is missing: a {name} spectrum needs it.")
        trees = {key: self.scope.parse(f"{label}.{key}", text) for key, text in spec.items()}
        tensors = self.scope.tensors(*trees.values())
        spectrum = kind(**{key: evaluate(tree, tensors) for key, tree in trees.items()})
        if any(tree[0] != "name" and self.scope.learns(tree) for tree in trees.values()):
            return functions.LearnedSpectrum(kind, trees, tensors)
        return spectrum

    def _wiener(self, label: str, spec: Any) -> QWiener:
        if str(spec).lower() == "scalar":
            return ScalarWiener()
        basis = None
        if isinstance(spec, dict) and "basis" in spec:
            basis = self._box(f"{label}.basis", spec["basis"])
            spec = {key: value for key, value in spec.items() if key != "basis"}
        return QWiener(self._eigenvalues(label, spec), basis)

    def _require_pairs(self, trees: list[Node]) -> None:
        """Where both keys go by field, one that only half lists a field would silence it."""
        noise, diffusion = self.spec.noise, self.spec.diffusion
        for field, tree in zip(self.fields, trees, strict=True):
            if field in noise and field not in diffusion:
                raise InputError(
                    f"problem.diffusion.{field} is missing, though {field} has a noise: give its "
                    "factor, or 0."
                )
            if field not in noise and tree != ZERO:
                raise InputError(
                    f"problem.noise.{field} is missing, though {field} has a diffusion: give a "
                    "noise, or make that diffusion 0."
                )

    def _random_terms(self) -> tuple[Diffusion | None, Any]:
        spec = self.spec
        trees = [self.tree(*item) for item in self._each("diffusion", spec.diffusion)]
        if spec.noise is None:
            if any(tree != ZERO for tree in trees):
                raise InputError("problem.noise is missing: give one, such as `noise: white`.")
            return None, None
        noise: Any
        if isinstance(spec.noise, dict) and spec.noise.keys() & set(self.fields):
            silent = {"spectrum": "white", "amplitude": 0}
            noise = [self._wiener(*item) for item in self._each("noise", spec.noise, silent)]
            if isinstance(spec.diffusion, dict):
                self._require_pairs(trees)
        else:
            noise = self._wiener("problem.noise", spec.noise)
        if spec.diffusion is None:
            return AdditiveDiffusion(), noise
        return self._diffusion(trees), noise

    def _diffusion(self, trees: list[Node]) -> Diffusion:
        tensors, formulas = self.scope.tensors(*trees), self.formulas(trees)
        used = {name for tree in trees for name in names(tree)} - set(self.scope.values)
        if any(names(node) & set(self.fields) for node in integrals_in(*trees)):
            raise InputError(
                "problem.diffusion has an integral of a field, but the schemes take this formula "
                "to act point by point. Write such a noise as a ts.GeneralDiffusion."
            )
        if used & set(self.fields):
            return PointwiseDiffusion(formulas)
        learns = self.scope.learns(*trees)
        if not used and learns and len(trees) == 1 and trees[0][0] == "name":
            return AdditiveDiffusion(tensors[trees[0][1]])
        if used or learns or integrals_in(*trees):
            return AdditiveDiffusion(formulas.of_t_x if "t" in used else formulas.of_x)
        sigmas = [torch.as_tensor(evaluate(t, tensors), dtype=torch.float64) for t in trees]
        columns = torch.broadcast_tensors(*map(torch.atleast_1d, sigmas))
        return AdditiveDiffusion(torch.cat(columns, -1))

    def _initial(self) -> Any:
        spec, label = self.spec.initial, "problem.initial"
        if isinstance(spec, Initial | Tensor | np.ndarray):
            return spec
        keys = set(spec) if isinstance(spec, dict) and not is_table(spec, self.fields) else set()
        if keys == {"coefficients"}:
            return Coefficients(self.scope.fixed(f"{label}.coefficients", spec["coefficients"]))
        if keys - {"ends"} == {"values"}:
            options = {key: spec[key] for key in keys - {"values"}}
            return GridValues(self.scope.fixed(f"{label}.values", spec["values"]), **options)
        if "random" in keys and keys <= {"random", "mean"}:
            mean = self._profile("initial.mean", spec.get("mean"))
            return GaussianField(self._eigenvalues(f"{label}.random", spec["random"]), mean)
        if others := keys - set(self.fields):
            forms = ["coefficients", "values", "ends", "random", "mean", "file", "x"]
            checked(label, spec, [*self.fields, *forms])
            raise InputError(
                f"{label} has {', '.join(sorted(others))} in the wrong company. Give a formula for "
                "each field, or coefficients, or values with ends, or random with mean."
            )
        return self._profile("initial", spec)

    def _linear(self, field: str, label: str, text: Any) -> LaplacianFunction:
        # On a line, u_xx is the Laplacian.
        powers = {f"{field}_{'xx' * n}": ("name", "lap " * n + field) for n in (1, 2, 3)}
        free = powers.keys() - {*self._parameters, *self.fields} if len(self.axes) == 1 else ()
        short = {name: powers[name] for name in free if name in str(text)}
        tree = substituted(self.scope.parse(label, text, ["lap", *short], [field], ["lap"]), short)
        return LaplacianFunction(linearity.symbol(label, tree, field, self.scope.tensors(tree)))

    def build(self) -> SPDE:
        spec = self.spec
        linear = zip(self.fields, self._each("linear", spec.linear), strict=True)
        drift = [self.tree(*item, differentiable=True) for item in self._each("drift", spec.drift)]
        tensors = self.scope.tensors(*drift)
        problem = SPDE(
            self.box,
            [self._linear(field, *item) for field, item in linear],
            functions.drift_terms("problem.drift", drift, self.fields, self.box, tensors),
            *self._random_terms(),
            self._initial(),
            self.scope.fixed("problem.t_final", spec.t_final),
            fields=len(self.fields),
            calculus=find("problem.calculus", spec.calculus, ("ito", "stratonovich")),  # type: ignore[arg-type]
            regularity=_regularity(spec.regularity) if spec.regularity else None,
        )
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

    def _texts(self, key: str, default: str) -> list[str]:
        """Each field's formula as it was typed."""
        given = getattr(self.spec, key)
        if isinstance(given, dict):
            return [" ".join(str(given.get(f, "0 (not listed)")).split()) for f in self.fields]
        text = default if given is None else " ".join(str(given).split())
        return [text + DEFAULT * (text == default)] * len(self.fields)

    def _rows(self, problem: SPDE) -> dict[str, str]:
        linear = [text.removesuffix(DEFAULT) for text in self._texts("linear", "0")]
        for index, (field, part) in enumerate(zip(self.fields, problem.linear, strict=True)):
            if part.function.tree != ZERO and field not in names(part.function.tree):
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
