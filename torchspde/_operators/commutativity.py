"""BRIDGE: use _checks.commutativity.commutes(Trial.of(run))."""

from .._checks import commutativity
from .._checks.trial import Trial
from .._runs.settings import Settings
from .._schemes.linear_implicit_euler import LinearImplicitEuler

TOLERANCE = commutativity.TOLERANCE


def commutator(problem, modes, noise_modes, place):  # type: ignore[no-untyped-def]
    scheme = LinearImplicitEuler()
    run = Settings.check(problem, scheme, modes=modes, noise_modes=noise_modes, steps=1)
    return commutativity.commutator(Trial.of(run))
