import numpy as np
import pytest
import sympy
from hypothesis import assume, given, settings
from numpy.testing import assert_allclose

import symslds as ss
from tests.closed_forms.models import (
    KALMAN,
    SCALAR,
    held_acceleration,
    known,
    limit,
    recursion,
    seeds,
    steady,
    switching_model,
    switching_values,
    tracker,
    uniform,
)
from tests.strategies import cases

few = settings(max_examples=max(settings().max_examples // 3, 8))
SPECS = {"kalman": ss.Kalman(0), "average": ss.Average(), "switching": ss.Switching("p")}
ALPHA_BETA = ss.Kalman(gain=["alpha", "beta/T"], b=[0, 0])


@pytest.mark.parametrize(
    ("r", "kind"), [*((r, kind) for r in (1, 2, 3) for kind in SPECS), (4, "switching")]
)
@few
@given(seed=seeds)
@pytest.mark.slow
def test_each_limit_and_its_conditions_agree_with_the_engine(r, kind, seed):
    values, model = switching_values(r, seed, pole=1.6), switching_model(r)
    form, engine = limit(model, SPECS[kind]), steady(model, SPECS[kind], values)
    value = form.evaluate(**known(form, values))
    assert np.isfinite(value) == engine.bounded
    assert not engine.bounded or value == pytest.approx(engine.mse, rel=1e-8)


def test_a_periodic_chain_fails_the_conditions():
    for r, cycle in (
        (2, {"z00": 0, "z10": 1}),
        (3, {"z00": 0, "z01": 1, "z10": 0, "z11": 0, "z20": 1, "z21": 0}),
    ):
        form = limit(switching_model(r), SPECS["kalman"])
        assert np.isnan(form.evaluate(**known(form, switching_values(r, 0, pole=0.9) | cycle)))


def test_an_unstable_model_with_no_uncertainty_fails_the_conditions():
    form, values = limit(SCALAR, KALMAN), {"a": 2, "q": 0, "h": 1, "r": 1}
    assert form.evaluate(v=1, **values) == 0.75
    assert np.isnan(form.evaluate(v=0, **values))


@few
@given(cases(modes=1, states=2, gains=("fixed",), J=1, k=None))
def test_two_states_with_a_fixed_gain(case):
    engine = ss.steady_state(case.system(), {"f": case.filter()})["f"]
    assume(np.isfinite(engine.mse) and ss.steady_state(case.system()).state_radius < 1)
    form = ss.closed_form(case.system(), case.filter(), steady=True)
    assert_allclose([float(v) for v in form.variance], engine.variance, rtol=1e-8, atol=1e-12)
    assert_allclose([float(v) for v in form.bias], engine.bias, rtol=1e-8, atol=1e-12)


def test_the_random_walk_comes_out_in_the_callers_symbols():
    q, r = sympy.symbols("q r", positive=True)
    form = ss.closed_form(ss.SLDS(A=1, Q=q, H=1, R=r, x0=0, P0=1), steady=True)
    assert sympy.simplify(form.mse - (sympy.sqrt(q**2 + 4 * q * r) - q) / 2) == 0


def test_an_acceleration_biases_an_alpha_beta_filter_and_leaves_its_variance():
    alpha, beta, T, r, g = sympy.symbols("alpha beta T r g")
    form = ss.closed_form(tracker(0, b=["g*T^2/2", "g*T"]), ALPHA_BETA)
    below = alpha * (4 - 2 * alpha - beta)
    assert form.variance == [
        r * (2 * alpha**2 + 2 * beta - 3 * alpha * beta) / below,
        2 * r * beta**2 / (T**2 * below),
    ]
    assert form.bias[0] == g * T**2 * (1 - alpha) / beta
    assert len(form.definitions) == 4
    assert form.conditions == [alpha > 0, beta > 0, 2 * alpha + beta < 4]
    assert "\n  2*alpha + beta < 4" in str(form)


def test_a_constant_state_keeps_its_first_moments():
    A = [[1, "T", "T^2/2"], [0, 1, "T"], [0, 0, 1]]
    model = ss.SLDS(A=A, Q=0, H=[1, 0, 0], R="r", x0=[0, 1, "g"], P0=[1, 1, "v"])
    two_states = {"tracks": np.eye(2, 3), "A": [[1, "T"], [0, 1]], "H": [1, 0], "Q": 0, "R": 1}
    spec = ss.Kalman(gain=["alpha", "beta/T"], **two_states)
    values = {"alpha": 0.6, "beta": 0.3, "T": 2, "r": 3, "g": 0.4, "v": 0.2}
    expected = recursion(model, spec, values, 100).mse[-1]
    assert ss.closed_form(model, spec).evaluate(**values) == pytest.approx(expected, rel=1e-9)


JERK = [["q*T^6/36", "q*T^5/12", "q*T^4/6"], ["q*T^5/12", "q*T^4/4", "q*T^3/2"]]
JERK += [["q*T^4/6", "q*T^3/2", "q*T^2"]]
THREE_STATES = ss.SLDS(
    A=[[1, "T", "T^2/2"], [0, 1, "T"], [0, 0, 1]], Q=JERK, H=[1, 0, 0], R="r", x0=[0, 1, 0], P0=1
)
ALPHA_BETA_GAMMA = ss.Kalman(gain=["alpha", "beta/T", "gamma/T^2"])


@pytest.mark.slow
@given(seeds)
def test_the_alpha_beta_gamma_filter_and_its_stable_region(seed):
    gains = {"alpha": (-0.2, 2.2), "beta": (-0.2, 2), "gamma": (-0.1, 0.8)}
    values = uniform(seed, T=(0.2, 3), q=(0, 2), r=(0.1, 2), **gains)
    engine = steady(THREE_STATES, ALPHA_BETA_GAMMA, values)
    expected = engine.mse if engine.bounded else np.nan
    assert_allclose(limit(THREE_STATES, ALPHA_BETA_GAMMA).evaluate(**values), expected, rtol=1e-6)


SINGER = {"A": [[0, 1, 0], [0, 0, 1], [0, 0, "-1/tau"]], "G": [[0], [0], [1]], "Q": "q"}
DENSE = [["a", "b"], ["c", "e"]]
TOO_LONG_FOR_ONE_LINE = {
    "Singer": (
        ss.SLDS(time="continuous", dt="T", H=[1, 0, 0], R="r", x0=[0, 1, 0], P0=1, **SINGER),
        ss.Kalman(gain=["k1", "k2/3", "k3/30"]),
    ),
    "wrong dynamics": (
        ss.SLDS(A=DENSE, b=[1, "f"], Q="q", H=[1, "h"], R="r", x0=[0, 1], P0=1),
        ss.Kalman(A=[["g", "b"], ["f", "e"]], b=[0, 0], gain=["k1/2", "k2/2"]),
    ),
}


@pytest.mark.parametrize("name", TOO_LONG_FOR_ONE_LINE)
@few
@given(seed=seeds)
def test_coupled_states_in_many_parameters(name, seed):
    values = uniform(seed, **dict.fromkeys("abcefgh", (-0.6, 0.6)), tau=(2, 50))
    values |= uniform(seed + 1, **dict.fromkeys(["T", "q", "r", "k1", "k2", "k3"], (0.3, 1.2)))
    form, engine = limit(*TOO_LONG_FOR_ONE_LINE[name]), steady(*TOO_LONG_FOR_ONE_LINE[name], values)
    expected = engine.mse if engine.bounded else np.nan
    assert_allclose(form.evaluate(**known(form, values)), expected, rtol=1e-6)


KALATA = tracker(held_acceleration("q"))


def test_a_tracker_gives_kalatas_gains_in_the_tracking_index():
    form = limit(KALATA, KALMAN)
    lines = {symbol.name: value for symbol, value in form.definitions}
    T, q, r = sympy.symbols("T q r")
    assert lines["Lambda"] == T**2 * sympy.sqrt(q / r)
    values = {T: 2, q: sympy.Rational(3, 10), r: 5}
    index, alpha, K = (
        float(form.substitute(sympy.Symbol(name)).subs(values)) for name in ("Lambda", "K_0", "K_1")
    )
    root = (4 + index - np.sqrt(8 * index + index**2)) / 4
    assert (alpha, 2 * K) == pytest.approx((1 - root**2, 2 * (1 - root) ** 2))
    assert max(map(len, str(form).splitlines())) < 60


GENERAL = ss.SLDS(
    A=[["a", "b"], ["c", "e"]],
    Q=[["f^2", "f*g"], ["f*g", "g^2 + q"]],
    **{"H": ["h", 1], "R": "r", "x0": [0, 1], "P0": 1},
)
TWO_STATES = {
    "Kalata": (KALATA, KALMAN),
    "white acceleration": (tracker([["q*T^3/3", "q*T^2/2"], ["q*T^2/2", "q*T"]]), KALMAN),
    "wrong noises": (KALATA, ss.Kalman(Q=held_acceleration("qd"), R="rd")),
    "any matrices": (GENERAL, KALMAN),
    "position and rate": (tracker(["q", "qd"], H=np.eye(2), R=["r", "rd"]), KALMAN),
    "no sensor noise": (tracker(["q", "r"], A=["a", "b"], H=[1, "h"], R=0), KALMAN),
}
SLOW = {"position and rate", "no sensor noise"}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in TWO_STATES]
)
@few
@given(seed=seeds)
def test_the_two_state_kalman_filter_is_where_the_recursion_ends(name, seed):
    values = uniform(seed, **dict.fromkeys("abcefgh", (-1.5, 1.5)))
    values |= uniform(seed + 1, **dict.fromkeys(["T", "q", "r", "qd", "rd"], (0.3, 3)))
    form, engine = limit(*TWO_STATES[name]), recursion(*TWO_STATES[name], values, 300)
    assume(engine.mse[-1] == pytest.approx(engine.mse[-3], rel=1e-10))
    assert form.evaluate(**known(form, values)) == pytest.approx(engine.mse[-1], rel=1e-7)


