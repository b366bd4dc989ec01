import pytest
from closed_forms import Additive, white

import torchspde as ts
from torchspde._analysis.estimates import estimate_errors


def test_white_noise_in_one_dimension():
    case, scheme = Additive(white), ts.ExponentialEuler()
    found = estimate_errors(case.problem(), scheme, modes=32, steps=256, compile=False)
    figures = [found.steps, found.modes, found.noise_modes, found.total]
    assert figures == pytest.approx(case.errors(scheme, 32, 32, 256), rel=0.3)
