"""Models as engineers post them, with limits that are known by other means."""

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_are

import symslds as ss

TREND = np.array([[1.0, 1], [0, 1]])


def limit(model, filter=None):
    return ss.steady_state(model, {"it": filter or ss.Kalman()})["it"]


def steady_covariance(A, Q, H, R):
    P = solve_discrete_are(A.T, H.T, Q, R)
    return P - P @ H.T @ np.linalg.solve(H @ P @ H.T + R, H @ P)


@pytest.mark.parametrize("P0", [1e7, 1e16])
def test_a_fixed_seasonal_pattern_is_learnt_from_a_vague_prior(P0):
    """What is left is the error of the trend alone."""
    seasons = np.eye(23, k=-1)
    seasons[0] = -1
    Q, H = np.diag(np.pad([1, 0.01], (0, 23))), np.pad([[1.0, 0, 1]], ((0, 0), (0, 22)))
    model = ss.SLDS(A=block_diag(TREND, seasons), Q=Q, H=H, R=1, x0=np.zeros(25), P0=P0)
    right = np.trace(steady_covariance(TREND, Q[:2, :2], H[:, :2], np.eye(1)))
    assert limit(model).mse == pytest.approx(right, rel=1e-6)


def test_a_filter_that_takes_lost_packets_for_zeros_diverges_from_a_vague_prior():
    modes = {"came": {"H": [1, 0]}, "lost": {"H": [0, 0]}}
    model = ss.SLDS(modes=modes, A=TREND, Q=[0, 1], R=1, x0=[0, 0], P0=1e14, transition=[0.9, 0.4])
    assert limit(model, ss.Kalman(mode="came")).bounded is False


def test_an_unstable_state_without_noise_has_a_certain_limit():
    result = limit(ss.SLDS(A=[[1.2, 1], [0, 0.5]], Q=0, H=[1, 0], R=1, x0=[0, 0], P0=1))
    assert result.mse == pytest.approx(1 - 1 / 1.44, rel=1e-6)
    assert result.note == ""


def test_an_unstable_state_without_noise_does_not_hide_a_slow_drift():
    A = [[1.2, 0], [1e-3, 1]]
    model = ss.SLDS(A=A, Q=[0, 1e-12], H=[1, 0], R=1, x0=[0, 0], P0=1)
    assert limit(model).bounded is False


def test_exponential_smoothing_has_no_negative_variance():
    """One noise drives the state and the measurement, so the state is known in the end."""
    g = np.array([[0.3], [0.07]])
    model = ss.SLDS(A=TREND, Q=1.7 * (g @ g.T), M=1.7 * g, H=[1, 0], R=1.7, x0=[0, 0], P0=1e6)
    result, series = limit(model), ss.error_moments(model, ss.Kalman(), 200)
    assert result.mse == 0
    assert (series.variance >= 0).all()
    assert not result.understates
    assert not series.understates


def test_known_mode_has_a_limit_where_a_slow_state_loses_packets():
    """P hardly moves between packets, so it is that of a sensor with the mean information."""
    modes = {"came": {"H": 1}, "lost": {"H": 0}}
    model = ss.SLDS(modes=modes, A=1, Q=1e-10, R=1, x0=0, P0=1e6, transition=[0.96, 0.04])
    result, right = limit(model, ss.KnownMode()), np.sqrt(1e-10 / 0.96)
    assert result.mse == pytest.approx(right, rel=1e-3)
    assert 0.999 * right < result.lower <= right <= result.upper


def test_reduce_skips_a_mode_that_is_hardly_ever_left():
    transition = [[1, 0, 1e-17], [0.5, 0.5, 0], [0, 0.1, 0.9]]
    model = ss.SLDS(
        A=1, Q=1, H=1, R=[1, 100, 1], x0=0, P0=1, transition=transition, prior=[0, 0.5, 0.5]
    )
    assert ["mode0", "mode2"] in ss.reduce_modes(model, 6, runs=20).groups


def test_known_mode_gives_no_limit_to_an_unweighted_state_that_drifts():
    modes = {"fine": {"R": 1}, "coarse": {"R": 4}}
    given = {"A": TREND, "Q": [0, 1], "H": [0, 1], "x0": [0, 0], "P0": 1, "weights": [0, 1]}
    result = limit(ss.SLDS(modes=modes, transition=0.5, **given), ss.KnownMode())
    assert result.lower <= result.variance[1] <= result.upper
    assert not np.isfinite(result.variance[0])


def test_known_mode_waits_for_a_slow_state_beside_a_fast_one():
    modes = {"fine": {"R": [1, 1e8]}, "coarse": {"R": [1.2, 1e8]}}
    given = {"A": np.diag([0.5, 1]), "Q": [1, 1e-8], "H": np.eye(2), "x0": [0, 0], "P0": 0}
    result = limit(ss.SLDS(modes=modes, transition=0.5, **given), ss.KnownMode())
    assert result.variance[1] == pytest.approx(1, rel=1e-3)
    assert result.lower > 1.5


def test_known_mode_counts_every_phase_of_a_periodic_chain():
    model = ss.SLDS(A=1, Q=1, H=1, R=[1, 9], x0=0, P0=1, transition=[[0, 1], [1, 0]], prior=[1, 0])
    variances = [1.0]
    for R in [1, 9] * 40:
        variances.append(1 / (1 / (variances[-1] + 1) + 1 / R))
    assert limit(model, ss.KnownMode()).mse == pytest.approx(np.mean(variances[-2:]))
