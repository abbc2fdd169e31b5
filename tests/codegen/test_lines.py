"""Generated code for filters that are given as equations, and for `lag` and `ahead`."""

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import symslds as ss
from tests.codegen.targets import load, unroll_up_to
from tests.codegen.test_targets import check
from tests.strategies import fewer
from tests.strategies_equations import affine_filters, exact_error

KALMAN = {
    "start": {"xh": "x0", "P": "P0"},
    "step": """
        P = A*P*A' + Q
        K = P*H'*inv(H*P*H' + R)
        xh = A*xh + K*(y - H*A*xh)
        P = (I - K*H)*P
    """,
    "estimate": "xh",
}
TRACKER = {"A": [[1, 1], [0, "a"]], "Q": [0, 1], "H": [[1, 0], [1, 1]], "R": [1, 4], "x0": [0, 1]}


@pytest.mark.parametrize(
    ("target", "unroll", "share"),
    [("numpy", 3000, 4), ("numpy", 1, 6), ("c", 1, 12), ("matlab", 1, 25)],
)
@pytest.mark.slow
def test_random_affine_filters(target, unroll, share, monkeypatch):
    unroll_up_to(unroll, target, monkeypatch)

    @fewer(share)
    @given(affine_filters())
    def run(affine):
        _, bias, variance = check(affine.system(), affine.filter(), target, steps=4).moments(2)
        mean, covariance = exact_error(affine, 2)
        assert_allclose(
            [bias[2], variance[2]], [mean, covariance.diagonal()], rtol=1e-8, atol=1e-10
        )

    run()


@pytest.mark.parametrize("unroll", [3000, 1])
@pytest.mark.parametrize(
    "spec",
    [
        ss.Kalman(R=2, lag=2),
        ss.Kalman(R=2, ahead=2, gain="steady"),
        ss.Equations(**KALMAN | {"start": {"xh": "A*x0", "P": "sqrt(trace(P0))*P0 + H'*H"}}),
    ],
    ids=["lag", "ahead", "lines"],
)
def test_smoothers_predictors_and_sensors_that_do_not_report(spec, unroll, monkeypatch):
    unroll_up_to(unroll, "numpy", monkeypatch)
    rates = {} if getattr(spec, "ahead", None) else {"every": [1, 2]}
    check(ss.SLDS(**TRACKER, P0=1, parameters={"a": 0.9}, **rates), spec, "numpy")


def test_lines_that_lose_their_digits_give_nan_and_a_sweep_recovers():
    """As written, the short update and the inverse of S fail long before the built-in filter."""
    model = ss.SLDS(**TRACKER, P0="p0", parameters={"a": 1, "p0": 1})
    specs, p0 = {"lines": ss.Equations(**KALMAN), "kalman": ss.Kalman()}, np.geomspace(1, 1e18, 73)
    lines, kalman = (load(ss.generate(model, spec)).mse(10, p0=p0) for spec in specs.values())
    assert np.isfinite(lines[p0 < 1e6]).all()
    assert not (np.abs(lines / kalman - 1) > 2e-6).any()
    grid = ss.sweep(model, {"p0": [1, 1e18]}, specs, 10, compiled=False)
    assert_allclose(grid.mse["lines"], grid.mse["kalman"], rtol=2e-6)
