import pytest
from helpers import equation, final

import torchspde as ts
from torchspde._core.phrases import counted


def test_a_warning_from_deep_in_a_solve_points_at_the_users_line():
    with pytest.warns(ts.SPDEWarning, match="calls f\\(x\\) with the solution") as caught:
        final(equation(drift=ts.PointwiseDrift(lambda x: -x)))
    assert caught[0].filename == __file__


def test_counts_agree_with_their_nouns():
    assert [counted(n, "path") for n in (0, 1, 2)] == ["0 paths", "1 path", "2 paths"]
    assert counted(2, "axis", "axes") == "2 axes"
