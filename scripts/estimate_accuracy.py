"""How close error estimates and plans come, on random equations whose errors have closed forms.

Run `python scripts/estimate_accuracy.py [equations]`. Each equation takes a few seconds.
"""

import sys
import warnings
from pathlib import Path

import torchspde as ts

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from closed_forms import random_run


def main(equations: int) -> None:
    # Some of the runs are unresolved on purpose.
    warnings.simplefilter("ignore", ts.SPDEWarning)
    estimates = []
    plans = []
    for seed in range(equations):
        case, scheme, modes, noise_modes, steps = random_run(seed)
        problem = case.problem()
        true = case.errors(scheme, modes, noise_modes, steps)[-1]
        found = ts.estimate_errors(
            problem, scheme, modes=modes, noise_modes=noise_modes, steps=steps
        )
        estimates.append(found.total / true)
        plan = ts.plan(problem, scheme, error=true)
        plans.append(case.errors(scheme, *plan.sizes.values())[-1] / true)
        print(
            f"{seed:3}  estimate/true {estimates[-1]:.2f}  true/target {plans[-1]:.2f}", flush=True
        )
    print(f"Estimates were {min(estimates):.2f} to {max(estimates):.2f} times the true error.")
    print(f"The plans' true errors were {min(plans):.2f} to {max(plans):.2f} times their targets.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 30)
