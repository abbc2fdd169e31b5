import control
import numpy as np
import pytest
from filterpy.kalman import (
    ExtendedKalmanFilter,
    FadingKalmanFilter,
    FixedLagSmoother,
    IMMEstimator,
    KalmanFilter,
    MMAEFilterBank,
    SquareRootKalmanFilter,
)
from numpy.testing import assert_allclose
from scipy import signal

import symslds as ss
from tests.files.random_case import CASE, each, same_as_the_case


def kalman(mode):
    found = KalmanFilter(3, 1)
    found.F, found.B, found.Q, found.H, found.R = mode.A, mode.b, mode.Q, mode.H, mode.R
    found.x, found.P = CASE.x0.copy(), CASE.P0.copy()
    return found


def test_a_filterpy_kalman_filter():
    peer = kalman(CASE.modes[0])
    model = ss.from_filterpy(peer, u=2)
    assert_allclose(model._truth.modes["only"].b.entries[0], 2 * CASE.modes[0].b)
    for cov in ss.error_moments(model, ss.Kalman(), 4).cov[1:]:
        peer.predict()
        peer.update(0.0)
        assert_allclose(cov, peer.P)


def test_a_filterpy_filters_cross_covariance_is_kept():
    peer = kalman(CASE.modes[0])
    peer.Q, peer.R, peer.M = np.eye(3), np.eye(1), np.array([[0.5], [-0.3], [0.2]])
    for cov in ss.error_moments(ss.from_filterpy(peer), ss.Kalman(), 4).cov[1:]:
        peer.predict()
        peer.update_correlated(0.0)
        assert_allclose(cov, peer.P)


@pytest.mark.parametrize("kind", ["alpha", "correlated", "class"])
def test_a_fading_memory_filter_is_scored_on_the_system_that_it_believes(kind):
    mode = CASE.modes[0]
    peer = FadingKalmanFilter(1.2, 3, 1) if kind == "class" else KalmanFilter(3, 1)
    if kind != "class":
        peer.alpha = 1.2
    M = np.array([[0.5], [-0.3], [0.2]]) * (kind == "correlated")
    peer.F, peer.H, peer.M = mode.A, mode.H, M
    result, true = ss.error_moments(ss.from_filterpy(peer), steps=4), np.eye(3)
    for step in range(1, 5):
        peer.predict()
        (peer.update_correlated if M.any() else peer.update)(0.0)
        B, K = np.eye(3) - peer.K @ mode.H, peer.K
        true = (
            B @ (mode.A @ true @ mode.A.T + np.eye(3)) @ B.T + K @ K.T - B @ M @ K.T - K @ M.T @ B.T
        )
        assert_allclose(result.claimed_cov[step], peer.P)
        assert_allclose(result.cov[step], true)


def test_a_filterpy_imms_mu_is_one_step_earlier():
    peer = IMMEstimator([kalman(mode) for mode in CASE.modes], np.array([1.0, 0, 0]), CASE.Z)
    assert_allclose(ss.from_filterpy(peer)._truth.prior.entries[0, 0], peer.cbar)
    peer.filters[1].x += 1
    with pytest.raises(ss.SymsldsError, match="same x and P"):
        ss.from_filterpy(peer)


def test_python_control_systems():
    systems = [control.ss(mode.A, mode.b, mode.H, mode.d, dt=0.1) for mode in CASE.modes]
    same_as_the_case(
        ss.from_control(
            systems,
            u=1,
            Q=each("Q"),
            R=each("R"),
            x0=CASE.x0,
            P0=CASE.P0,
            transition=CASE.Z,
            prior=CASE.prior,
        )
    )

    mode = CASE.modes[0]
    model = ss.from_control(systems[0], Q=mode.Q, R=mode.R, x0=CASE.x0, P0=1)
    ahead = control.dlqe(mode.A, np.eye(3), mode.H, mode.Q, mode.R)[1]
    assert_allclose(
        mode.A @ ss.error_moments(model, ss.Kalman(), 300).cov[-1] @ mode.A.T + mode.Q, ahead
    )
    with pytest.raises(ss.SymsldsError, match="c2d"):
        ss.from_control(control.ss(-1, 1, 1, 0), Q=1, R=1, x0=0, P0=1)


def test_an_mmae_bank_never_changes_its_mode():
    peer = MMAEFilterBank([kalman(mode) for mode in CASE.modes], [2.0, 1, 1], 3, H=np.ones((1, 3)))
    truth = ss.from_filterpy(peer)._truth
    assert_allclose(truth.transition.numbers({})[0], np.eye(3))
    assert_allclose(truth.prior.numbers({})[0, 0], [0.5, 0.25, 0.25])
    assert_allclose(truth.modes["mode2"].H.numbers({})[0], peer.H)


