from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from numpy.testing import assert_allclose

import symslds as ss
from tests import reference
from tests.strategies import cases, fewer, make_case

CV = [[1, 1], [0, 1]]


def test_the_papers_system():
    result = ss.compare(ss.load("paper"))
    last = [found.mse[50] for found in result.filters.values()]
    assert_allclose(
        last,
        [0.024120833394585, 0.024408107408277, 0.023135864620739, 0.022699260366333],
        rtol=1e-11,
    )
    assert result["skf"].bias[1, 0] == pytest.approx(0.000684853403250306)


def test_a_wrong_process_noise():
    # NASA's Orbit Determination Toolbox, regression data of estseq, case 1.
    model = ss.SLDS(A=1, Q=1, H=1, R=1, x0=0, P0=9)
    result = ss.error_moments(model, ss.Kalman(Q=0, P0=10), 5)
    assert_allclose(
        result.mse[1:], [0.909090909, 0.750566893, 0.907388137, 1.149910767, 1.427912341]
    )
    assert result.understates


def test_a_tracker_far_from_the_origin_has_the_same_error():
    def errors(east):
        modes = {"straight": {"A": CV}, "braking": {"A": [[1, 0.9], [0, 0.8]]}}
        model = ss.SLDS(
            modes=modes,
            Q=[0, 1],
            H=[1, 0],
            R=100,
            x0=[east, 20],
            P0=[100, 25],
            transition=[[0.9, 0.1], [0.3, 0.7]],
        )
        return [
            ss.error_moments(model, f, 40).mse
            for f in (ss.Kalman(0), ss.Average(), ss.Switching(0.8), ss.BestLinear())
        ]

    assert_allclose(errors(6.4e9), errors(0), rtol=1e-12)


@pytest.mark.parametrize("covariance", [True, False])
def test_an_overflowing_state_leaves_the_error_finite(covariance):
    model = ss.SLDS(A=-1.25, Q=1, H=[1, 0], R=2.5, x0=0, P0=1, transition=[[0.6, 0.4]] * 2)
    bank = [ss.Kalman(0, gain=0.74558832), ss.Kalman(1, gain=0)]
    fixed = ss.error_moments(model, ss.Switching(1, bank=bank), 4000, covariance=covariance)
    assert fixed.mse[-1] == pytest.approx(4.049020032, rel=1e-6)
    own = ss.error_moments(model, ss.Switching(1), 4000, covariance=covariance)
    assert own.mse[-1] == pytest.approx(own.mse[200])
    assert own.claimed_mse[-1] == np.inf


@pytest.mark.parametrize("spec", [ss.Average(), ss.BestLinear()])
def test_round_off_does_not_couple_an_unbounded_state_to_the_error(spec):
    A = [np.diag([1.7, a]) for a in (0.3, 0.8, -0.1)]
    Z = [[0.7, 0.2, 0.1], [0.3, 0.3, 0.4], [0.1, 0.6, 0.3]]
    model = ss.SLDS(
        A=A, Q=1, H=[[1, 1], [0, 1]], R=1, x0=[1, 1], P0=1, transition=Z, prior=[1, 0, 0]
    )
    result = ss.error_moments(model, spec, 1500)
    assert result.mse[-1] == pytest.approx(result.mse[100])


def test_a_diverging_filter_is_reported_and_the_others_stand():
    model = ss.SLDS(A=2, Q=1, H=1, R=1, x0=1, P0=1)
    result = ss.compare(model, {"good": ss.Kalman(), "bad": ss.Kalman(A=1)}, 1000)
    assert (result["bad"].diverging, result["bad"].mse[-1]) == (True, np.inf)
    assert not np.isnan(result["bad"].mse).any()
    assert result["good"].mse[-1] == pytest.approx((1 + 5**0.5) / 4)
    assert result.to_json()["filters"]["bad"]["mse"][-1] is None
    assert result.recommendation.filter == "good"
    assert ss.error_moments(model, ss.Kalman(A=1), 10).diverging


