"""Process and measurement noise that are correlated, against the same model without M.

With omega_n made part of the state, the noises are independent and the sensors free of noise.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import symslds as ss

A = [np.array([[0.9, 0.3], [0, 0.8]]), np.array([[0.5, -0.4], [0.4, 0.5]])]
Q, H, R, M = np.diag([1.0, 2]), np.array([[1.0, 0.5]]), np.array([[3.0]]), np.array([[0.9], [-1]])
CHAIN = {"transition": [[0.9, 0.1], [0.3, 0.7]], "prior": [0.4, 0.6]}
MODEL = ss.SLDS(A=A, Q=Q, H=H, R=R, M=M, x0=[1, -1], P0=[2, 1], **CHAIN)
STACKED = ss.SLDS(
    A=[np.pad(each, (0, 1)) for each in A],
    Q=np.block([[Q, M], [M.T, R]]),
    H=np.append(H, 1),
    R=0,
    x0=[1, -1, 0],
    P0=[2, 1, 0],
    weights=[1, 1, 0],
    **CHAIN,
)
SPECS = [ss.Kalman(0), ss.Average(), ss.Switching(0.8, gain="steady"), ss.BestLinear()]


@pytest.mark.parametrize("spec", [*SPECS, ss.KnownMode()])
def test_the_error_and_the_claim(spec):
    found, expected = (ss.error_moments(model, spec, 6) for model in (MODEL, STACKED))
    assert_allclose(found.mse, expected.mse, rtol=1e-9)
    assert_allclose(found.claimed_mse, expected.claimed_mse, rtol=1e-9)


@pytest.mark.parametrize("spec", SPECS)
def test_the_limit_and_its_budget(spec):
    found = ss.steady_state(MODEL, {"f": spec}, budget=True)["f"]
    assert found.mse == pytest.approx(ss.error_moments(STACKED, spec, 150).mse[-1])
    assert sum(found.budget.values()) == pytest.approx(found.mse)


def test_the_floor_brackets_the_filter_that_is_told_the_mode():
    told = ss.error_moments(STACKED, ss.KnownMode(), 8).mse
    floor = ss.compare(MODEL, ss.Kalman(0), 8).floor
    assert (floor.lower <= told * (1 + 1e-9)).all()
    assert (floor.upper >= told * (1 - 1e-9)).all()
