"""The defaults are right and quiet on random combinations of features.

`scripts/random_combinations.py` runs many more of them.
"""

import pytest
import random_combinations as cases

# Quick cases that between them have most features. A new feature changes what the seeds draw.
SEEDS = [
    61,
    62,
    64,
    106,
    206,
    248,
    250,
    311,
    336,
    377,
    497,
    768,
    800,
    832,
    856,
    919,
    934,
    989,
]


@pytest.mark.filterwarnings("error::torchspde.SPDEWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_the_defaults_are_right_and_quiet(seed):
    case = cases.draw(seed)
    assert cases.error_of(case) <= cases.TOLERANCE, str(case)