@pytest.mark.parametrize(
    ("changes", "variance"),
    [
        ({"H": [[1], [1]], "R": 0}, 0),
        ({"H": [[1], [3]], "R": [[1, 3], [3, 9]]}, 2 / 3),
        ({"H": 0, "R": 0}, 2),
        ({"P0": 1e8, "R": 1e-8}, 1e-8),
        ({"H": [[1e-9], [1e9]], "R": [1e-18, 1e18]}, 0.4),
    ],
)
def test_singular_and_badly_scaled_sensors(changes, variance):
    model = ss.SLDS(**{"A": 1, "Q": 1, "H": 1, "R": 1, "x0": 0, "P0": 1} | changes)
    assert ss.error_moments(model, ss.Kalman(), 1).variance[1, 0] == pytest.approx(
        variance, rel=1e-6, abs=1e-20
    )


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_a_noise_free_sensor_that_repeats_an_earlier_one_gets_no_gain(unit):
    model = ss.SLDS(A=1, Q=1, H=[[1], [2 * unit]], R=[3, unit**2], x0=0, P0=1)
    # Believing in no noise, the filter uses K = [1, 0], and its error is the first sensor's.
    assert_allclose(ss.error_moments(model, ss.Kalman(R=0), 30).mse[1:], 3)


def test_a_state_that_a_noise_free_sensor_has_fixed_gets_no_more_gain():
    model = ss.SLDS(A=1, Q=1, H=3, R=9, x0=0, P0=0.7)
    # The filter takes its first reading for the truth, and then stands still while x walks off.
    assert_allclose(ss.error_moments(model, ss.Kalman(Q=0, R=0), 30).mse[1:], np.arange(1, 31))


def test_a_steady_gain_is_scipys():
    mode = make_case(1, r=1, z=3, m=2, scale=2).floats().modes[0]
    model = ss.SLDS(**vars(mode), x0=[0, 0, 0], P0=1)
    P = scipy.linalg.solve_discrete_are(mode.A.T, mode.H.T, mode.Q, mode.R)
    K = P @ mode.H.T @ np.linalg.inv(mode.H @ P @ mode.H.T + mode.R)
    steady, fixed = (ss.error_moments(model, ss.Kalman(gain=gain), 8) for gain in ("steady", K))
    assert_allclose(steady.cov, fixed.cov, rtol=1e-9)


def test_matrices_that_vary_with_the_step():
    # A chain that runs through its modes in order is the same system as a varying one.
    case = make_case(2, r=4, z=2, m=2).floats()
    chained = replace(case, Z=np.roll(np.eye(4), 1, axis=1), prior=np.eye(4)[0]).known_mode()
    varying = {key: {"per_step": [getattr(mode, key) for mode in case.modes]} for key in "AbQHdR"}
    model = ss.SLDS(**varying, x0=case.x0, P0=case.P0)
    assert ss.error_moments(model, ss.Kalman(), 4).mse[-1] == pytest.approx(
        reference.mse(chained, 4)
    )
    with pytest.raises(ss.SymsldsError, match="per_step has 4 values but 5"):
        ss.error_moments(model, ss.Kalman(), 5)


def test_a_chain_and_a_detector_that_vary_with_the_step():
    stay, swap = np.eye(2), 1 - np.eye(2)
    common = {"Q": 1, "H": 1, "R": "1 + n/4", "x0": 1, "P0": 1}
    model = ss.SLDS(A=[0.9, -0.3], transition={"per_step": [stay, swap]}, prior=[1, 0], **common)
    spec = ss.Switching({"per_step": [1, 0, [0.3, 1]]}, gain="path")
    plain = ss.SLDS(A={"per_step": [0.9, 0.9, -0.3]}, **common)
    expected = ss.error_moments(plain, ss.Kalman(A={"per_step": [0.9, -0.3, -0.3]}), 3).mse
    assert_allclose(ss.error_moments(model, spec, 3).mse, expected)
    exact, summed = (
        ss.error_moments(model, replace(spec, gain=None), 3, method=m)
        for m in ("exact", "enumerated")
    )
    assert_allclose(exact.mse, summed.mse)
    measured = ss.simulate(model, spec, 3)
    assert (np.abs(measured.mse - expected) < 5 * measured.stderr).all()


