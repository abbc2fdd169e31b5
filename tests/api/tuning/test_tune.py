"""Where the filter's family holds the Kalman filter for the true model, the answer is known."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import symslds as ss
from symslds.api.tuning import score


def random_walk(q=1.0, r=1.0, p0=1.0, **parameters):
    return ss.SLDS(A=1, Q=q, H=1, R=r, x0=0, P0=p0, parameters=parameters)


def fixed_gain_limit(k, q=1.0, r=1.0):
    """The steady MSE of a random walk's filter with the gain k."""
    return ((1 - k) ** 2 * q + k * k * r) / (1 - (1 - k) ** 2)


@pytest.mark.parametrize(
    ("q", "r", "p0", "start"), [(2, 1, 1, 1e-15), (2, 1, 1e12, 0), (2e-19, 1e-18, 1e-6, 1)]
)
def test_it_finds_the_true_noise_from_far_off_and_in_any_units(q, r, p0, start):
    model, written = random_walk(q, r, p0, qf=start), ss.Kalman(Q="qf")
    result = ss.tune(model, "qf", written, 8)
    assert result.parameters["qf"] == pytest.approx(q, rel=1e-3, abs=0)
    assert result.mse / ss.error_moments(model, ss.Kalman(), 8).mean_mse == pytest.approx(1)
    assert result.mse_before == pytest.approx(
        ss.error_moments(model, written, 8).mean_mse, rel=1e-12, abs=0
    )
    assert ss.error_moments(result.study).mean_mse / result.mse == pytest.approx(1)
    assert (result.method, result.stderr, result.at_bound) == ("exact", None, {"qf": None})


def test_the_range_within_five_percent_from_an_unstable_start():
    result = ss.tune(random_walk(k=40), "k", ss.Kalman(gain="k"), basis="steady")
    golden = (5**0.5 - 1) / 2
    assert (result.parameters["k"], result.mse) == pytest.approx((golden, golden), rel=2e-4)
    assert result.mse_before == math.inf
    low, high = result.within["k"]
    assert low < golden < high
    assert [fixed_gain_limit(k) / golden for k in (low, high)] == pytest.approx([1.05] * 2, 1e-3)


def test_the_range_holds_the_tuned_value_of_a_pole_near_one():
    model = ss.SLDS(A=0.9999, Q=1e-4, H=1, R=1, x0=0, P0=1, parameters={"a": 0.9})
    result = ss.tune(model, "a", ss.Kalman(A="a"), basis="steady")
    low, high = result.within["a"]
    assert low < result.parameters["a"] < high
    for end in (low, high):
        mse = ss.steady_state(model, {"f": ss.Kalman(A=end)})["f"].mse
        assert mse / result.mse == pytest.approx(1.05, rel=1e-3)


def test_an_oscillators_frequency_is_found_among_the_side_minima():
    def rotation(w):
        return [[f"cos({w})", f"sin({w})"], [f"-sin({w})", f"cos({w})"]]

    model = ss.SLDS(A=rotation(0.6), Q=1e-5, H=[1, 0], R=1, x0=[1, 0], P0=1, parameters={"w": 2.5})
    result = ss.tune(model, {"w": (0.4, 3)}, ss.Kalman(A=rotation("w")), 20)
    assert result.parameters["w"] == pytest.approx(0.6, rel=1e-3)
    assert "other local minima" in result.notes[0]


def test_it_warns_when_the_mean_is_won_at_the_cost_of_the_last_step():
    """A large fixed gain is best while the prior fades, and a small one afterwards."""
    model = random_walk(q=1e-3, p0=100, k=0.1)
    with pytest.warns(ss.SymsldsWarning, match="at the last step.*--basis last"):
        ss.tune(model, {"k": (0.01, 1)}, ss.Kalman(gain="k"), 30)


def test_a_parameter_keeps_its_sign_unless_it_has_a_range():
    model = ss.SLDS(A=0.7, b=-3, Q=1, H=1, R=1, x0=0, P0=1, parameters={"c": 1})
    kept = ss.tune(model, "c", ss.Kalman(b="c"), 5)
    assert 0 < kept.parameters["c"] < 1e-5
    assert (kept.at_bound["c"], kept.within["c"][0]) == ("lower", 0)
    assert "at or near 0" in str(kept)
    for free, start in (({"c": (-1e3, 1e3)}, 1), ("c", -1e4)):
        result = ss.tune(model.with_parameters({"c": start}), free, ss.Kalman(b="c"), 5)
        assert result.parameters["c"] == pytest.approx(-3, rel=1e-3)


def test_a_minimum_on_a_bound_says_so():
    given = ss.tune(random_walk(qf=5), {"qf": (2, 3)}, ss.Kalman(Q="qf"), 5)
    assert (given.parameters, given.at_bound) == ({"qf": 2}, {"qf": "lower"})
    assert "lower bound of its range" in str(given)
    probability = ss.tune(ss.load("paper", steps=3), "p")
    assert (probability.filter, probability.at_bound) == ("skf", {"p": "upper"})
    assert probability.parameters["p"] == pytest.approx(1, abs=3e-4)
    assert "not valid" in str(probability)