def test_spare_sensors_on_a_clock():
    model = ss.SLDS(A=1, Q="q", H=[[1], [3e8]], R=["r1", "r2"], x0=0, P0=1e12)
    q, r = 1e-19, 1 / (1 / 1e-16 + 9e16 / 4)
    value = limit(model, KALMAN).evaluate(q=q, r1=1e-16, r2=4)
    assert value == pytest.approx((np.sqrt(q**2 + 4 * q * r) - q) / 2, rel=1e-12, abs=0)


INDEPENDENT = ss.SLDS(
    modes={f"m{i}": {key: f"{key.lower()}{i}" for key in ("A", "b", "Q", "H")} for i in (0, 1)}
    | {"m2": {"A": 0.2, "b": 0, "Q": 1, "H": 0, "R": 3, "d": "dd"}},
    **{"R": "r", "x0": "x", "P0": 1, "transition": [["w/2", "1 - w", "w/2"]] * 3},
)
BEST = ss.BestLinear()


@few
@given(seeds)
@pytest.mark.slow
def test_the_best_linear_filter_for_independent_modes(seed):
    values, form = switching_values(2, seed, pole=0.9), limit(INDEPENDENT, BEST)
    expected = recursion(INDEPENDENT, BEST, values, 150).mse[-1]
    assert form.evaluate(**known(form, values)) == pytest.approx(expected, rel=1e-7)