@given(cases(own_bank=False))
def test_the_average_filter_is_the_kalman_filter_of_the_averaged_matrices(case):
    case = case.floats()
    distributions = [case.prior @ np.linalg.matrix_power(case.Z, n) for n in range(4)]
    own = {
        key: {
            "per_step": [
                np.tensordot(law, [getattr(m, key) for m in case.modes], 1) for law in distributions
            ]
        }
        for key in "AbQHdR"
    }
    found, expected = (
        ss.error_moments(case.system(), spec, 4) for spec in (ss.Average(), ss.Kalman(**own))
    )
    assert_allclose(found.cov, expected.cov, rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("numbers", [8, 1])
def test_windows_of_steps_and_single_pairs_give_the_same(monkeypatch, numbers):
    model = ss.SLDS(
        A=["0.9*cos(n)", 0.2],
        Q=1,
        H=1,
        R=1,
        x0=1,
        P0=1,
        transition=[["1/(n + 1)", "n/(n + 1)"], [0.3, 0.7]],
        prior=[1, 0],
    )
    specs = [ss.Average(), ss.Switching("1 - 1/(2*n)")]
    whole = [ss.error_moments(model, spec, 23).mse for spec in specs]
    monkeypatch.setattr("symslds.numeric.recursion.windows._WINDOW_NUMBERS", numbers)
    assert_allclose([ss.error_moments(model, spec, 23).mse for spec in specs], whole, rtol=1e-13)


@fewer(3)
@given(cases(gains=("recursive", "fixed", "path"), modes=3))
def test_the_budget_sums_to_the_total(case):
    for spec in (case.filter(), ss.BestLinear(x0=1), ss.KnownMode()):
        result = ss.error_moments(case.system(), spec, 4, budget=True)
        assert_allclose(sum(result.budget.values()), result.mse, rtol=1e-9, atol=1e-12)
        assert min(part.min() for part in result.budget.values()) > -1e-12


def test_the_budget_by_hand():
    model = ss.SLDS(A=1, b=4, Q=2, H=1, R=3, x0=0, P0=5)
    budget = ss.error_moments(model, ss.Kalman(b=0, gain=0.5), 1, budget=True).budget
    assert {source: part[1] for source, part in budget.items()} == {
        "initial_state": 1.25,
        "process_noise": 0.5,
        "measurement_noise": 0.75,
        "means_and_offsets": 4,
    }


def test_a_large_diagonal_model_is_never_made_dense():
    poles = np.linspace(0.1, 0.9, 30_000)
    modes = {"a": {"A": poles}, "b": {"A": -poles}}
    common = {"Q": 1, "H": 1, "R": 1, "P0": 1, "transition": [[0.9, 0.1], [0.3, 0.7]]}
    result = ss.compare(
        ss.SLDS(modes=modes, x0=np.ones(30_000), **common), [ss.Switching(0.8), ss.Average()], 5
    )
    one = ss.error_moments(ss.SLDS(A=[0.9, -0.9], x0=1, **common), ss.Switching(0.8), 5)
    assert_allclose(result["switching"].variance[:, -1], one.variance[:, 0])
    assert result.recommendation.filter == "average"


def test_slow_growth_is_flagged_and_the_recommendation_says_so():
    result = ss.compare(ss.load("air-traffic"), ["straight", "detuned"])
    assert [found.diverging for found in result.filters.values()] == [True, True]
    assert "diverges in the long run" in result.recommendation.sentence


def test_an_average_reads_the_sensors_although_one_of_its_modes_is_blind():
    modes = {"blind": {"H": 0}, "seen": {"H": 1}}
    given = {"A": 0.9, "Q": 1, "R": 1, "x0": 0, "P0": 1, "prior": [0.5, 0.5]}
    model = ss.SLDS(modes=modes, transition=np.eye(2), **given)
    average, same = (ss.error_moments(model, f, 200).mse for f in (ss.Average(), ss.Kalman(H=0.5)))
    assert average == pytest.approx(same)
    assert average[-1] == pytest.approx(4.528039654)
