# BRIDGE: use Space.weak_derivative
from .wall_weights import wall_grid as wall_grid
from .wall_weights import wall_weights as wall_weights
