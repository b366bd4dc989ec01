"""An equation written in YAML, as an `SPDE`."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any

import torch
from torch import Tensor

from ... import _validate, spectra
from ..._bases.box import Box
from ..._bases.intervals import Dirichlet, Neumann, Periodic
from ..._errors import InputError
from ..._formulas import functions, parser
from ..._formulas.tree import ZERO, Node, evaluate, names
from ..._noise.wiener import QWiener, ScalarWiener
from ..._operators import derivatives
from ..._operators.description import DEFAULT, Written, by_field, remember
from ..._operators.diffusion import AdditiveDiffusion, Diffusion, PointwiseDiffusion
from ..._operators.initial import Coefficients, GaussianField, GridValues, Profile
from ..._operators.linear import LaplacianFunction
from ..._operators.regularity import Regularity
from ..._operators.spde import SPDE
from . import groups
from .schema import Real, Section, one_of

_BASES = {"dirichlet": Dirichlet, "neumann": Neumann, "periodic": Periodic}
_SPECTRA: dict[str, tuple[Callable[..., Any], tuple[str, ...], tuple[str, ...]]] = {
    # Name: (class, required keys, optional keys).
    "white": (spectra.White, (), ("amplitude",)),
    "power_law": (spectra.PowerLaw, ("exponent",), ("amplitude",)),
    "matern": (spectra.Matern, ("length_scale",), ("smoothness", "amplitude")),
    "gaussian": (spectra.Gaussian, ("length_scale",), ("amplitude",)),
}


class _Bound(Section):
    gamma: Real
    beta: Real = 0
    alpha: Real | None = None
    rho_a: Real = 2
    rho_q: Real | None = None


class Equation(Section):
    boundary: Any = "dirichlet"
    length: Any = 1.0
    boundary_values: list[Any] | None = None
    fields: Any = "u"
    parameters: dict[str, Any] = {}  # noqa: RUF012
    linear: Any = "lap"
    drift: Any = None
    diffusion: Any = None
    noise: Any = None
    initial: Any = 0
    t_final: Any = 1.0
    calculus: Annotated[str, one_of("ito", "stratonovich")] = "ito"
    regularity: dict[str, Any] | None = None


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


class Builder:
    """`varied` parameters stay tensors, so that changing them compiles nothing anew."""

    def __init__(
        self, content: Mapping[str, Any], varied: Mapping[str, Tensor] | None = None
    ) -> None:
        self.spec = spec = Equation.read(content, "problem")
        self.fields, self.varied = [str(name) for name in _as_list(spec.fields)], dict(varied or {})
        taken = ["t", *functions.COORDINATES, *derivatives.WORDS]
        for name in [*self.fields, *spec.parameters]:
            parser.check_name("problem", name, taken)
            taken.append(name)
        self.constants: dict[str, float] = {}
        for name, value in spec.parameters.items():
            self.constants[name] = parser.number(
                f"problem.parameters.{name}", value, self.constants
            )
        for name in self.varied:
            self.constants.pop(_validate.choice("task.vary", name, spec.parameters))
        self.box = self._box("problem.boundary", spec.boundary, spec.boundary_values)
        self.axes = functions.COORDINATES[: self.box.dimensions]

    def _number(self, label: str, text: Any) -> Any:
        return evaluate(parser.parse(label, text, self.varied, self.constants), self.varied)

    def _numbers(self, label: str, value: Any) -> Any:
        if isinstance(value, list):
            return [self._numbers(label, item) for item in value]
        return parser.number(label, value, self.constants)

    def _box(self, label: str, boundary: Any, ends: list[Any] | None = None) -> Box:
        kinds = [_BASES[groups.find(label, kind, list(_BASES))] for kind in _as_list(boundary)]
        lengths = self._numbers("problem.length", _as_list(self.spec.length))
        count = max(len(kinds), len(lengths), len(_as_list(self.spec.boundary)))
        if {len(kinds), len(lengths)} - {1, count}:
            raise InputError(f"{label} and problem.length must list the same number of axes.")
        if ends is None:
            axes = zip(
                kinds * (count // len(kinds)), lengths * (count // len(lengths)), strict=True
            )
            return Box(*(kind(length) for kind, length in axes))
        if kinds != [Dirichlet] or count > 1 or len(ends) != 2:
            raise InputError("problem.boundary_values is [left, right], for Dirichlet in 1D only.")
        return Box(Dirichlet(lengths[0], *self._numbers("problem.boundary_values", ends)))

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
        variables = ["t", *self.axes, *self.varied]
        return parser.parse(label, text, variables, self.constants, self.fields, words)

    def formulas(self, trees: list[Node]) -> functions.Formulas:
        return functions.Formulas(trees, self.fields, len(self.axes), self.varied)

    def _profile(self, key: str, value: Any) -> Callable[..., Any]:
        variables = ["t", *self.axes, *self.varied]
        each = self._each(key, value)
        return self.formulas([parser.parse(*item, variables, self.constants) for item in each]).of_x

    def _eigenvalues(self, label: str, spec: Any) -> Any:
        spec = dict(spec) if isinstance(spec, dict) else {"spectrum": spec}
        if "eigenvalues" in spec and len(spec) == 1:
            if isinstance(spec["eigenvalues"], list):
                return self._numbers(f"{label}.eigenvalues", spec["eigenvalues"])
            numbers = ["j"] if len(self.axes) == 1 else ["j1", "j2", "j3"][: len(self.axes)]
            known = [*numbers, *self.varied]
            tree = parser.parse(f"{label}.eigenvalues", spec["eigenvalues"], known, self.constants)
            return functions.OfNames(tree, numbers, self.varied)
        if "spectrum" not in spec:
            raise InputError(f"{label} has keys {list(spec)}: give spectrum, or eigenvalues alone.")
        name = groups.find(f"{label}.spectrum", spec.pop("spectrum"), list(_SPECTRA))
        kind, required, optional = _SPECTRA[name]
        for key in spec:
            _validate.choice(f"{label}: key", key, (*required, *optional))
        if missing := [key for key in required if key not in spec]:
            raise InputError(f"{label}.{missing[0]} is missing: a {name} spectrum needs it.")
        return kind(**{key: self._number(f"{label}.{key}", value) for key, value in spec.items()})

    def _wiener(self, label: str, spec: Any) -> QWiener:
        if str(spec).lower() == "scalar":
            return ScalarWiener()
        basis = None
        if isinstance(spec, dict) and "basis" in spec:
            basis = self._box(f"{label}.basis", spec["basis"])
            spec = {key: value for key, value in spec.items() if key != "basis"}
        return QWiener(self._eigenvalues(label, spec), basis)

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
        else:
            noise = self._wiener("problem.noise", spec.noise)
        used = {name for tree in trees for name in names(tree)} - set(self.varied)
        if spec.diffusion is None:
            return AdditiveDiffusion(), noise
        if not used:
            sigmas = [torch.as_tensor(evaluate(t, self.varied), dtype=torch.float64) for t in trees]
            return AdditiveDiffusion(torch.stack(sigmas)), noise
        if used <= set(self.axes):
            return AdditiveDiffusion(self.formulas(trees).of_x), noise
        return PointwiseDiffusion(self.formulas(trees)), noise

    def _initial(self) -> Any:
        spec, label = self.spec.initial, "problem.initial"
        keys = set(spec) if isinstance(spec, dict) else set()
        if keys == {"coefficients"}:
            return Coefficients(self._numbers(f"{label}.coefficients", spec["coefficients"]))
        if keys == {"values"}:
            return GridValues(self._numbers(f"{label}.values", spec["values"]))
        if "random" in keys and keys <= {"random", "mean"}:
            mean = self._profile("initial.mean", spec.get("mean"))
            return GaussianField(self._eigenvalues(f"{label}.random", spec["random"]), mean)
        for key in keys - set(self.fields):
            _validate.choice(
                f"{label}: key", key, [*self.fields, "coefficients", "values", "random"]
            )
        return self._profile("initial", spec)

    def _linear(self, field: str, label: str, text: Any) -> LaplacianFunction:
        tree = parser.parse(label, text, ["lap", *self.varied], self.constants, [field], ["lap"])
        return LaplacianFunction(functions.symbol(label, tree, field, self.varied))

    def build(self) -> SPDE:
        spec = self.spec
        linear = zip(self.fields, self._each("linear", spec.linear), strict=True)
        drift = [self.tree(*item, differentiable=True) for item in self._each("drift", spec.drift)]
        bound = spec.regularity and _Bound.read(spec.regularity, "problem.regularity")
        problem = SPDE(
            self.box,
            [self._linear(field, *item) for field, item in linear],
            functions.drift_terms("problem.drift", drift, self.fields, len(self.axes), self.varied),
            *self._random_terms(),
            self._initial(),
            parser.number("problem.t_final", spec.t_final, self.constants),
            fields=len(self.fields),
            calculus=spec.calculus,  # type: ignore[arg-type]
            regularity=Regularity(**bound.model_dump()) if bound else None,
        )
        remember(problem, self._written(problem))
        return problem

    def _written(self, problem: SPDE) -> Written:
        spec = self.spec

        def text(key: str, default: str) -> str:
            each = [str(value) for _, value in self._each(key, getattr(spec, key), default)]
            return by_field(self.fields, [t + DEFAULT * (t == default) for t in each])

        rows = {"linear": text("linear", "0"), "drift": text("drift", "0")}
        if spec.linear == "lap":
            rows["linear"] = "lap, the Laplacian with coefficient 1" + DEFAULT
        additive = "additive: " * isinstance(problem.diffusion, AdditiveDiffusion)
        shown = text("diffusion", "1" if spec.diffusion is None else "0")
        rows["diffusion"] = additive + "\n" * ("\n" in shown) + shown
        if isinstance(problem.initial, Profile):
            rows["initial"] = text("initial", "0")
        values = {name: self.varied.get(name, self.constants.get(name)) for name in spec.parameters}
        return Written(self.fields, values, rows)
