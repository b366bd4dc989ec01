"""What this process has spent on compiling, and when compiling starts to pay."""

from collections import defaultdict
from collections.abc import Hashable


class _CompileStats:
    """The number of compilations so far, and the seconds that they took."""

    def __init__(self) -> None:
        self.compilations = 0
        self.seconds = 0.0
        # For each kind of work, the time that it is estimated to have taken without compiling.
        self.eager_seconds: dict[Hashable, float] = defaultdict(float)

    def pays(self, key: Hashable, seconds: float, price: float) -> bool:
        """Whether this work and the earlier work of its kind have cost more eagerly than `price`.

        Both are estimates, not clock readings, so the same program always takes the same route.
        """
        self.eager_seconds[key] += seconds
        return self.eager_seconds[key] > price


compile_stats = _CompileStats()
