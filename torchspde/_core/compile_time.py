"""What this process has spent on compiling, and when compiling starts to pay."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field


@dataclass
class _Ledger:
    compilations: int = 0
    seconds: float = 0.0
    eager_seconds: Counter[Hashable] = field(default_factory=Counter)

    def pays(self, key: Hashable, seconds: float, price: float) -> bool:
        """Whether this work and the earlier work of its kind have cost more eagerly than `price`.

        Both are estimates, not clock readings, so the same program always takes the same route.
        """
        self.eager_seconds[key] += seconds  # type: ignore[assignment]
        return self.eager_seconds[key] > price


ledger = _Ledger()
