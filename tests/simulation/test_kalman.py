"""The simulator's filters on hard models, against many-digit arithmetic."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import symslds as ss
from symslds.simulation.factors import factorise, triangularise
from tests import many_digits
from tests.hard_models import hard_cases


def mean_squares(result):
    return result.bias**2 + result.variance


@given(hard_cases())
def test_hard_models_are_simulated_rightly_or_not_at_all(case):
    expected = many_digits.errors(case, 8)
    result = ss.simulate(case.system(), case.filter(), 8, runs=1000)
    if len(case.bank) == 1:
        atol = 1e-18 * expected.scale + 1e-26 * expected.claimed.max(axis=0)
        assert (
            np.abs(result.claimed_variance - expected.claimed) <= 1e-6 * expected.claimed + atol
        ).all()
    close = np.abs(result.mse - expected.mse) <= 6 * result.stderr + 1e-6 * expected.mse
    assert (close | np.isnan(result.mse)).all() or "cannot be trusted" in str(result)


@pytest.mark.parametrize("spec", [ss.KnownMode(), ss.BestLinear(), ss.IMM(), ss.GPB(1), ss.GPB(2)])
def test_every_filter_keeps_its_digits_with_a_vague_prior_and_no_process_noise(spec):
    """The modes are alike, so this is a straight line fitted to two sensors' readings."""
    A, R = np.array([[1.0, 1], [0, 1]]), np.array([1.0, 4])
    model = ss.SLDS(
        A=[A, A],
        Q=0,
        H=[[1, 0], [1, 0]],
        R=np.diag(R),
        x0=[0, 0],
        P0=1e16,
        transition=[[0.9, 0.1], [0.3, 0.7]],
    )
    result = ss.simulate(model, spec, 10, runs=2000)
    design = np.vander(np.arange(-9.0, 1), 2, increasing=True)
    expected = np.linalg.inv(design.T @ design * (1 / R).sum()).diagonal()
    assert_allclose(result.claimed_variance[-1], expected, rtol=1e-6)
    assert abs(result.mse[-1] - expected.sum()) < 4 * result.stderr[-1]
    assert not result.notes


def test_best_linear_with_a_vague_prior_and_modes_that_differ():
    def claimed(p0):
        model = ss.SLDS(
            A=[[1, 1], [0, 1]],
            modes={"calm": {"Q": [0, 1e-4], "d": 3}, "rough": {"Q": [0, 1]}},
            H=[1, 0],
            R=1,
            x0=[6.4e6, 0],
            P0=p0,
            transition=[[0.9, 0.1], [0.3, 0.7]],
        )
        result = ss.simulate(model, ss.BestLinear(), 8, runs=3000)
        assert (np.abs(result.mse - result.claimed_mse) < 4 * result.stderr).all()
        return result.claimed_variance[3:]

    assert_allclose(claimed(1e16), claimed(1e9), rtol=1e-6)


@pytest.mark.parametrize("spec", [ss.Kalman(R=0), ss.IMM(bank=[ss.Kalman(R=0)], transition=1)])
def test_a_sensor_that_repeats_an_earlier_one_gets_no_gain(spec):
    """The filter believes both to be exact, so its error is the first one's noise."""
    model = ss.SLDS(A=0.9, Q=1, H=[[0.1], [0.3]], R=[0.01, 100], x0=0, P0=1)
    result = ss.simulate(model, spec, 4, runs=4000)
    assert (np.abs(result.mse[1:] - 1) < 4 * result.stderr[1:]).all()


def test_round_off_in_a_state_that_is_known_exactly_earns_no_gain():
    """Two exact readings fix a rotating state for ever, so the third must be ignored."""
    model = ss.SLDS(A=[[0.6, -0.8], [0.8, 0.6]], Q=0, H=[1, 0.3], R=1, x0=[0, 0], P0=1)
    result = ss.simulate(model, ss.Kalman(R=0), 12, runs=50)
    assert_allclose(result.mse[2:], result.mse[2], rtol=1e-9)
    assert not result.claimed_mse[2:].any()


