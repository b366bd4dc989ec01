"""What every rung of a ladder loses alike, so that no change between rungs can show it.

Such a loss has to be found from the equation itself. Error estimates and expectations both ask
here, so this is where another kind of loss belongs.
"""

import torch

from .._checks import oscillatory_modes
from .._checks.trial import Trial
from .._runs.settings import Settings

# A smaller share casts no doubt on an error estimate.
NOTABLE_SHARE = oscillatory_modes.MOST_SHARE


@torch.no_grad()
def shared_loss(run: Settings) -> float:
    """The share of the mean square that the run's steps miss, and that finer ones may miss too.

    One kind is known: a drift on modes that oscillate within a step, which the step averages away.
    """
    return oscillatory_modes.averaged_share(Trial.of(run))
