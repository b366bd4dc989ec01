"""An equation written in formulas, as an `SPDE`."""

import itertools
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from .._bases.box import domain_of
from .._bases.conditions import Slope
from .._bases.domain import Domain
from .._core import torch_internals
from .._core.errors import InputError, warn
from .._core.text import find
from .._core.wording import DEFAULT
from .._operators.closed_walls import with_closed_walls
from .._operators.description import WallResidual, Written, by_field, remember
from .._operators.diffusion import AdditiveDiffusion
from .._operators.initial import Profile
from .._operators.named_functions import TimeSeries
from .._operators.path_values import row_count
from .._operators.regularity import Regularity
from .._operators.replaced import note_derived
from .._operators.spde import SPDE
from . import grammar, parser
from .boundary import DEFAULT_BOUNDARY
from .bounds import ranges_from
from .definitions import definitions_from
from .flux_walls import FieldAxis, FluxWalls
from .idle_walls import IdleWalls, has_derivative, has_own_modes
from .initial import initial_value
from .jump_clocks import JumpClocks
from .keys import KEYS, Spec, as_list, checked, each_field
from .linear import LinearTerms
from .living_walls import TermsWithWalls
from .named_data import place_names, register_functions
from .noise import RandomTerms
from .scope import Scope
from .tables import is_table
from .tree import ZERO, Node
from .wall_residuals import wall_residuals
from .walls import Walls

_REGULARITY = {"gamma": None, "beta": 0.0, "alpha": None, "rho_a": 2.0, "rho_q": None}


def _regularity(content: object) -> Regularity:
    given = checked("problem.regularity", content, _REGULARITY)
    if given.get("gamma") is None:
        raise InputError("problem.regularity.gamma is missing: give it a value.")
    numbers: dict[str, Any] = {
        key: parser.number(f"problem.regularity.{key}", text)
        for key, text in given.items()
        if text is not None
    }
    return Regularity(**_REGULARITY | numbers)


def _on_one_line(text: object) -> str:
    return " ".join(str(text).split())