@pytest.mark.parametrize("rank", [1, 3, 5])
def test_factors_of_any_rank_and_scale(rank):
    rng = np.random.default_rng(rank)
    root = rng.normal(size=(5, rank)) * np.logspace(-12, 12, 5)[:, None]
    factors = factorise(root @ root.T)
    assert_allclose(factors.covariance()[..., 0], root @ root.T, rtol=1e-9)
    assert np.count_nonzero(factors.D) == rank


def test_lapack_and_gram_schmidt_give_the_same_factors():
    rng = np.random.default_rng(0)
    W, weights = rng.normal(size=(4, 7, 3)), rng.random((7, 3)) * np.logspace(0, 12, 7)[:, None]
    W[1] = 0
    together = triangularise(W.copy(), weights)
    for run in range(3):
        alone = triangularise(W[..., run, None].copy(), weights[:, run, None])
        assert_allclose(alone.L[..., 0], together.L[..., run], rtol=1e-9)
        assert_allclose(alone.D[..., 0], together.D[..., run], rtol=1e-9)


@given(
    hard_cases(modes=1, kinds=("decay", "walk", "velocity", "seasonal"), most_parts=1, vaguest=4)
)
def test_a_steady_gain_is_the_limit_of_the_recursive_one(case):
    if (K := many_digits.steady_gain(case, steps=400)) is not None:
        expected = many_digits.errors(replace(case, gain=K), 6).claimed
        result = ss.simulate(case.system(), replace(case, gain="steady").filter(), 6, runs=2)
        assert (np.abs(result.claimed_variance - expected) <= 1e-6 * expected.max(axis=0)).all()


def clock():
    T, q1, q2, q3 = 86400.0, 1e-22, 2e-31, 1e-48
    drift = [
        [T**5 / 20, T**4 / 8, T**3 / 6],
        [T**4 / 8, T**3 / 3, T**2 / 2],
        [T**3 / 6, T**2 / 2, T],
    ]
    Q = q3 * np.array(drift)
    Q[:2, :2] += [[q1 * T + q2 * T**3 / 3, q2 * T**2 / 2], [q2 * T**2 / 2, q2 * T]]
    A = [[1, T, T**2 / 2], [0, 1, T], [0, 0, 1]]
    return ss.SLDS(A=A, Q=Q, H=[1, 0, 0], R=1e-16, x0=[0, 0, 0], P0=[1e-12, 1e-22, 1e-34])


def test_the_steady_gain_of_a_clock_in_seconds():
    result = ss.simulate(clock(), ss.Kalman(gain="steady"), 200, runs=2)
    assert result.claimed_mse[-1] == pytest.approx(9.430950921220392e-16, rel=1e-6, abs=0)


def test_the_steady_gain_of_a_seasonal_model_is_not_a_pause_on_the_way():
    model = ss.SLDS(A=[[0, 0.95], [1, 0]], Q=[1e-4, 0], H=[1, 0], R=1, x0=[0, 0], P0=1)
    result = ss.simulate(model, ss.Kalman(gain="steady"), 300, runs=2)
    assert result.claimed_mse[-1] == pytest.approx(0.0020304308896255422, rel=1e-6)


def test_a_constant_bias_has_no_steady_gain_and_an_unseen_walk_does_not_matter():
    """What is left is a scalar random walk, whose predicted variance is the golden ratio."""
    model = ss.SLDS(A=1, Q=[1, 0, 5], H=[1, 1, 0], R=1, x0=[0, 0, 0], P0=[1, 3, 1])
    K = [[(5**0.5 - 1) / 2], [0], [0]]
    steady, given = (ss.simulate(model, ss.Kalman(gain=g), 9, runs=20) for g in ("steady", K))
    assert_allclose(mean_squares(steady), mean_squares(given), rtol=1e-6)
    assert not steady.notes