def test_two_parameters_of_which_only_the_ratio_matters():
    written = ss.Kalman(Q="qf", R="rf", P0="rf")
    result = ss.tune(random_walk(q=3, qf=0.1, rf=20), ["qf", "rf"], written, 5)
    assert result.parameters["qf"] / result.parameters["rf"] == pytest.approx(3, rel=2e-3)
    assert "ratios" in str(result)


def test_the_worst_case_is_minimised():
    """With a fixed gain, an offset d adds (d - df)^2 to the MSE, so the middle is best."""
    model = ss.SLDS(A=1, Q=1, H=1, R=1, d="d", x0=0, P0=1, parameters={"d": 0, "df": 3})
    written = ss.Kalman(d="df", gain=0.5)
    result = ss.tune(model, "df", written, 40, basis="last", worst_over={"d": [0, -1, 2]})
    assert result.parameters["df"] == pytest.approx(0.5, rel=1e-3)
    assert (result.mse, result.mse_before) == pytest.approx(
        (fixed_gain_limit(0.5) + 1.5**2, fixed_gain_limit(0.5) + 4**2), rel=1e-3
    )
    assert result.worst_case["d"] in (-1, 2)
    assert result.study.model.parameters["d"] == 0


def test_it_says_when_the_filter_is_told_the_uncertain_value():
    model = ss.SLDS(A=1, Q=1, H=1, R="r", x0=0, P0=1, parameters={"qf": 1, "r": 1})
    assert "uses r too" in str(ss.tune(model, "qf", ss.Kalman(Q="qf"), 2, worst_over={"r": [1, 2]}))


def test_an_imm_is_tuned_on_common_random_numbers_and_scored_on_fresh_ones(monkeypatch):
    calls, simulate = [], score.simulate_together

    def recorded(model, filters, steps, runs, seed, **options):
        calls.append((runs, seed))
        return simulate(model, filters, steps, runs, seed, **options)

    monkeypatch.setattr(score, "simulate_together", recorded)
    model = ss.SLDS(A=[0.9, -0.9], Q=1, H=1, R=1, x0=2, P0=1, transition=0.9, parameters={"s": 0.2})
    result = ss.tune(model, {"s": (0, 1)}, ss.IMM(transition="s"), 6, runs=500, seed=4)
    assert (set(calls[:-2]), calls[-2:]) == ({(500, 4)}, [(5000, 5)] * 2)
    assert result.parameters["s"] == pytest.approx(0.9, abs=0.05)
    matched = ss.compare(model, ss.IMM(), 6, runs=5000)["imm"]
    assert result.method == "simulated"
    assert abs(result.mse - matched.mean_mse) < 5 * result.stderr < result.mse_before - result.mse


def test_a_filter_given_as_equations():
    own = ss.Equations(start={"xh": "x0"}, step="xh = xh + k*(y - xh)", estimate="xh")
    result = ss.tune(random_walk(k=0.1), "k", own, 15, basis="last")
    assert result.parameters["k"] == pytest.approx((5**0.5 - 1) / 2, rel=1e-3)


def test_a_switching_model_against_a_plain_search():
    model = ss.load("sticky").model

    def mse(a):
        return ss.error_moments(model, ss.Kalman(A=a), 6).mse[-1]

    plain = minimize_scalar(mse, bounds=(0, 1), method="bounded")
    result = ss.tune(model, {"a": (0, 1)}, ss.Kalman(A="a"), 6, basis="last")
    assert (result.parameters["a"], result.mse) == pytest.approx((plain.x, plain.fun), rel=1e-3)
    assert np.isnan(result.mse_before)


MODEL = ss.SLDS(A=2, Q="q", H=1, R=1, x0=0, P0=1, parameters={"q": 1, "qf": 1, "w": 1, "u": 1})
OWN = ss.Kalman(Q="qf", weights="w")


@pytest.mark.parametrize(
    ("free", "options", "words"),
    [
        ("q", {}, "the true system uses 'q'"),
        ("w", {}, "say what the error is"),
        ("u", {}, "does not use 'u'"),
        ("qff", {}, "did you mean 'qf'"),
        ([], {}, "at least one"),
        ({"qf": (2, 1)}, {}, "lower end first"),
        ({"qf": 3}, {}, "expected a range"),
        ({"qf": (-2, -1)}, {}, "no values were found.*Q"),
        ("qf", {"basis": "peak"}, "unknown basis"),
        ("qf", {"worst_over": {"qf": [1]}}, "is also free"),
        ("qf", {"worst_over": {"u": [1]}}, "neither the true system nor"),
        ("qf", {"worst_over": {"q": [1, -1]}}, "at q = -1"),
        ("qf", {"filter": ss.IMM(P0="qf"), "basis": "steady"}, "no steady state"),
        ("x", {"filter": ss.Kalman(Q="x")}, "no value to start from"),
    ],
)
def test_bad_requests(free, options, words):
    with pytest.raises(ss.SymsldsError, match=words):
        ss.tune(MODEL, free, **{"filter": OWN, "steps": 3} | options)
