"""Steps are skipped only where they could change nothing."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

import symslds as ss
from symslds.numeric.recursion import horizon
from symslds.numeric.recursion.compiled import steps as compiled
from symslds.numeric.settling import Distribution, relative_gap
from symslds.support import extras
from tests import many_digits
from tests.hard_models import exact
from tests.numeric.test_lines import KALMAN
from tests.reference import Case, Model

CV = [[1, 1], [0, 1]]
TRACKER = {"A": CV, "Q": [0.1, 1], "H": [[1, 0], [0, 1]], "R": [4, 1], "x0": [5, 1], "P0": 10}


@pytest.fixture(params=["numpy", "numba"])
def taken(request, monkeypatch):
    """Short windows, with or without Numba. Gives the last step that each half computed."""
    last = {}

    def watch(owner, method, half):
        original = getattr(owner, method)

        def watched(self, state, window, *rest):
            last[half] = window.steps[-1]
            return original(self, state, window, *rest)

        monkeypatch.setattr(owner, method, watched)

    monkeypatch.setattr(compiled, "_LEAST_STEPS", 0)
    monkeypatch.setattr(extras, "installed", lambda _: request.param == "numba")
    for name in ("_LEAST_STEPS_TO_SETTLE", "_WINDOW", "_COMPILED_WINDOW"):
        monkeypatch.setattr(horizon, name, 12)
    if request.param == "numba":
        watch(compiled.CompiledGains, "advance", "gains")
        watch(compiled.CompiledMoments, "advance", "moments")
    else:
        watch(horizon.Recursion, "advance_gains", "gains")
        watch(horizon.Recursion, "advance_moments", "moments")
    monkeypatch.setattr("symslds.api.error_moments.divergence", lambda *_: "")
    return last


def unsettled(monkeypatch, *arguments, **options):
    monkeypatch.setattr(horizon, "_LEAST_STEPS_TO_SETTLE", np.inf)
    return ss.error_moments(*arguments, **options)


SWITCHING = {"modes": {"a": {"A": 0.9}, "b": {"A": 0.5, "b": [1, 0]}}, "transition": 0.6}


@pytest.mark.parametrize(
    ("changes", "filter", "covariance", "moments_settle"),
    [
        ({}, ss.Kalman(Q=3, d=[1, 0]), True, True),
        ({"every": [5, 1]}, ss.Kalman(Q=3), False, True),
        ({"R": ["4 + 5*(n > 150)", 1]}, ss.Kalman(Q=3), True, True),
        (SWITCHING | {"prior": [1, 0]}, ss.Switching(0.8), False, True),
        (SWITCHING | {"prior": [1, 0]}, ss.Average(), True, True),
        ({}, ss.Kalman(A=[[1, 1], [0, 0.9]]), True, False),
        ({}, ss.Equations(**KALMAN, Q=3), True, True),
        ({"every": [3, 1]}, ss.Equations(**KALMAN, Q=3), False, True),
    ],
)
def test_what_has_settled_is_not_recomputed(
    taken, monkeypatch, changes, filter, covariance, moments_settle
):
    model = ss.SLDS(**TRACKER | changes)
    result = ss.error_moments(model, filter, 611, covariance=covariance)
    assert taken["gains"] < 350
    assert (taken["moments"] < 611) == moments_settle
    expected = unsettled(monkeypatch, model, filter, 611, covariance=covariance)
    for name in ("mse", "bias", "variance", "claimed_variance"):
        assert_allclose(getattr(result, name), getattr(expected, name), 1e-9, 1e-12)
    if covariance:
        assert_allclose(result.cov, expected.cov, 1e-9, 1e-12)
        assert_allclose(result.claimed_cov, expected.claimed_cov, 1e-9, 1e-12)
    assert np.abs(result.mse / expected.mse - 1).max() <= result.roundoff < 1e-8


def test_a_change_near_the_end_is_not_missed(taken):
    model = ss.SLDS(A=0.5, Q="1 + (n == 297)", H=1, R=1, x0=0, P0=1)
    mse = ss.error_moments(model, ss.Kalman(Q=1), 300).mse
    assert mse[297] > 1.2 * mse[296]


def test_lines_that_rest_on_an_unstable_point_are_not_held(taken):
    """For 300 steps w moves by under 1e-12. Then it leaves."""
    step = "w = 1 + 1.02*(w - 1); xh = xh + (y - xh)*w/2"
    spec = ss.Equations({"xh": "x0", "w": "1 + 2^-30/2^20"}, step, "xh")
    mse = ss.error_moments(ss.SLDS(A=1, Q=1, H=1, R=1, x0=0, P0=1), spec, 1700).mse
    gain, expected = (1 + 2.0**-50 * 1.02 ** np.arange(1, 1701)) / 2, 1.0
    for K in gain:
        expected = (1 - K) ** 2 * (expected + 1) + K**2
    assert mse[-1] == pytest.approx(expected, rel=1e-6)
    assert abs(mse[-1] - mse[300]) > 0.01


def single(A, Q, H, R, P0, x0=None, own_P0=None, **own):
    A, Q, H, R, P0 = map(exact, (A, Q, H, R, P0))
    zero, one = 0 * A[:, :1], exact([[1]])
    true = Model(A, zero, Q, H, 0 * H[:, :1], R)
    bank = [replace(true, **{key: exact(value) for key, value in own.items()})]
    x0, own_P0 = zero if x0 is None else exact(x0), P0 if own_P0 is None else exact(own_P0)
    T = exact(np.eye(len(A), dtype=int))
    return Case([true], x0, P0, one, one[0], bank, one, T, zero, own_P0)


def scalar(A=1, Q=0, H=1, R=1, P0=1):
    return single([[A]], [[Q]], [[H]], [[R]], [[P0]])


SLOW = {
    "a gain that decays like 1/n": scalar(),
    "R = 1e20": scalar(Q=1e-7, R=1e20),
    "R = 1e20, and a noisier sensor still": replace(scalar(R=1e33), bank=scalar(R=1e20).bank),
    "1e12 that grows by 1e-6": scalar(Q=1e-6, H=0, P0=1e12),
    "a pole just above 1": scalar(A=Fraction(10**8 + 1, 10**8), H=0),
    "a bias that creeps": single([[1]], [[0]], [[0]], [[1]], [[1]], b=[[1e-8]]),
    "a growing part hidden in a sum": single(
        [[0.75, 0.35], [0.35, 0.75]],
        [[1, -1], [-1, 1]],
        [[0, 0]],
        [[1]],
        [[1e-22, 0], [0, 1e-22]],
    ),
    "a rotation that repeats in a window": single(
        [[0, -1], [1, 0]], [[0, 0], [0, 0]], [[0, 0]], [[1]], [[1, 0], [0, 9]], x0=[[1], [0]]
    ),
}


@pytest.mark.parametrize("name", SLOW)
def test_a_slow_drift_is_not_taken_for_rest(taken, name):
    case, steps = SLOW[name], 400
    result, expected = (
        ss.error_moments(case.system(), case.filter(), steps),
        many_digits.errors(case, steps),
    )
    expected.check(result.bias, result.variance)
    assert_allclose(result.claimed_variance, expected.claimed, 1e-6)


def test_the_gap_is_relative_in_every_direction_and_free_of_units():
    old = np.array([[1, 1 - 1e-6], [1 - 1e-6, 1]])
    new = old + 1e-12 * np.array([[1, -1], [-1, 1]])
    for units in (np.ones((2, 1)), np.array([[1e-12], [1e12]])):
        before, after = (Distribution(0 * units, units * C * units.T) for C in (old, new))
        assert relative_gap(before, after) == pytest.approx(2e-6, rel=1e-3)


def test_a_small_gain_that_still_grows_is_not_held(taken):
    """The filter's covariance hardly moves, but the second state's error is all its gain's."""
    case = single(
        np.eye(2), np.zeros((2, 2)), [[1, 0]], [[1e40]], np.zeros((2, 2)), own_P0=np.eye(2)
    )
    own = replace(case.bank[0], Q=exact([[1e-14, 1e-14], [1e-14, 1e-14]]), R=exact([[1e20]]))
    case = replace(case, bank=[own], modes=[replace(case.modes[0], R=exact([[1e66]]))])
    result = ss.error_moments(case.system(), case.filter(), 200)
    many_digits.errors(case, 200).check(result.bias, result.variance)
