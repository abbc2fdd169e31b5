from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from numpy.testing import assert_allclose

import symslds as ss
from tests.strategies import cases, make_case

CV = np.array([[1.0, 1], [0, 1]])
TURN = np.array([[0.6, -0.8], [0.8, 0.6]])
SWAP = [[0, 1], [1, 0]]


def limit(spec=None, **given):
    size = len(np.atleast_1d(given.get("x0", 0)))
    model = ss.SLDS(**{"Q": 1, "H": 1, "R": 1, "x0": np.zeros(size), "P0": 1} | given)
    spec = spec or ss.Kalman(0)
    return ss.steady_state(model, {"f": spec}, budget=True)["f"], ss.error_moments(model, spec, 400)


def radius(case):
    case = case.floats()
    return max(
        abs(
            np.linalg.eigvals(
                np.block(
                    [
                        [np.kron(m.A, m.A) * p for p in column]
                        for m, column in zip(case.modes, case.Z.T, strict=True)
                    ]
                )
            )
        )
    )


@settings(max_examples=settings().max_examples // 2)
@given(cases(gains=("recursive", "fixed", "steady")))
@pytest.mark.slow
def test_each_limit_equals_a_long_recursion(case):
    specs = {"own": case.filter(), "average": ss.Average()}
    steady = ss.steady_state(case.system(), specs, budget=True)
    for name, spec in specs.items():
        found, long = steady[name], ss.error_moments(case.system(), spec, 600)
        if found.bounded is False:
            assert long.mse[-12:].max() > 1.2 * long.mse[288:300].max() or long.mse[-1] == np.inf
        elif np.isfinite(found.mse) and np.isclose(long.mse[-1], long.mse[300], rtol=1e-5):
            assert found.mse == pytest.approx(long.mse[-1], rel=1e-6, abs=1e-12)
            assert_allclose(found.bias, long.bias[-1], atol=1e-5)
            assert sum(found.budget.values()) == pytest.approx(found.mse)
        elif np.isnan(found.mse):
            assert "period" in found.note
        else:
            assert abs(long.mse[-1] - found.mse) < abs(long.mse[300] - found.mse)


@given(cases(sparse=False, own_bank=False))
def test_the_state_radius(case):
    assert ss.steady_state(case.system(), ss.Kalman(0)).state_radius == pytest.approx(
        radius(case), abs=1e-7
    )


def test_stable_modes_can_switch_into_instability_and_unstable_ones_out_of_it():
    A = [[[0, 2], [0, 0.5]], [[0.5, 0], [2, 0]]]
    model = ss.SLDS(A=A, Q=1, H=1, R=1, x0=[0, 0], P0=1, transition=np.full((2, 2), 0.5))
    found = ss.steady_state(model, {"blind": ss.Kalman(0), "told": ss.Switching(1)})
    assert found.state_radius == pytest.approx(2.125)
    assert (found["blind"].bounded, found["blind"].mse, found["told"].bounded) == (
        False,
        np.inf,
        True,
    )
    model = ss.SLDS(
        A=[np.diag([2, 0]), np.diag([0, 2])],
        Q=1,
        H=1,
        R=1,
        x0=[0, 0],
        P0=1,
        transition=[[0.1, 0.9], [0.9, 0.1]],
    )
    assert ss.steady_state(model, ss.Kalman(0)).state_radius == pytest.approx(0.4)


def test_the_nile():
    # Durbin and Koopman's local level model.
    found, _ = limit(A=1, Q=1469.1, R=15099, P0=1e7)
    assert found.mse == pytest.approx(4032.157941808)


def test_the_alpha_beta_filter():
    found, _ = limit(ss.Kalman(gain=[0.75, 0.5]), A=CV, Q=0, H=[1, 0], x0=[0, 1])
    assert_allclose(found.variance, [2 / 3, 1 / 3])
    assert_allclose(found.claimed_variance, found.variance)


@pytest.mark.parametrize(("arrives", "bounded"), [(0.6, True), (0.35, False)])
def test_packet_loss(arrives, bounded):
    # Sinopoli et al., 2004: no gain is enough below a rate of 0.36.
    spec = ss.Switching(1, bank=[ss.Kalman(0, gain=0.74558832), ss.Kalman(1, gain=0)])
    found, _ = limit(spec, A=-1.25, H=[1, 0], R=2.5, transition=[[arrives, 1 - arrives]] * 2)
    assert (found.bounded, found.mse) == (
        bounded,
        pytest.approx(4.049020032 if bounded else np.inf),
    )


@pytest.mark.parametrize(
    ("spec", "given"),
    [
        # The position grows without bound but never reaches the error, in any basis.
        (ss.Kalman(A=[[1, 1], [0, 0.5]]), {"A": [[1, 1], [0, 0.9]], "x0": [6.4e6, 1]}),
        (
            ss.Kalman(A=TURN @ [[1, 1], [0, 0.5]] @ TURN.T),
            {"A": TURN @ [[1, 1], [0, 0.9]] @ TURN.T, "x0": [1, 1]},
        ),
        # A constant that the filter thinks decays.
        (ss.Kalman(A=0.9, Q=1), {"A": 1, "Q": 0, "x0": 3}),
        # An unstable direction that nothing excites.
        (
            ss.Kalman(A=0.5, Q=1),
            {"A": [2, 0.5], "Q": [0, 1], "P0": [0, 1], "H": [1, 1], "x0": [0, 1]},
        ),
        # Two absorbing modes, a transient one, and one that is never reached.
        (
            ss.Kalman(0),
            {
                "A": [0.2, 0.9, 1.1, 9],
                "prior": [0, 0, 1, 0],
                "transition": [[1, 0, 0, 0], [0, 1, 0, 0], [0.3, 0.2, 0.5, 0], [0, 0, 0, 1]],
            },
        ),
        # The state explodes only in the mode that the filter matches.
        (ss.Kalman(1), {"A": [0.2, 1.5], "prior": [1, 0], "transition": [[0.5, 0.5], [0, 1]]}),
        (
            ss.Average(),
            {"A": [0.1, 1.2], "prior": [0.75, 0.25], "transition": [[0.25, 0.75], [0, 1]]},
        ),
        # The entries turn for ever, but their squares have a constant sum.
        (
            ss.Kalman(gain=[0, 0], x0=[0, 0]),
            {"A": TURN, "Q": 0, "H": [1, 0], "x0": [1, 0], "P0": 0},
        ),
        # A periodic chain that starts in balance.
        (ss.Switching(0.8), {"A": [0.9, -0.3], "transition": SWAP, "prior": [0.5, 0.5]}),
        # Offsets far from the origin.
        (
            ss.Kalman(0),
            {
                "A": [0.5, 0.5 + 1e-7],
                "b": 3.2e6,
                "x0": 6.4e6,
                "transition": [[0.9, 0.1], [0.2, 0.8]],
            },
        ),
        # An unseen rotation of unequal variances, whose sum stays.
        (None, {"A": TURN, "Q": 0, "H": [0, 0], "x0": [0, 0], "P0": [1, 2]}),
        # A stable part that no sensor sees, and sensors without noise.
        (None, {"A": [0.5, 0.9], "H": [1, 0], "x0": [0, 0]}),
        (None, {"A": CV, "H": [[1, 0], [1, 0]], "R": 0, "x0": [0, 0]}),
    ],
)
def test_hard_cases_with_a_limit(spec, given):
    found, long = limit(spec, **given)
    assert found.bounded
    assert found.mse == pytest.approx(long.mse[-1], rel=1e-6)


@pytest.mark.parametrize(
    ("spec", "given", "words"),
    [
        (ss.Kalman(A=0.9), {"A": 1.1}, "1.21-fold"),
        (ss.Kalman(A=0.9), {"A": 1}, "like n"),
        (ss.Kalman(Q=0), {"A": 1}, "like n"),
        (ss.Kalman(A=0.9, Q=1), {"A": CV, "Q": 0, "x0": [0, 1]}, "like n^2"),
        (None, {"A": [0.5, 1.1], "H": [1, 0], "x0": [0, 0]}, "undetectable"),
        (None, {"A": [[0.5, 0], [1, 1]], "H": [1, 0], "x0": [0, 0]}, "undetectable"),
        (None, {"A": 1, "H": [1, 1], "x0": [0, 0]}, "undetectable"),
        (None, {"A": 1, "H": [1, 2], "x0": [0, 0]}, "undetectable"),
        (None, {"A": 1, "H": [[1, -1, 0], [0, 1, -1]], "x0": [0, 0, 0]}, "undetectable"),
        # The verdict must not depend on units.
        (ss.Kalman(A=1), {"A": 1.1, "R": 1e-10}, "1.21-fold"),
        (
            ss.Kalman(A=0.5, Q=1, H=1, tracks=[[1, 0]]),
            {"A": [[0.5, 3e8], [0, 1]], "Q": [1, 1e-16], "H": [1, 0], "x0": [0, 0], "P0": 0},
            "like n",
        ),
        (ss.Kalman(gain=0, b=0), {"A": 1, "Q": 0, "b": 1e-3, "P0": 1e-3}, "like n^2"),
    ],
)
@pytest.mark.slow
def test_unbounded_errors(spec, given, words):
    found, long = limit(spec, **given)
    assert (found.bounded, found.mse) == (False, np.inf)
    assert words in found.note
    assert long.mse[-1] > 1.5 * long.mse[200]


def test_an_undetectable_part_that_is_not_scored_does_not_count():
    found, long = limit(A=[[0.5, 0], [1, 1.1]], H=[1, 0], x0=[0, 0], weights=[1, 0])
    assert found.mse == pytest.approx(long.mse[-1])
    assert found.variance[1] == np.inf


@pytest.mark.parametrize(("b", "P0"), [(1e-3, 1e12), (1e-9, 1)])
def test_a_slow_drift_is_unbounded(b, P0):
    assert limit(ss.Kalman(gain=0, b=0), A=1, Q=0, b=b, P0=P0)[0].bounded is False


def test_a_constant_is_learnt_exactly():
    found, _ = limit(A=1, Q=0)
    assert found.bounded
    assert found.mse < 1e-9


@pytest.mark.parametrize(
    ("spec", "given", "bounded", "words"),
    [
        (ss.Kalman(0), {"A": [0.9, -0.3], "transition": SWAP, "prior": [1, 0]}, True, "period 2"),
        (ss.Kalman(A=[0.5, 0.1], Q=1), {"A": TURN, "Q": 0, "x0": [5, 0]}, True, "oscillates"),
        (ss.Average(), {"A": [0.9, -0.3], "transition": SWAP, "prior": [1, 0]}, True, "period 2"),
        (
            ss.Switching(0.9, gain="path"),
            {"A": [0.9, -0.3], "transition": [[0.5, 0.5]] * 2},
            None,
            "depends on the path",
        ),
        (
            None,
            {"A": TURN, "Q": 0, "H": [0, 0], "x0": [0, 0], "P0": [1, 2], "weights": [1, 0]},
            True,
            "oscillates",
        ),
        (
            ss.Average(),
            {"A": [0, 2], "transition": [[0.8, 0.2], [0, 1]], "prior": [1, 0]},
            None,
            "grows faster",
        ),
        (ss.Kalman(R="n"), {"A": 0.5}, None, "varies with the step"),
    ],
)
@pytest.mark.slow
def test_it_says_when_there_is_no_limit(spec, given, bounded, words):
    found, _ = limit(spec, **given)
    assert found.bounded is bounded
    assert np.isnan(found.mse)
    assert words in found.note


def test_the_iterative_solve_for_large_models():
    case = make_case(7, r=3, z=16, m=4, scale=Fraction(2, 5))
    found = ss.steady_state(case.system(), {"f": case.filter()})
    assert found.state_radius == pytest.approx(radius(case))
    assert_allclose(
        found["f"].variance,
        ss.error_moments(case.system(), case.filter(), 500).variance[-1],
        rtol=1e-9,
    )


@pytest.mark.slow
def test_one_slow_large_mode():
    A = 0.9999 * scipy.linalg.orth(np.random.default_rng(0).normal(size=(30, 30)))
    found, _ = limit(ss.Kalman(gain=0), A=A, x0=np.zeros(30))
    assert found.mse == pytest.approx(30 / (1 - 0.9999**2))


@pytest.mark.parametrize(
    "huge",
    [
        {"A": [[1e300, 1], [1, 1e300]]},
        {"H": [0, 1e160]},
        {"P0": 1e308, "transition": [[0.01, 0.99]] * 2},  # a chain that soon lets it decay
    ],
)
@pytest.mark.slow
def test_numbers_near_overflow_give_a_report_and_no_foreign_error(huge, monkeypatch):
    monkeypatch.setattr("symslds.support.limits.DECIMAL_SECONDS", 1)
    modes = {"a": {}, "b": {"A": 0.1}}
    given = {
        "A": CV,
        "Q": 1,
        "H": [1, 0],
        "R": 1,
        "x0": [0, 0],
        "P0": 1,
        "transition": [[0.5, 0.5]] * 2,
    }
    model = ss.SLDS(modes=modes, **given | huge)
    filters = [ss.Switching(0.9), ss.BestLinear(), ss.KnownMode()]
    steady = ss.steady_state(model, filters)
    for result in (steady, ss.compare(model, filters, 3, runs=10)):
        assert "best-linear" in str(result)
    assert not (steady["switching"].bounded and "A" in huge)
