"""Pickles name the module of each class, so the modules of a release must still answer."""

import importlib
import sys
import types
from collections.abc import Mapping

from .._core.stored import declared_classes

# What a pickle of release c368112 may look for in each module. Entries are added, never changed.
_RELEASED = {
    "_analysis.assumptions": "Check check_assumptions",
    "_analysis.estimates": "ErrorEstimate estimate_errors",
    "_analysis.moments": "Summary",
    "_analysis.planner": "Plan estimate_rates plan",
    "_analysis.reference": "Reference",
    "_analysis.results": "Measurement Order Study WeakError",
    "_analysis.simulation": "simulate",
    "_analysis.statistics": "Statistics",
    "_analysis.study": "convergence_study",
    "_bases.axis": "Nodes",
    "_bases.box": "Box FieldBoxes Wall",
    "_bases.conditions": "Flux Robin Slope Value",
    "_bases.eigenbasis": "Eigenbasis",
    "_bases.intervals": "Dirichlet Neumann Periodic",
    "_bases.mesh": "Mesh",
    "_bases.mixed": "Mixed",
    "_bases.pieces": "Pieces",
    "_bases.segment": "Segment",
    "_bases.variable": "Variable",
    "_bases.wall_data": "Record",
    "_errors": "InputError Interrupted NonFiniteError SPDEError SPDEWarning",
    "_formulas.functions": "Formulas LearnedSpectrum OfNames",
    "_formulas.integrals": "NonlocalDrift",
    "_formulas.linear": "Matrix",
    "_formulas.noise": "_OfWavenumber",
    "_formulas.python": "equation",
    "_formulas.walls": "_Part",
    "_loading.load": "load",
    "_module": "Placement",
    "_multilevel.expectation": "expectation",
    "_multilevel.result": "Expectation Level",
    "_noise.brownian": "BrownianPath",
    "_noise.wiener": "QWiener ScalarWiener",
    "_operators.derivatives": "Derivative",
    "_operators.description": "Written",
    "_operators.diffusion": (
        "AdditiveDiffusion GeneralDiffusion PointwiseDiffusion ProportionalDiffusion "
        "SeparableDiffusion"
    ),
    "_operators.drift": "AffineDrift GeneralDrift PointwiseDrift",
    "_operators.grid_values": "GridValues",
    "_operators.initial": "Coefficients GaussianField Profile",
    "_operators.linear": "Laplacian LaplacianFunction",
    "_operators.regularity": "Regularity",
    "_operators.spde": "SPDE",
    "_operators.state": "State",
    "_operators.symbol": "Symbol",
    "_operators.table": "Table",
    "_operators.terms": "DifferentialDiffusion Term Terms",
    "_schemes.base": "Stepper",
    "_schemes.cdfm": "CDFM",
    "_schemes.cost": "Evaluations",
    "_schemes.dfm": "DFM",
    "_schemes.dfmm": "DFMM",
    "_schemes.etdrk4": "ETDRK4",
    "_schemes.exponential_euler": "ExponentialEuler",
    "_schemes.linear_implicit_euler": "LinearImplicitEuler",
    "_schemes.milstein": "Milstein",
    "_schemes.rks": "RKS",
    "_schemes.strang": "Strang",
    "_schemes.wagner_platen": "WagnerPlaten",
    "_solver.layer": "Solver",
    "_solver.settings": "Resolution Settings",
    "_solver.solution": "Solution",
    "_solver.solve": "solve",
    "ml._compare": "Score compare figure",
    "ml._dataset": "SPDEDataset",
    "ml._surrogate": "Surrogate",
}


def _module_named(name: str) -> types.ModuleType:
    """The module, or an empty one in its place if it is gone."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        _module_named(name.rpartition(".")[0])
        sys.modules[name] = types.ModuleType(name, "Where pickles of an earlier release look.")
        return sys.modules[name]


def restore_released_locations(public: Mapping[str, object]) -> None:
    """Put each class and function where a released pickle looks for it.

    `public` has the public ones by name. The others are found by their stored names.
    """
    known = {**declared_classes(), **public}
    for location, names in _RELEASED.items():
        module = _module_named(f"torchspde.{location}")
        for name in names.split():
            vars(module).setdefault(name, known[name])
