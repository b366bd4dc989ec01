"""What a message says to write can be pasted, and gives the right value."""

import math
import re

import numpy as np
import pytest

import torchspde as ts


def after_a_step(**keys):
    problem = ts.equation(**{"boundary": "periodic", "length": 2, "linear": 0} | keys)
    return ts.solve(problem, ts.ExponentialEuler(), modes=33, steps=1, compile=False)


@pytest.mark.parametrize(
    ("typed", "word", "gain"), [("clamp(u, 1, 1.5)", "clip", 1.5), ("average(u)", "mean", 3)]
)
@pytest.mark.few_steps
def test_another_name_for_a_function(typed, word, gain):
    with pytest.raises(ts.InputError, match=f"Write {word}"):
        ts.equation(drift=typed)
    solution = after_a_step(drift=word + typed[typed.index("(") :], initial=3)
    assert solution.coefficients[0, -1, 0].item() / math.sqrt(2) == pytest.approx(3 + gain)


def test_a_convolution():
    with pytest.raises(ts.InputError, match=re.escape("Write conv.")):
        ts.equation(drift="convolve(exp(-x^2), u)")
    solution = after_a_step(linear="exp(w^2*lap/2)", initial="cos(pi*x)", parameters={"w": 0.2})
    rate = math.exp(-((0.2 * math.pi) ** 2) / 2)
    assert solution.values([0.0])[0, -1, 0].item() == pytest.approx(math.exp(rate))


@pytest.mark.parametrize("count", [7, 400])
def test_times_between_steps_are_refused_all_at_once(count):
    times = np.logspace(-3, 0, count)

    def solve(save_at):
        options = {"modes": 1, "steps": 300, "compile": False, "save_at": save_at}
        return ts.solve(ts.equation(), ts.ExponentialEuler(), **options)

    with pytest.raises(ts.InputError, match=f"of its {count} times") as refusal:
        solve(times)
    saved = solve(eval(str(refusal.value).partition("save_at=")[2])).times.numpy()
    assert np.abs(saved[:, None] - times).min(0).max() <= 0.5 / 300 + 1e-12
