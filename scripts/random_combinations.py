"""How often the defaults are right, or say that they are not, on random combinations of features.

Run `python scripts/random_combinations.py [count] [first seed]`. A thousand cases take minutes.
It prints each case that is not right and quiet, and then the counts. It fails if a case crashes or
is silently wrong, or if 2% or more are false alarms or refusals.
"""

import gc
import sys
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import random_combinations as cases


def main(count: int = 1000, first: int = 0) -> bool:
    """Judge the cases of `count` seeds, and return whether they pass."""
    counts: Counter[str] = Counter()
    for seed in range(first, first + count):
        case = cases.draw(seed)
        verdict = cases.judge(case)
        counts[verdict.outcome] += 1
        if verdict.outcome != cases.RIGHT:
            print(f"Seed {seed}: {verdict.outcome}, with an error of {verdict.error:.3g}")
            print(case, *verdict.messages, sep="\n", end="\n\n", flush=True)
    print(f"Of {count} cases, at a tolerance of {cases.TOLERANCE:.0%}:")
    for outcome in cases.OUTCOMES:
        print(f"{counts[outcome]:6}  {outcome}")
    faults = counts[cases.SILENT] + counts[cases.CRASHED]
    nuisances = counts[cases.FALSE_ALARM] + counts[cases.REFUSED]
    return faults == 0 and nuisances < 0.02 * count


if __name__ == "__main__":
    gc.freeze()  # or collections would walk the libraries' objects in vain
    gc.set_threshold(50_000)
    sys.exit(0 if main(*map(int, sys.argv[1:])) else 1)
