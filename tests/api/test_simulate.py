"""Estimates with the variance reduced, and to a given precision."""

import decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import symslds as ss
from symslds.api.simulate import simulate_together
from symslds.filters.base import resolve
from tests.strategies import make_case

STICKY = ss.load("sticky").model


def reduced(model, spec, steps, runs, seed=0, **options):
    filters = {"f": resolve(model, spec)}
    return simulate_together(model, filters, steps, runs, seed, reduce_variance=True, **options)


@pytest.mark.slow
def test_an_imm_on_sticky_has_under_a_third_of_the_plain_standard_error():
    simulation = reduced(STICKY, ss.IMM(), 50, 4000)
    plain, best = simulation.results["f"], simulation.best.results["f"]
    assert (best.stderr <= plain.stderr / 3).all()
    assert (np.abs(best.mse - plain.mse) < 4 * plain.stderr).all()
    assert_array_equal(plain.mse, ss.simulate(STICKY, ss.IMM(), 50, 4000).mse)


@pytest.mark.parametrize("covariance", [True, False])
def test_it_is_unbiased_for_the_bias_and_the_covariance_too(covariance):
    """The filter is linear and tracks a mixture of the states, so the right answer is known."""
    case = make_case(3, z=3, m=2, J=2, k=2)
    exact = ss.error_moments(case.system(), case.filter(), 4)
    results = [
        reduced(case.system(), case.filter(), 4, 500, seed, covariance=covariance).best.results["f"]
        for seed in range(25)
    ]
    for name in ("mse", "bias", "cov" if covariance else "variance"):
        values = np.array([getattr(result, name) for result in results])
        gaps = np.abs(values.mean(axis=0) - getattr(exact, name))
        assert (gaps <= 4.5 * values.std(axis=0) / 5 + 1e-12).all()
    assert_allclose(results[0].mse, (results[0].bias ** 2 + results[0].variance).sum(axis=1))


@pytest.mark.slow
def test_an_imms_estimate_is_unbiased_and_its_standard_error_true():
    model = ss.SLDS(
        A=[0.9, 0.3], Q=[0.1, 1], H=1, R=0.3, x0=2, P0=1, transition=[[0.9, 0.1], [0.2, 0.8]]
    )
    plain = ss.simulate(model, ss.IMM(), 6, 400_000, compiled=False)
    results = [reduced(model, ss.IMM(), 6, 500, seed).best.results["f"] for seed in range(1, 81)]
    means, lasts = (
        np.array([f(r) for r in results]) for f in (lambda r: r.mean_mse, lambda r: r.mse[-1])
    )
    for values, stderr, truth, noise in (
        (means, [r.mean_stderr for r in results], plain.mean_mse, plain.mean_stderr),
        (lasts, [r.stderr[-1] for r in results], plain.mse[-1], plain.stderr[-1]),
    ):
        assert 0.8 < values.std() / np.mean(stderr) < 1.25
        assert abs(values.mean() - truth) < 3.5 * np.hypot(noise, values.std() / 80**0.5)


def test_the_known_mode_filter_is_left_out_where_it_would_cost_too_much():
    model = ss.SLDS(A=0.9 * np.eye(30), Q=1, H=np.ones((1, 30)), R=1, x0=np.zeros(30), P0=1)
    small = ss.Kalman(tracks=np.ones((1, 30)), A=0.9, Q=30, H=1)
    simulation = reduced(model, ss.IMM(bank=[small], transition=1), 3, 50)
    assert simulation.best is simulation


def test_it_runs_until_the_precision_is_reached():
    first, again = (reduced(STICKY, ss.IMM(), 5, 100, precision=0.002) for _ in range(2))
    result = first.best.results["f"]
    assert 0.0015 < result.mean_stderr / result.mean_mse <= 0.002
    assert result.count == first.runs > 100
    assert_array_equal(again.best.results["f"].mse, result.mse)
    assert reduced(STICKY, ss.IMM(), 5, 100, precision=0.5).runs == 100


@pytest.mark.parametrize("precision", [0, -1, 1, float("nan"), "1%", True, 1e-9, 1e-300])
def test_a_precision_that_cannot_be_met_is_refused_at_once(precision):
    with pytest.raises(ss.SymsldsError, match="precision"):
        reduced(STICKY, ss.IMM(), 5, 100, precision=precision)


def test_it_gives_up_on_a_heavy_tail_and_says_so(monkeypatch):
    monkeypatch.setattr("symslds.api.simulate._MOST_UNTRUSTED_RUNS", 2000)
    model = ss.SLDS(A=1.25, Q=1, H=[1, 0], R=2.5, x0=0, P0=1, transition=[[0.3, 0.7], [0.3, 0.7]])
    result = reduced(model, ss.KnownMode(), 60, 500, precision=0.001).best.results["f"]
    assert "did not reach the precision" in result.notes[-1]


def test_a_callers_decimal_context_changes_nothing():
    own = ss.Equations({"xh": "x0"}, "xh = xh + inv(R + 2*I)*(y - xh)", "xh")

    def mse():
        with pytest.warns(ss.SymsldsWarning, match="semi-definite"):
            model = ss.SLDS(A=1, Q=[[0.3333, 0.5774], [0.5774, 1]], H=1, R=0.1, x0=[0, 0], P0=1)
        return ss.simulate(model, own, 3, 20).mse

    with decimal.localcontext(prec=2, traps=list(decimal.getcontext().traps)):
        trapped = mse()
    assert_array_equal(trapped, mse())
