"""Solvers for parabolic stochastic PDEs. The names listed here are the public interface."""

from ._core import startup  # noqa: F401

# isort: split
from . import ml, problems, spectra, theory
from ._accuracy.error_estimate import ErrorEstimate
from ._accuracy.estimates import estimate_errors
from ._accuracy.planner import estimate_rates, plan
from ._bases.box import Box
from ._bases.conditions import Flux, Robin, Slope, Value
from ._bases.eigenbasis import Eigenbasis
from ._bases.intervals import Dirichlet, Neumann, Periodic
from ._bases.mesh import Mesh
from ._bases.segment import Segment
from ._checks.assumptions import check_assumptions
from ._core.errors import InputError, Interrupted, NonFiniteError, SPDEError, SPDEWarning
from ._ensembles.simulation import simulate
from ._ensembles.statistics import Statistics
from ._filtering.assimilate import assimilate
from ._filtering.result import Assimilation
from ._formulas.python import equation
from ._loading.load import load
from ._multilevel.expectation import expectation
from ._multilevel.result import Expectation
from ._noise.brownian import BrownianPath
from ._noise.wiener import QWiener, ScalarWiener
from ._operators.diffusion import (
    AdditiveDiffusion,
    DifferentialDiffusion,
    GeneralDiffusion,
    PointwiseDiffusion,
    ProportionalDiffusion,
    SeparableDiffusion,
)
from ._operators.drift import AffineDrift, GeneralDrift, PointwiseDrift
from ._operators.grid_values import GridValues
from ._operators.initial import Coefficients, GaussianField
from ._operators.jumps import Jumps
from ._operators.linear import Laplacian, LaplacianFunction
from ._operators.regularity import Regularity
from ._operators.spde import SPDE
from ._operators.state import State
from ._operators.symbol import Symbol
from ._operators.table import Table
from ._results.solution import Solution
from ._runs.event_list import JumpEvents, jump_events
from ._runs.settings import Resolution
from ._schemes.base import Stepper
from ._schemes.bounded_splitting import BoundedSplitting
from ._schemes.cdfm import CDFM
from ._schemes.cost import Evaluations
from ._schemes.dfm import DFM
from ._schemes.dfmm import DFMM
from ._schemes.etdrk4 import ETDRK4
from ._schemes.exponential_euler import ExponentialEuler
from ._schemes.exponential_milstein import ExponentialMilstein
from ._schemes.linear_implicit_euler import LinearImplicitEuler
from ._schemes.milstein import Milstein
from ._schemes.rks import RKS
from ._schemes.strang import Strang
from ._schemes.wagner_platen import WagnerPlaten
from ._schemes.wong_zakai import WongZakai
from ._solver.layer import Solver
from ._solver.run import Run
from ._solver.solve import solve
from ._storage.pickles import restore_released_locations as _restore_released_locations
from ._studies.reference import Reference
from ._studies.results import Study
from ._studies.study import convergence_study
from ._studies.sweep import Sweep

__version__ = "0.1.0"

__all__ = [
    "CDFM",
    "DFM",
    "DFMM",
    "ETDRK4",
    "RKS",
    "SPDE",
    "AdditiveDiffusion",
    "AffineDrift",
    "Assimilation",
    "BoundedSplitting",
    "Box",
    "BrownianPath",
    "Coefficients",
    "DifferentialDiffusion",
    "Dirichlet",
    "Eigenbasis",
    "ErrorEstimate",
    "Evaluations",
    "Expectation",
    "ExponentialEuler",
    "ExponentialMilstein",
    "Flux",
    "GaussianField",
    "GeneralDiffusion",
    "GeneralDrift",
    "GridValues",
    "InputError",
    "Interrupted",
    "JumpEvents",
    "Jumps",
    "Laplacian",
    "LaplacianFunction",
    "LinearImplicitEuler",
    "Mesh",
    "Milstein",
    "Neumann",
    "NonFiniteError",
    "Periodic",
    "PointwiseDiffusion",
    "PointwiseDrift",
    "ProportionalDiffusion",
    "QWiener",
    "Reference",
    "Regularity",
    "Resolution",
    "Robin",
    "Run",
    "SPDEError",
    "SPDEWarning",
    "ScalarWiener",
    "Segment",
    "SeparableDiffusion",
    "Slope",
    "Solution",
    "Solver",
    "State",
    "Statistics",
    "Stepper",
    "Strang",
    "Study",
    "Sweep",
    "Symbol",
    "Table",
    "Value",
    "WagnerPlaten",
    "WongZakai",
    "assimilate",
    "check_assumptions",
    "convergence_study",
    "equation",
    "estimate_errors",
    "estimate_rates",
    "expectation",
    "jump_events",
    "load",
    "ml",
    "plan",
    "problems",
    "simulate",
    "solve",
    "spectra",
    "theory",
]

_restore_released_locations(globals() | {name: getattr(ml, name) for name in ml.__all__})