class EquationBuilder:
    """Reads an equation's domain and linear part at once, and the rest in `build`.

    Args:
        content: The keys of a `Spec`.
        varied: New values for some of its parameters.
    """

    def __init__(
        self, content: Mapping[str, object], varied: Mapping[str, Tensor] | None = None
    ) -> None:
        spec = Spec(**checked("problem", content, KEYS))
        fields = [str(name) for name in as_list(spec.fields)]
        given = checked("problem.parameters", {} if spec.parameters is None else spec.parameters)
        if not (spec.complex is None or isinstance(spec.complex, bool)):
            raise InputError(f"problem.complex={spec.complex!r} is not valid: give true or false.")
        definitions = definitions_from(spec.define)
        scope = Scope(fields, given, varied or {}, None, bool(spec.complex), definitions)
        self._content = content
        self._varied = varied
        self._spec = spec
        self._fields = fields
        self._scope = scope
        self._walls = Walls(spec, scope)
        place_names(spec, scope, self._walls.frame)
        held = scope.values | scope.tables | scope.functions
        self._parameters = {name: held[name] for name in (*given, *scope.functions)}
        linear = each_field("linear", spec.linear, fields)
        is_shared = not isinstance(spec.linear, dict)
        self._bounds = ranges_from(spec.bounds, scope)
        on_lattice = self._bounds is not None
        self._linear = LinearTerms(
            linear, is_shared, scope, self._walls.frame, self._walls.basis, on_lattice
        )
        self._wall_residuals: list[WallResidual] = []
        self._choose_basis()

    def _choose_basis(self) -> None:
        self._basis = self._walls.basis(self._linear.operators)
        self.domain = domain_of(self._basis, fixed=True)

    def build(self) -> SPDE:
        """The equation."""
        drift = each_field("drift", self._spec.drift, self._fields)
        flux_walls = FluxWalls(drift, self._scope, self.domain)
        flux_walls.warn_of_uncounted_fluxes()
        diffusivities = flux_walls.as_slopes(self._linear.diffusivity)
        diffusivities |= self._linear.slopes_for_matrix(
            flux_walls.fed_by_linear_part(), self.domain
        )
        if diffusivities:
            self._walls.take_fluxes_as_slopes(diffusivities)
            self._choose_basis()
        living = self._walls.living_walls(self.domain)
        if living is not None:
            self._walls.close(living.contact_angles(self._linear.typed, self._drift_trees()))
            self._walls.note_inflows(living.peclet_numbers(self._linear.typed, self._drift_trees()))
            self._choose_basis()
            self._note_wall_residuals(flux_walls)
        problem = self._problem(self.domain)
        if self._needs_cosines(problem):
            return EquationBuilder({**self._content, "boundary": "neumann"}, self._varied).build()
        closed = with_closed_walls(problem, row_count(problem)) if self._has_slopes else self.domain
        if any(closed.contact_angles(field) for field in range(problem.fields)):
            # Such a wall holds back the drift's whole terms, which are then found anew.
            FluxWalls(drift, self._scope, closed).warn_of_uncounted_fluxes()
            return self._problem(closed)
        return problem

    def _note_wall_residuals(self, flux_walls: FluxWalls) -> None:
        """Keep the living walls' conditions, which a run meets again after a change of state."""
        ends = [FieldAxis(field, 0) for field in range(len(self._fields))]
        found = {place: self._linear.diffusivity(place.field) for place in ends}
        diffusivities = {place: D for place, D in found.items() if D is not None}
        diffusivities |= self._walls._diffusivities
        crossed = set(ends).difference(flux_walls.fed_by_linear_part())
        self._wall_residuals = wall_residuals(self._walls, self._scope, diffusivities, crossed)

    def _needs_cosines(self, problem: SPDE) -> bool:
        """Whether walls that were not asked for hold a field at 0, and can be dropped.

        Where they hold one and cannot be dropped, this warns.
        """
        fields = range(len(self._fields))
        linear = self._linear.typed
        if all(has_derivative(linear[f]) or not self._walls.has_plain_dirichlet(f) for f in fields):
            return False
        spec = self._spec
        idle = IdleWalls(problem, spec, linear, self._scope, self._walls)
        held = idle.held_fields()
        if not held:
            return False
        # A noise or a start that is given by mode would mean something else in other modes.
        is_free_of_modes = isinstance(problem.initial, Profile) and all(
            map(has_own_modes, problem.listed_parts("noise"))
        )
        is_given = spec.boundary is not DEFAULT_BOUNDARY or spec.boundary_values is not None
        # A start that is 0 on the walls may have been written for them, so they then stay.
        denies_walls = any(map(idle.starts_off_zero, held))
        if idle.is_pointwise and is_free_of_modes and denies_walls and not is_given:
            return True
        name = self._fields[held[0]]
        fix = "neumann" if idle.is_pointwise else f"{{{name}: neumann, ...}}"
        warn(
            f"The field {name} has no spatial derivative and is not 0 at the walls, but its "
            "Dirichlet walls hold it at 0 there, so its values near them are wrong. Give "
            f"boundary: {fix}, which leaves it free. To keep these walls, write {{value: 0}}."
        )
        return False

    @property
    def _has_slopes(self) -> bool:
        walls = itertools.chain(*self.domain.conditions)
        return any(isinstance(w.condition, Slope) and not w.condition.is_zero for w in walls)

    def _drift_trees(self) -> list[Node]:
        vocabulary = grammar.of_solution(self.domain, self._fields)
        given = each_field("drift", self._spec.drift, self._fields)
        return [self._scope.parse(label, text, vocabulary) for label, text in given]

    def _problem(self, drift_domain: Domain) -> SPDE:
        spec = self._spec
        scope = self._scope
        terms = TermsWithWalls([], self._drift_trees(), [])
        living = self._walls.living_walls(drift_domain)
        if living is not None:
            terms = living.terms(self._linear.typed, terms.drift)
        linear = self._linear.part(self.domain, terms.linear)
        labels = [setting.label for setting in each_field("drift", spec.drift, self._fields)]
        drift = self._linear.drift_beside(linear, labels, terms.drift, drift_domain)
        random = RandomTerms(spec, scope, self._walls, self.domain, terms.noise)
        if living is not None:
            living.require_coloured_values(random.is_coloured)
        clocks = JumpClocks(spec.jumps, scope, self.domain)
        problem = SPDE(
            self._basis,
            linear,
            drift,
            random.diffusion,
            random.noise,
            initial_value(spec.initial, scope, self.domain),  # type: ignore[arg-type]
            scope.fixed("problem.t_final", spec.t_final),
            fields=len(self._fields) * scope.parts,
            calculus=find("problem.calculus", spec.calculus, ("ito", "stratonovich")),  # type: ignore[arg-type]
            regularity=_regularity(spec.regularity) if spec.regularity else None,
            bounds=self._bounds,
            jumps=clocks.parts(),
        )
        if scope.is_complex:
            problem.complex_noise = random.is_complex
        problem.correlate(self._correlation())
        rows = self._rows(problem)
        if clocks.typed:
            rows["jumps"] = clocks.as_text()
        residuals = tuple(self._wall_residuals)
        written = Written(self._fields, self._parameters, rows, scope.definitions, residuals)
        remember(problem, written)
        self._register_parameters(problem)
        register_functions(problem, scope)
        note_derived(problem, scope.derived)
        return problem

    def _correlation(self) -> Tensor | list[list[float]] | None:
        given = self._spec.correlation
        if given is None or isinstance(given, Tensor):
            return given
        return self._scope.fixed("problem.correlation", given)

    def _register_parameters(self, problem: SPDE) -> None:
        """Let `problem.parameters()` list what can be learned."""
        scope = self._scope
        series = {name: f for name, f in scope.functions.items() if isinstance(f, TimeSeries)}
        given = scope.values | {name: data.values for name, data in (scope.tables | series).items()}
        learned = {name: value for name, value in given.items() if isinstance(value, nn.Parameter)}
        if not learned:
            return
        holder = nn.Module()
        for name, parameter in learned.items():
            torch_internals.add_parameter(holder, name, parameter)
        problem.learned = holder

    def _texts(self, key: str, default: str) -> list[str]:
        """Each field's formula as it was typed."""
        given = getattr(self._spec, key)
        if isinstance(given, dict):
            return [_on_one_line(given.get(field, "0 (not listed)")) for field in self._fields]
        text = default if given is None else _on_one_line(given)
        return [text + DEFAULT if text == default else text] * len(self._fields)

    def _linear_texts(self) -> list[str]:
        if self._spec.linear == "lap":
            return ["lap, the Laplacian with coefficient 1" + DEFAULT] * len(self._fields)
        texts = [text.removesuffix(DEFAULT) for text in self._texts("linear", "0")]
        for index, tree in enumerate(self._linear.typed):
            if tree != ZERO and not tree.reads(self._fields):
                texts[index] += f", applied to {self._fields[index]}"
        return texts

    def _rows(self, problem: SPDE) -> dict[str, str]:
        """What `print(problem)` shows for the keys that were typed as formulas."""
        texts = {
            "linear": self._linear_texts(),
            "drift": self._texts("drift", "0"),
            "diffusion": self._texts("diffusion", "1"),
        }
        start = self._spec.initial
        parts = start.values() if isinstance(start, dict) else [start]
        is_typed = all(isinstance(part, str | float | int) for part in parts)
        if isinstance(problem.initial, Profile) and is_typed and not is_table(start, self._fields):
            texts["initial"] = self._texts("initial", "0")
        rows = {key: by_field(self._fields, each) for key, each in texts.items()}
        if isinstance(problem.diffusion, AdditiveDiffusion):
            gap = "\n" if "\n" in rows["diffusion"] else " "
            rows["diffusion"] = f"additive:{gap}{rows['diffusion']}"
        return rows
