# BRIDGE: use _bases.wall_wording.describe_walls and Domain.describe
from .._bases.wall_wording import describe_walls

walls = describe_walls


def domain(box):  # type: ignore[no-untyped-def]
    return box.describe()