def test_a_gain_that_falls_to_zero_is_not_taken_for_a_constant_one():
    with pytest.raises(ss.SymsldsError, match="gain falls to 0"):
        ss.closed_form(ss.SLDS(A=1, Q=0, H=1, R="r", x0=0, P0=1), ss.Kalman(R=1), steady=True)


def test_equal_coordinates_are_folded():
    def form(poles):
        model = ss.SLDS(
            A=poles, Q=1, H=1, R=1, x0=np.zeros(len(poles)), P0=1, parameters={"a": 0.5, "c": 0.9}
        )
        return ss.closed_form(model, steady=True)

    small, large = form(["a", "c"]), form(["a", "c"] * 500)
    assert len(large.definitions) == len(small.definitions)
    assert large.evaluate() == pytest.approx(500 * small.evaluate())


def correlated(**matrices):
    return ss.SLDS(**({"Q": "q", "R": "r", "M": "g", "x0": 0, "P0": 1} | matrices))


CORRELATED = {
    "matched": (correlated(A="a", H="h"), KALMAN),
    "ignored": (correlated(A="a", H="h"), ss.Kalman(M=0)),
    "two states": (correlated(A=DENSE, H=["h", 1], M=[["g"], ["f"]], x0=[0, 0]), KALMAN),
    "best linear": (
        correlated(A=["a", "b"], H=["h", "c"], transition=[[0.3, 0.7]] * 2, modes=["u", "v"]),
        BEST,
    ),
}


@pytest.mark.parametrize("name", CORRELATED)
@few
@given(seed=seeds)
def test_correlated_noises(name, seed):
    values = uniform(seed, **dict.fromkeys("abceh", (-0.9, 0.9)), f=(-0.6, 0.6), g=(-0.6, 0.6))
    values |= uniform(seed + 1, q=(1, 2), r=(1, 2))
    form, expected = limit(*CORRELATED[name]), steady(*CORRELATED[name], values).mse
    assert form.evaluate(**known(form, values)) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("matrices", "spec"),
    [
        ({"H": [[1], [1]], "R": ["r", "g"], "every": [1, 3]}, KALMAN),
        ({"R": {"cycle": ["r", "g"]}}, ss.Kalman(R="k")),
        ({"A": {"cycle": ["a", 1.2, 0]}, "b": {"cycle": [1, 0]}}, ss.Kalman(b=0, gain="k")),
        ({"A": ["a", 1], "x0": [0, 0], "every": [2, 3]}, KALMAN),
    ],
)
def test_a_model_that_repeats_has_each_step_and_the_mean(matrices, spec):
    values = {"a": 0.9, "q": 0.5, "r": 2, "g": 0.3, "k": 0.6}
    plain = {"A": "a", "Q": "q", "H": 1, "R": "r", "x0": 0, "P0": 1, "parameters": values}
    model, other = ss.SLDS(**plain | matrices), values | {"a": -1.05, "q": 3}
    form = ss.closed_form(model, spec)
    period = len(form.to_json()["cycle_mse"])
    expected = recursion(model, spec, other, 120).mse[-period:]
    assert_allclose([float(step.subs(other)) for step in form.cycle_mse], expected, rtol=1e-9)
    assert form.evaluate(**other) == pytest.approx(expected.mean(), rel=1e-9)


@pytest.mark.parametrize(
    ("matrices", "words"),
    [
        ({"every": "N"}, "length of its cycle"),
        ({"every": 25}, "up to 24"),
        ({"d": "N*n"}, "repeats"),
    ],
)
def test_a_cycle_needs_a_known_length(matrices, words):
    with pytest.raises(ss.SymsldsError, match=words):
        ss.closed_form(ss.SLDS(A=1, Q=1, H=1, R=1, x0=0, P0=1, **matrices), steady=True)
