"""Calling a user's network that does not fit its arguments as it stands."""

from torch import Tensor, nn

from .captured import Search, submodules_of
from .module import Placement, placed
from .types import UserFunction


class _WithNetworks(nn.Module):
    """A function, as a module that holds the networks which it uses."""

    def __init__(self, function: UserFunction, networks: list[nn.Module]) -> None:
        super().__init__()
        self.function = function
        self.networks = nn.ModuleList(networks)

    def forward(self, *arguments: Tensor) -> object:
        return self.function(*arguments)


def in_place_of_arguments(function: UserFunction) -> UserFunction | None:
    """`function` with its networks in its arguments' dtype and device, or None if it has none."""
    search = Search()
    search.visit("function", function)
    networks = [thing for _, thing in search.found if isinstance(thing, nn.Module)]
    if not networks:
        return None
    module = _WithNetworks(function, networks)

    def converted(*arguments: Tensor) -> object:
        like = arguments[-1]
        return placed(module, Placement(like.dtype, like.device))(*arguments)

    return converted


def inputs_of(network: nn.Module) -> int | None:
    """The n of a network whose layers lead from n numbers to one. Any other has None."""
    layers = [layer for layer in submodules_of(network) if isinstance(layer, nn.Linear)]
    return layers[0].in_features if layers and layers[-1].out_features == 1 else None


def point_by_point(function: UserFunction) -> UserFunction | None:
    """A network from one number to one number as a function of grid values, or else None."""
    network = getattr(function, "module", function)
    if not isinstance(network, nn.Module) or inputs_of(network) != 1:
        return None
    return lambda u: function(u[..., None])[..., 0]
