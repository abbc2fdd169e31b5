"""Correlated noises and schedules, in the sampling and in every filter."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import symslds as ss

CHAIN = [[0.9, 0.1], [0.3, 0.7]]
REAL = [ss.IMM(), ss.GPB(1), ss.GPB(2)]


def correlated_mode(rng, z, m, rank):
    root = rng.normal(size=(z + m, rank))
    joint = root @ root.T
    return {
        "A": rng.normal(size=(z, z)) / (2 * z**0.5),
        "H": rng.normal(size=(m, z)),
        "d": rng.normal(size=(m, 1)),
        "Q": joint[:z, :z],
        "M": joint[:z, z:],
        "R": joint[z:, z:],
    }


def system(modes):
    z = len(modes[0]["A"])
    named = {f"m{i}": mode for i, mode in enumerate(modes)}
    return ss.SLDS(modes=named, x0=np.ones((z, 1)), P0=np.eye(z), transition=CHAIN)


@settings(max_examples=settings().max_examples // 3)
@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(1, 2), st.booleans())
def test_simulation_agrees_with_prediction_when_the_noises_are_correlated(seed, z, m, singular):
    rng = np.random.default_rng(seed)
    model = system([correlated_mode(rng, z, m, z + m - singular) for _ in range(2)])
    filters = {
        "aware": ss.Kalman(0),
        "unaware": ss.Kalman(0, M=0),
        "steady": ss.Kalman(1, gain="steady"),
        "average": ss.Average(),
        "switching": ss.Switching(0.8),
        "best-linear": ss.BestLinear(),
        "known-mode": ss.KnownMode(),
    }
    result = ss.compare(model, filters, 4, runs=4000)
    assert result.agreement.largest < 5.5
    for name in ("aware", "unaware", "steady", "average", "best-linear"):
        claims = result.simulated[name].claimed_mse, result[name].claimed_mse
        assert_allclose(*claims, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("spec", REAL)
def test_a_multiple_model_filter_uses_the_correlation_as_filterpy_does(spec):
    mode = correlated_mode(np.random.default_rng(0), 3, 2, 5)
    peer = KalmanFilter(3, 2)
    peer.F, peer.Q, peer.H, peer.R, peer.M = (mode[key] for key in ("A", "Q", "H", "R", "M"))
    for _ in range(5):
        peer.predict()
        peer.update_correlated(np.zeros(2))
    result = ss.simulate(system([mode, mode]), spec, 5, runs=4000)
    assert_allclose(result.claimed_variance[-1], peer.P.diagonal(), rtol=1e-9)
    assert abs(result.mse[-1] - peer.P.trace()) < 4 * result.stderr[-1]


def scheduled(**changes):
    given = {
        "modes": {"calm": {"A": 0.5}, "persistent": {"A": 0.98}},
        "schedule": [["calm", 5], ["persistent", 5]],
        "transition": CHAIN,
    }
    return ss.SLDS(**given | {"Q": 1, "H": 1, "R": 2, "x0": 0, "P0": 1} | changes)


def test_the_truth_follows_a_schedule_that_no_filter_sees():
    result = ss.simulate(scheduled(), ss.IMM(), 10, runs=500)
    occurs = np.isfinite(result.confusion[1:, :, 0])
    assert occurs.tolist() == [[True, False]] * 5 + [[False, True]] * 5
    assert result.confusion[6, 1, 1] < 0.5
    reversed_legs = scheduled(schedule=[["persistent", 5], ["calm", 5]])
    claims = (ss.simulate(m, ss.Average(), 10, 2).claimed_mse for m in (scheduled(), reversed_legs))
    assert_allclose(*claims)


def test_simulation_agrees_with_prediction_under_a_schedule_and_two_rates():
    model = scheduled(H=[[1], [2]], R=np.diag([0.1, 4]), every=[3, 1])
    specs = [ss.Average(), ss.Switching(0.8), ss.KnownMode(), ss.IMM()]
    result = ss.compare(model, specs, 10, runs=10_000)
    assert result.agreement.agrees
    assert (result["imm"].mse + 4 * result["imm"].stderr + 1e-12 >= result["known-mode"].mse).all()
