"""Filters given as equations, smoothers and predictions keep the engine's promises."""

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

import symslds as ss
from symslds.api.long_run import steady_filter
from symslds.filters.base import resolve
from symslds.filters.equations import Equations
from tests import many_digits
from tests.hard_models import hard_cases

GAIN = "P = A*P*A' + Q; K = P*H'*inv(H*P*H' + R)\n"
MEAN = "xh = A*xh + b; xh = xh + K*(y - H*xh - d)\n"
KALMAN = {
    "start": {"xh": "x0", "P": "P0"},
    "step": GAIN + MEAN + "P = (I - K*H)*P",
    "estimate": "xh",
    "claimed": "P",
}
INFORMATION = {
    "start": {"Y": "inv(P0)", "v": "Y*x0"},
    "step": """
        ahead = inv(A*inv(Y)*A' + Q)
        v = ahead*(A*inv(Y)*v + b) + H'*inv(R)*(y - d)
        Y = ahead + H'*inv(R)*H""",
    "estimate": "inv(Y)*v",
    "claimed": "inv(Y)",
}
CV = [[1, 1], [0, 1]]
NOISE = [[1 / 4, 1 / 2], [1 / 2, 1]]


def tracker(**more):
    return ss.SLDS(**{"A": CV, "Q": NOISE, "H": [1, 0], "R": 9, "x0": [0, 0], "P0": 100} | more)


def limit(model, spec):
    return ss.steady_state(model, {"f": spec})["f"]


