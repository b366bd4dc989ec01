"""How far each scheme raises the noise before it projects, which sets the grid that B needs."""

from .._schemes.base import Stepper
from .._schemes.cdfm import CDFM
from .._schemes.dfm import DFM
from .._schemes.dfmm import DFMM
from .._schemes.etdrk4 import ETDRK4
from .._schemes.exponential_euler import ExponentialEuler
from .._schemes.exponential_milstein import ExponentialMilstein
from .._schemes.linear_implicit_euler import LinearImplicitEuler
from .._schemes.milstein import Milstein
from .._schemes.rks import RKS
from .._schemes.strang import Strang
from .._schemes.wong_zakai import WongZakai

# WagnerPlaten is left out: in a system its differences have the root of the noise's variance.
_POWERS: dict[type[Stepper], int] = {
    ExponentialEuler: 1,
    LinearImplicitEuler: 1,
    ETDRK4: 1,
    Milstein: 2,
    ExponentialMilstein: 2,
    CDFM: 2,
    DFM: 2,
    DFMM: 2,
    RKS: 2,
    Strang: 4,
    WongZakai: 4,
}


def noise_power(scheme: Stepper) -> int | None:
    """The highest power of ΔW on the grid, for a b that is affine in u.

    A scheme of the power 1 projects just b ΔW, whatever b is. A user's scheme has None.
    """
    return None if "step" in vars(scheme) else _POWERS.get(type(scheme))
