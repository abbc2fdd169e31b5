"""The expected NIS and NEES, the gain and the predicted covariance."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given
from numpy.testing import assert_allclose

import symslds as ss
from tests import linear_sums
from tests.hard_models import hard_cases
from tests.strategies import cases, fewer, make_case

CV = {"A": [[1, 1], [0, 1]], "Q": [0, 0.04], "x0": [0, 0]}


def assert_equals_reference(case, steps):
    found = ss.error_moments(case.system(), case.filter(), steps, consistency=True)
    expected = linear_sums.consistency(case, steps)
    assert_allclose(found.nis[1:], expected["nis"], 1e-6)
    assert_allclose(found.nees[1:], expected["nees"], 1e-6)
    if len(case.bank) > 1:
        assert (found.gain, found.predicted_covariance) == (None, None)
        return
    P = expected["predicted_covariance"]
    spread = np.sqrt(P.diagonal(0, 1, 2))[..., None]
    gap = np.abs(found.predicted_covariance[1:] - P)
    assert (gap <= 1e-6 * np.abs(P) + 1e-12 * spread * spread.mT).all()
    largest = spread / np.sqrt(case.bank[0].R.diagonal().astype(float))
    gap = np.abs(found.gain[1:] - expected["gain"])
    assert (gap <= 1e-6 * np.abs(expected["gain"]) + 1e-12 * largest).all()


@fewer(2)
@given(cases(modes=2, gains=("recursive", "fixed", "path"), singular=False))
def test_under_mismatch_and_switching(case):
    assert_equals_reference(case, 3)


@fewer(2)
@given(hard_cases(most_parts=1))
def test_with_vague_priors_mixed_units_and_spare_sensors(case):
    assume(case.own_P0.diagonal().all())
    assert_equals_reference(case, 7 if len(case.modes) == 1 else 2)


def test_a_consistent_filter_has_the_sensors_that_report_and_its_states():
    model = ss.SLDS(
        **CV, P0=1e12, H=[[1, 0], [1, 0]], R=[1e-4, 4], M=[[0, 0], [0, 0.1]], every=[3, 1]
    )
    for spec in (ss.Kalman(), ss.Kalman(lag=2), ss.Kalman(ahead=2), ss.Kalman(lag="all")):
        found = ss.error_moments(model, spec, 6, consistency=True)
        assert_allclose(found.nis, [np.nan, 1, 1, 2, 1, 1, 2], 1e-6)
        assert_allclose(found.nees, 2, 1e-6)
        plain = ss.error_moments(model, ss.Kalman(), 6, consistency=True)
        assert_allclose(found.gain, plain.gain, 1e-6)


def test_best_linear_is_consistent_only_from_the_true_start():
    case = make_case(3, m=2).floats()
    found = ss.error_moments(case.system(), ss.BestLinear(), 4, consistency=True)
    assert_allclose([found.nis[1:], found.nees[1:]], 2)
    one = replace(case, modes=case.modes[:1], Z=np.eye(1), prior=np.ones(1)).system()
    best, kalman = (
        ss.error_moments(one, kind(x0=[4, 1], P0=3), 4, consistency=True)
        for kind in (ss.BestLinear, ss.Kalman)
    )
    assert_allclose([best.nis, best.nees], [kalman.nis, kalman.nees])


def test_the_innovation_sees_a_state_that_the_error_does_not():
    model = ss.SLDS(A=0.5, Q=3, H=1, R=1, x0=0, P0=4)
    found = ss.error_moments(model, ss.Kalman(H=0), 3, consistency=True)
    assert_allclose(found.nis[1:], 5)


@pytest.mark.parametrize("H", [[1, 0], [0.3, 0.7]])
def test_a_singular_claim_has_no_nees_and_keeps_the_rest(H):
    model = ss.SLDS(**CV, P0=1, H=[H, H], R=0)
    found = ss.error_moments(model, ss.Kalman(), 300, consistency=True)
    assert np.isnan(found.nees[1:]).all()
    assert_allclose(found.nis[1:], 1, 1e-6)
    assert "singular" in found.notes[0]


def test_a_filter_given_as_equations_has_only_a_nees():
    model = ss.SLDS(A=0.9, Q=1, H=1, R=1, x0=0, P0=1)
    step = ["P = A*P*A' + Q", "K = P*inv(P + R)", "P = P - K*P", "xh = A*xh + K*(y - A*xh)"]
    lines = ss.Equations({"xh": "x0", "P": "P0"}, step, "xh", claimed="P", Q=0.1)
    own, built_in = (
        ss.error_moments(model, spec, 5, consistency=True) for spec in (lines, ss.Kalman(Q=0.1))
    )
    assert_allclose(own.nees, built_in.nees)
    assert (own.nis, own.gain) == (None, None)