def test_an_extended_kalman_filter_is_not_taken_as_linear():
    peer = ExtendedKalmanFilter(2, 1)
    peer.H = np.ones((1, 2))
    with pytest.raises(ss.SymsldsError, match="nonlinear"):
        ss.from_filterpy(peer)


NOISES = {"Q": 1, "R": 1, "x0": [0, 0], "P0": 1}


def test_an_input_that_varies_moves_the_state_as_in_python_control():
    system = control.ss([[0.5, 1], [0, 0.9]], [[0, 1], [1, 2]], [[1, 0]], 0, dt=1)
    inputs = np.array([np.sin(np.arange(1, 7)), np.arange(1.0, 7)])
    states = control.forced_response(system, U=inputs).states
    for u in (["sin(n)", "n"], {"per_step": inputs.T}):
        model = ss.from_control(system, u=u, G=1, Q=1, R=1, x0=[0, 0], P0=1)
        # A filter that is told nothing and never updates stays at 0, so its bias is the state.
        assert_allclose(ss.error_moments(model, ss.Kalman(u=0, gain=0), 5).bias, states.T)


def test_a_continuous_system_is_sampled_as_python_control_does():
    system = control.ss([[0, 1], [-2, -1]], [[0], [1]], [[1, 0]], 0, states=["angle", "rate"])
    model, peer = (
        ss.from_control(system, u=3, dt=0.4, G=system.B, **NOISES),
        control.c2d(system, 0.4),
    )
    assert_allclose(model._truth.modes["only"].A.numbers({})[0], peer.A)
    assert_allclose(model._truth.modes["only"].b.numbers({})[0], 3 * peer.B)
    assert model.state_names == ("angle", "rate")


@pytest.mark.parametrize(
    ("intervals", "more", "words"),
    [
        ([0.3, 3 * 0.1], {}, None),
        ([None, None], {}, None),
        ([None, 0.3], {}, None),
        ([True, 0.3], {}, None),
        ([0.3, 0.31], {}, "different sampling times"),
        ([0, 0.3], {"dt": 0.3}, "different sampling times"),
        ([0.3, 0.3], {"dt": 0.3}, "already discrete"),
    ],
)
def test_sampling_times(intervals, more, words):
    systems = [control.ss(np.eye(2) / 2, [[0], [0]], [[1, 0]], 0, dt=dt) for dt in intervals]
    if words:
        with pytest.raises(ss.SymsldsError, match=words):
            ss.from_control(systems, transition=0.9, **NOISES | more)
    else:
        model = ss.from_control(systems, transition=0.9, **NOISES)
        assert_allclose(model._truth.modes["mode1"].A.numbers({})[0], np.eye(2) / 2)
        assert model.state_names is None


def test_a_fixed_lag_smoother_warns_that_its_lag_is_not_read():
    with pytest.warns(ss.SymsldsWarning, match="not its lag"):
        assert ss.from_filterpy(FixedLagSmoother(2, 1, 4)).states == 2


def test_a_square_root_filter_that_has_been_used():
    peer = SquareRootKalmanFilter(2, 1)
    peer.F, peer.H = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]])
    peer.update(1.0)
    for cov in ss.error_moments(ss.from_filterpy(peer), ss.Kalman(), 3).cov[1:]:
        peer.predict()
        peer.update(0.0)
        assert_allclose(cov, peer.P)


def test_scipys_systems_are_continuous_unless_they_have_an_interval():
    system, noises = signal.StateSpace(-2.0, 1.0, 1.0, 0.0), {"Q": 1, "R": 1, "x0": 0, "P0": 1}
    with pytest.raises(ss.SymsldsError, match="continuous"):
        ss.from_control(system, **noises)
    for each_system, more in (system, {"dt": 0.5}), (system.to_discrete(0.5), {"G": 1}):
        model = ss.from_control(each_system, **noises | more)
        assert_allclose(model._truth.modes["only"].A.numbers({}), np.exp(-1))


def test_a_q_that_could_be_the_inputs_stays_on_the_state_with_a_warning():
    system = control.ss(np.eye(2) / 2, [[0], [1]], [[1, 0]], 0, dt=1)
    with pytest.warns(ss.SymsldsWarning, match="Q: .*through B"):
        model = ss.from_control(system, **NOISES)
    for clear in ({"G": 1}, {"Q": np.eye(2)}):
        other = ss.from_control(system, **NOISES | clear)
        assert other._truth.modes["only"].Q.same_as(model._truth.modes["only"].Q)
