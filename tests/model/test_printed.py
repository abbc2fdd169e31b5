import itertools
import warnings

import numpy as np
import pytest
from filterpy.common import Q_discrete_white_noise
from numpy.testing import assert_allclose

import symslds as ss


def repaired(Q):
    model = ss.SLDS(A=1, Q=Q, H=1, R=1, x0=np.zeros(len(Q)), P0=1)
    return model._truth.modes["only"].Q.numbers({})[0]


@pytest.mark.parametrize("style", [".3f", ".4f", ".8f", ".2e", ".4e"])
def test_every_printed_noise_of_rank_one_is_accepted(style):
    warned = 0
    for size, dt, variance in itertools.product((2, 3, 4), (0.05, 0.25, 0.3, 1.7), (0.13, 1, 37)):
        true = Q_discrete_white_noise(size, dt, variance, block_size=2)
        printed = np.vectorize(lambda entry: float(format(entry, style)))(true)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            Q = repaired(printed)
        warned += any("rounding" in str(warning.message) for warning in caught)
        unit = 10.0 ** -int(style[1]) * (1 if "f" in style else true.max())
        assert_allclose(Q, true, rtol=1e-6, atol=2 * unit)
        assert np.linalg.eigvalsh(Q)[0] >= -1e-13 * Q.max()
        assert not Q[:size, size:].any()
    assert warned


@pytest.mark.parametrize(
    "Q",
    [
        [[1, 2], [2, 3]],
        [[1e-9, 2e-9], [2e-9, 3e-9]],
        [[0.1, 0.2], [0.2, 0.3]],
        [[1, 1.01], [1.01, 1]],
        [[0.0001, 0.0013], [0.0013, 0.0081]],
        [[0, 0.002], [0.002, 0.0081]],
        [[1e308, 1e308], [1e308, 1e-308]],
    ],
)
def test_what_rounding_does_not_explain_is_refused(Q):
    with pytest.raises(ss.SymsldsError, match="positive semi-definite"):
        repaired(Q)
