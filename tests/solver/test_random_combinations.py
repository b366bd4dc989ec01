"""The defaults are right and quiet on random combinations of features, or say how wrong they are.

`scripts/random_combinations.py` runs many more of them.
"""

import re

import pytest
import random_combinations as cases

# Quick cases that between them have most features. A new feature changes what the seeds draw.
SEEDS = [27, 61, 62, 106, 206, 248, 250, 336, 363, 377, 385, 497, 768, 832, 856, 934]
# Their variances are 6% and 8% off, since one increment cannot give modes their covariance.
WRONG_SEEDS = [84, 168]


@pytest.mark.filterwarnings("error::torchspde.SPDEWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_the_defaults_are_right_and_quiet(seed):
    case = cases.draw(seed, cases.BOX_FAMILIES)
    assert cases.error_of(case) <= cases.TOLERANCE, str(case)


@pytest.mark.filterwarnings("error::torchspde.SPDEWarning")
@pytest.mark.parametrize("seed", range(3))
def test_the_defaults_are_right_and_quiet_on_a_sphere(seed):
    case = cases.draw(seed, {cases.on_a_sphere: 1})
    assert cases.error_of(case) <= cases.TOLERANCE, str(case)


@pytest.mark.parametrize("seed", [0, 17])
def test_the_defaults_are_right_and_quiet_with_a_dense_linear_part(seed):
    case = cases.draw(seed, {cases.dense_linear_part: 1})
    verdict = cases.judge(case)
    assert verdict.outcome == cases.RIGHT, f"{case}\n{verdict}"


@pytest.mark.parametrize("seed", [1])
def test_the_defaults_are_right_and_quiet_with_points_and_living_walls(seed):
    case = cases.draw(seed, {cases.points_and_living_walls: 1})
    verdict = cases.judge(case)
    assert verdict.outcome == cases.RIGHT, f"{case}\n{verdict}"


@pytest.mark.filterwarnings("error::torchspde.SPDEWarning")
@pytest.mark.parametrize("seed", range(2))
def test_the_defaults_are_right_and_quiet_in_a_cylinder(seed):
    pytest.importorskip("skfem")
    case = cases.draw(seed, {cases.in_a_cylinder: 1})
    assert cases.error_of(case) <= cases.TOLERANCE, str(case)


@pytest.mark.parametrize("seed", range(2))
def test_the_defaults_are_right_and_quiet_for_a_noise_with_memory(seed):
    case = cases.draw(seed, {cases.noise_with_memory: 1})
    assert cases.error_of(case) <= cases.TOLERANCE, str(case)


@pytest.mark.filterwarnings("error::torchspde.SPDEWarning")
@pytest.mark.parametrize("seed", range(2))
def test_the_defaults_are_right_and_quiet_with_jumps(seed):
    case = cases.draw(seed, {cases.poisson_jumps: 1})
    assert cases.error_of(case) <= cases.TOLERANCE, str(case)


@pytest.mark.parametrize("seed", WRONG_SEEDS)
def test_a_wrong_variance_is_warned_of_with_its_error(seed):
    verdict = cases.judge(cases.draw(seed, cases.BOX_FAMILIES))
    assert verdict.outcome == cases.WARNED
    said = re.search(r"off by up to (\d+)%", verdict.messages[0])
    assert int(said[1]) / 100 == pytest.approx(verdict.error, abs=0.015)


@pytest.mark.parametrize("seed", range(2))
def test_the_defaults_are_right_and_quiet_with_sunset(seed):
    case = cases.draw(seed, {cases.with_sunset: 1})
    verdict = cases.judge(case)
    assert verdict.outcome == cases.RIGHT, f"{case}\n{verdict}"