@settings(max_examples=settings().max_examples // 2)
@given(hard_cases(most_parts=1))
@pytest.mark.slow
def test_the_kalman_filter_as_equations_equals_the_many_digit_reference(case):
    case = type(case)(**vars(case) | {"gain": "recursive"})
    own = {key: value for key, value in vars(case.filter()).items() if key in vars(Equations())}
    result = ss.error_moments(case.system(), Equations(**own | KALMAN), 12)
    many_digits.errors(case, 12).check(result.bias, result.variance)


@pytest.mark.parametrize("lines", [KALMAN, INFORMATION])
@pytest.mark.parametrize("given", [{"P0": 1e16}, {"x0": [6.4e12, 7e3], "b": [1, 2], "d": 5}])
def test_a_vague_prior_and_a_far_origin_cost_no_digits(lines, given):
    model = tracker(**given)
    own, built_in = (
        ss.error_moments(model, spec, 20, budget=True)
        for spec in (Equations(**lines, R=4), ss.Kalman(R=4))
    )
    assert_allclose(own.variance, built_in.variance, rtol=1e-6)
    assert_allclose(own.claimed_variance, built_in.claimed_variance, rtol=1e-6)
    assert_allclose(own.bias, 0, atol=1e-6)
    for source, part in built_in.budget.items():
        assert_allclose(own.budget[source], part, rtol=1e-6, atol=1e-9)


def test_the_error_of_a_matched_filter_never_sees_the_state():
    model = ss.SLDS(A=3, Q=1, H=1, R=1, x0=1, P0=1)
    result = ss.error_moments(model, Equations(**KALMAN), 1000)
    assert result.mse[-1] == pytest.approx(limit(model, ss.Kalman()).mse)


@pytest.mark.parametrize(
    "spec",
    [
        Equations({"xh": "x0"}, MEAN, "xh", matrices={"K": [0.5, 0.2]}),
        Equations(
            {"xh": "x0"}, "xh = F*xh + K*(y - H*F*xh)", "xh", matrices={"K": [0.5, 0.2], "F": CV}
        ),
        Equations({"p": 0, "v": 0}, "r = y - p - v; p = p + v + r/2; v = v + r/5", "[p; v]"),
        # The prediction is carried, and the estimate made from it.
        Equations(
            {"xh": "x0", "xp": "A*x0"},
            "xh = xp + K*(y - H*xp); xp = A*xh",
            "xh",
            matrices={"K": [0.5, 0.2]},
        ),
    ],
)
def test_an_unbounded_state_with_a_bounded_error_gets_its_limit(spec):
    expected = limit(tracker(), ss.Kalman(gain=[0.5, 0.2]))
    assert_allclose(limit(tracker(), spec).variance, expected.variance, rtol=1e-6)


def test_a_filter_that_ignores_the_velocity_diverges():
    spec = Equations({"xh": "x0"}, "xh = xh + K*(y - H*xh)", "xh", matrices={"K": [0.5, 0]})
    assert limit(tracker(), spec).bounded is False


def test_several_rates_give_each_phase_a_limit():
    model = tracker(H=1, R=[9, 1], every=[3, 2])
    own, built_in = limit(model, Equations(**KALMAN)), limit(model, ss.Kalman())
    assert_allclose(own.cycle_mse, built_in.cycle_mse, rtol=1e-6)
    assert own.claimed_mse == pytest.approx(built_in.claimed_mse)


def test_a_claim_that_grows_is_not_given_a_limit():
    model = ss.SLDS(A=[0.5, 1], Q=1, H=[1, 0], R=1, x0=[0, 0], P0=1, weights=[1, 0])
    found = limit(model, Equations(**KALMAN))
    assert found.mse == pytest.approx(limit(model, ss.Kalman()).mse)
    assert not np.isfinite(found.claimed_variance[1])


def test_a_gain_that_never_settles_gives_no_limit():
    model = ss.SLDS(A=1, Q=0, H=1, R=1, x0=0, P0=1)
    found = steady_filter(model, resolve(model, Equations(**KALMAN)), most_seconds=1)
    assert found.bounded is None
    assert "had not settled" in found.note


def test_a_line_without_a_value_is_named():
    with pytest.raises(ss.SymsldsError, match=r"start\.Y: at step 0, it inverts a singular"):
        ss.error_moments(tracker(P0=0), Equations(**INFORMATION), 5)
    lines = KALMAN | {"step": KALMAN["step"] + "\nP = P*sqrt(3 - trace(P))"}
    with pytest.raises(ss.SymsldsError, match="line 4: at step 1, its sqrt"):
        ss.error_moments(tracker(), Equations(**lines), 5)


def test_a_smoother_with_a_vague_prior_and_a_constant_bias():
    model = ss.SLDS(A=1, Q=0, H=1, R=1, x0=0, P0=1e16)
    assert_allclose(ss.error_moments(model, ss.Kalman(lag=3), 8).mse[1:], 1 / np.arange(1, 9))
    assert limit(model, ss.Kalman(lag=3)).mse == 0


def test_a_smoother_written_out_equals_the_built_in_one():
    step = """
        C = P*A'; P = A*P*A' + Q; W = H'*inv(H*P*H' + R)
        r = y - H*A*xh; past = xh + C*W*r; xh = A*xh + P*W*r
        P = P - P*W*H*P"""
    own = Equations({"past": "x0", "xh": "x0", "P": "P0"}, step, "past", lag=1, R=4)
    model = tracker(x0=[6.4e12, 0])
    built_in = ss.Kalman(lag=1, R=4)
    assert_allclose(*(ss.error_moments(model, spec, 9).mse for spec in (own, built_in)), rtol=1e-9)
    assert limit(model, own).mse == pytest.approx(limit(model, built_in).mse)


@pytest.mark.parametrize("gain", ["recursive", "steady", [0.5, 0.2]])
def test_a_prediction_adds_the_process_noise_of_its_steps(gain):
    model = tracker(x0=[6.4e12, 0], M=[0.5, 1])
    now, ahead = (ss.error_moments(model, ss.Kalman(gain=gain, ahead=k), 9) for k in (0, 2))
    A = np.array(CV)
    expected = A @ (A @ now.cov[:-2] @ A.T + NOISE) @ A.T + NOISE
    assert_allclose(ahead.cov[2:], expected, rtol=1e-9)
    assert_allclose(ahead.claimed_cov, ahead.cov, rtol=1e-9)


def test_a_predictor_serves_wherever_the_filter_does():
    """Two readings of one sensor make S singular, and a constant's gain decays like 1/n."""
    twins = ss.SLDS(A=0.9, Q=1, H=[[1], [1]], R=[[1, 1], [1, 1]], x0=0, P0=1)
    biased = ss.SLDS(A=[0.9, 1], Q=[1, 0], H=[1, 1], R=1, x0=[0, 0], P0=1)
    expected = pytest.approx(1.48389990267865)
    assert ss.error_moments(twins, ss.Kalman(ahead=1), 40).mse[40] == expected
    assert limit(biased, ss.Kalman(ahead=1)).mse == expected


@pytest.mark.slow
def test_a_hundred_updates_in_a_row():
    """Each takes a share of the measurement, so together they are the Kalman filter."""
    update = "K = P*H'*inv(H*P*H' + 100*R); xh = xh + K*(y - H*xh); P = (I - K*H)*P\n"
    spec = Equations(**KALMAN | {"step": "P = A*P*A' + Q; xh = A*xh\n" + 100 * update})
    found, expected = (ss.error_moments(tracker(), each, 5).mse for each in (spec, ss.Kalman()))
    assert_allclose(found, expected, rtol=1e-9)
