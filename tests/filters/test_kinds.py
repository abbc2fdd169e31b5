import pytest

import symslds as ss
from symslds.filters.base import resolve

TWO_MODES = {"A": [0.1, 0.9], "Q": 1, "H": 1, "R": 1, "x0": 0, "P0": 1, "transition": 0.9}
# For one state and one measurement.
ESTIMATE, COVARIANCE = 7, 18


@pytest.mark.parametrize(
    ("written", "costs"),
    [
        (ss.Kalman(0), (ESTIMATE + COVARIANCE, ESTIMATE)),
        (ss.Kalman(0, gain="path"), (ESTIMATE + COVARIANCE, ESTIMATE)),
        (ss.Average(), (ESTIMATE + COVARIANCE, ESTIMATE)),
        (ss.Average(gain="steady"), (ESTIMATE, ESTIMATE)),
        (ss.IMM(), (192, 192)),
        (ss.Switching(0.9), (None, None)),
    ],
)
@pytest.mark.parametrize("observed", [False, True])
def test_costs(written, costs, observed):
    resolved = resolve(ss.SLDS(**TWO_MODES, observed=observed), written)
    assert (resolved.operations, resolved.stored_operations) == costs


@pytest.mark.parametrize(
    ("written", "costs"),
    [
        (ss.KnownMode(), (ESTIMATE + COVARIANCE,) * 2),
        (ss.Switching(1, gain="path"), (ESTIMATE + COVARIANCE,) * 2),
        (ss.Switching(1), (ESTIMATE + 2 * COVARIANCE, ESTIMATE)),
    ],
)
def test_a_filter_that_is_told_the_mode_can_be_run_only_if_that_is_observed(written, costs):
    hidden, seen = (resolve(ss.SLDS(**TWO_MODES, observed=flag), written) for flag in (False, True))
    assert (hidden.operations, "observed = true" in hidden.traits.caveat) == (None, True)
    assert (seen.operations, seen.stored_operations, seen.traits.caveat) == (*costs, "")
