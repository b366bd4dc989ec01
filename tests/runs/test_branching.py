"""A stopped path goes on under a condition that it has not met."""

import pytest

import torchspde as ts


def rising(t_final, **keys):
    """u = t."""
    return ts.equation(boundary="neumann", drift=1, t_final=t_final, **keys)


def solve(problem, modes=1, **options):
    return ts.solve(problem, ts.ExponentialEuler(), modes=modes, dt=0.125, **options)


@pytest.mark.parametrize("stop", ["u > 0.9", lambda u: u.amax(-1) > 0.9, "u > 0.9 + t/100"])
def test_branches_go_on_to_the_next_level(stop):
    first = solve(rising(1), stop="u > 0.45")
    later = solve(rising(2), start=first, paths=3, stop=stop)
    assert later.stop_times.tolist() == [1.5] * 3
    assert later.coefficients[:, -1, 0].tolist() == pytest.approx([1.0] * 3)


def test_each_branch_may_have_its_own_level():
    first = solve(rising(1), stop="u > 0.45")
    problem = rising(2, parameters={"level": [[0.45], [0.7], [9.0]]})
    later = solve(problem, start=first, paths=3, stop="u > level")
    assert later.stop_times.tolist() == [0.5, 1.25, float("inf")]


@pytest.mark.parametrize("stop", ["u > 0.45", "u > 0.2 + t/2"])
def test_the_same_condition_or_none_leaves_a_path_stopped(stop):
    first = solve(rising(1), stop=stop)
    for options in ({"stop": stop}, {"stop": stop, "modes": 4}, {}):
        later = solve(rising(2), start=first, **options)
        assert later.stop_times.tolist() == [0.5]
        assert later.coefficients[0, -1, 0].item() == pytest.approx(0.5)


def test_a_branch_keeps_its_values_though_the_walls_have_moved():
    def heated(t_final):
        return ts.equation(boundary={"value": "t"}, drift=1, t_final=t_final)

    first = solve(heated(1), modes=63, stop="integral(u) > 0.45")
    later = solve(heated(2), modes=63, start=first, stop="integral(u) > 9")
    assert later.stop_times.isinf().all()
    assert later.values([0.5])[0, 0, 0].item() == pytest.approx(0.5, abs=0.02)
    assert later.values([0.5])[0, -1, 0].item() == pytest.approx(2, abs=0.02)


def test_a_narrow_weight_in_a_condition_keeps_its_mass():
    stop = "integral(u*exp(-((x - 0.31)/0.002)^2)/(0.002*sqrt(pi))) > 0.45"
    assert solve(rising(1), modes=4, stop=stop).stop_times.tolist() == [0.5]
