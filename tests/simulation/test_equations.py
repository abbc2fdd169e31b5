"""A filter's own lines, smoothers and predictors, on the same samples as the built-in filters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import symslds as ss
from symslds.api.simulate import simulate_together
from symslds.filters.base import resolve
from symslds.filters.equations import Equations
from symslds.simulation import equations

GIVEN = {
    "modes": {"slow": {"A": [[0.9, 0.3], [0, 0.8]]}, "fast": {"A": [[0.5, -0.4], [0.4, 0.5]]}},
    "b": [[0.2], [-0.1]],
    "Q": np.diag([0.1, 0.3]),
    "H": [[1, 0], [1, 1]],
    "R": np.diag([1, 4]),
    "x0": [1, -1],
    "P0": np.diag([2, 1]),
    "transition": [[0.9, 0.1], [0.3, 0.7]],
}
MODEL = ss.SLDS(**GIVEN)
COVARIANCE = "P = A*P*A' + Q\nS = H*P*H' + R\nK = P*H'*inv(S)\n{}\nP = (I - K*H)*P"
UPDATES = [
    "xh = A*xh + b + K*(y - H*(A*xh + b))",
    "xh = A*xh + b\nxh = xh + ((y - H*xh)'*inv(S)*H*P)'",
    "xh = [I - K*H, K]*[A*xh + b; y]",
]


def written_out(update=UPDATES[0], **options):
    start = {"xh": "x0", "P": "P0"}
    options = {"claimed": "P"} | options
    return Equations(start, COVARIANCE.format(update), "xh", **options)


def check_alike(model, first, second, steps=6, rtol=1e-9, **options):
    a, b = (ss.simulate(model, spec, steps, 100, **options) for spec in (first, second))
    for name in ("mse", "bias", "variance", "claimed_variance"):
        assert_allclose(getattr(a, name), getattr(b, name), rtol=rtol, atol=rtol)


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("compiled", [False, True])
def test_the_built_in_filters_written_out(update, compiled):
    check_alike(MODEL, written_out(update, mode=0), ss.Kalman(0), compiled=compiled)
    check_alike(MODEL, written_out(update, detection=0.8), ss.Switching(0.8), compiled=compiled)


def test_lines_too_costly_for_decimals_are_run_in_doubles(monkeypatch):
    monkeypatch.setattr(equations, "_MOST_DECIMAL_OPERATIONS", 0)
    check_alike(MODEL, written_out(detection=0.8), ss.Switching(0.8))


def test_a_sensor_that_does_not_report_is_left_out_of_an_inverse():
    check_alike(ss.SLDS(**GIVEN, every=[3, 1]), written_out(mode=0), ss.Kalman(0))


def test_a_vague_prior_does_not_spoil_the_short_form_of_the_update():
    model = ss.SLDS(A=[[1, 1], [0, 1]], Q=0, H=[[1, 0], [1, 0]], R=[1, 4], x0=[0, 0], P0=1e16)
    check_alike(model, written_out(), ss.Kalman(), rtol=1e-5)


def test_with_no_claim_there_is_none():
    assert np.isnan(ss.simulate(MODEL, written_out(mode=0, claimed=None), 3, 10).claimed_mse).all()


def test_a_line_with_no_value_is_named():
    spec = Equations({"xh": "x0", "W": "3*P0"}, "W = W - I\nxh = xh + inv(W)*y", "xh", mode=0)
    with pytest.raises(ss.SymsldsError, match=r"step.*at step 3, it inverts a singular matrix"):
        ss.simulate(MODEL, spec, 5, 10)


def joint_covariance(A, Q, R, P0, steps):
    """Of x_0..x_N and y_1..y_N, for a scalar system with H = 1."""
    sources = np.diag(np.sqrt([P0, *[Q] * steps, *[R] * steps]))
    xs = [sources[0]]
    for nu in sources[1 : steps + 1]:
        xs.append(A * xs[-1] + nu)
    rows = np.vstack([xs, xs[1:] + sources[steps + 1 :]])
    return rows @ rows.T


@pytest.mark.parametrize(("lag", "ahead"), [(1, 0), (3, 0), (0, 1), (0, 3)])
@pytest.mark.parametrize("compiled", [False, True])
def test_smoothers_and_predictors_are_conditional_means(lag, ahead, compiled):
    model, C = ss.SLDS(A=0.9, b=1, Q=0.5, H=1, R=2, x0=3, P0=4), joint_covariance(0.9, 0.5, 2, 4, 6)
    result = ss.simulate(model, ss.Kalman(lag=lag, ahead=ahead), 6, 5000, compiled=compiled)
    for n in range(7):
        x, ys = max(n - lag, 0), np.arange(7, 7 + n - ahead)
        expected = C[x, x] - C[x, ys] @ np.linalg.solve(C[np.ix_(ys, ys)], C[ys, x])
        assert result.claimed_mse[n] == pytest.approx(expected, rel=1e-9)
        assert abs(result.mse[n] - expected) < 4 * result.stderr[n]


def test_simulation_agrees_with_prediction():
    filters = {
        "switching": written_out(detection=0.8),
        "late": written_out(mode=1, lag=2),
        "smoother": ss.Kalman(0, lag=2),
        "steady smoother": ss.Kalman(0, lag=1, gain="steady"),
        "predictor": ss.Kalman(0, ahead=2),
        "steady predictor": ss.Kalman(1, ahead=1, gain="steady"),
    }
    result = ss.compare(MODEL, filters, 8, runs=20_000)
    assert result.agreement.agrees
    for name in list(filters)[1:]:
        assert_allclose(result.simulated[name].claimed_mse, result[name].claimed_mse, rtol=1e-6)


def test_a_smoother_keeps_its_plain_mean_when_the_variance_is_reduced():
    filters = {"smoother": resolve(MODEL, ss.Kalman(0, lag=2)), "imm": resolve(MODEL, ss.IMM())}
    simulation = simulate_together(MODEL, filters, 5, 100, 0, reduce_variance=True)
    plain, best = simulation.results["smoother"], simulation.best.results["smoother"]
    assert_allclose(best.mse, plain.mse)
    assert_allclose(best.cov, plain.cov)
