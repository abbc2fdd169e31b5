import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import symslds as ss
from tests.closed_forms.models import (
    KALMAN,
    MISMATCHED,
    SCALAR,
    any_step,
    at_steps,
    known,
    recursion,
    seeds,
    special,
    switching_model,
    switching_values,
    uniform,
)
from tests.strategies import cases

few = settings(max_examples=max(settings().max_examples // 4, 6))
CHAIN = switching_model(2, prior=("w", "1 - w"))
FIXED_GAINS = ss.Switching("p", gain="k")


def assert_agrees(model, spec, values, steps=7):
    expected = recursion(model, spec, values, steps).mse
    assert_allclose(at_steps(any_step(model, spec), values, steps), expected, rtol=1e-8, atol=1e-13)


@few
@given(cases(modes=2, states=2), st.integers(0, 2))
@pytest.mark.slow
def test_the_mse_at_a_step_equals_the_engine(case, step):
    for spec in (case.filter(), ss.Average()):
        expected = ss.error_moments(case.system(), spec, 2).mse[step]
        form = ss.closed_form(case.system(), spec, at=step)
        assert form.evaluate() == pytest.approx(expected, rel=1e-9)


@given(special, special, st.sampled_from([0, 0.5, 1]), st.sampled_from([1, 0.5]))
@pytest.mark.slow
def test_a_mismatched_filter_with_degenerate_poles(a, c, k, h):
    values = {"a": a, "c": c, "k": k, "h": h, "b": 0.3, "q": 0.7, "r": 1.1, "m": 2, "v": 0.4}
    assert_agrees(SCALAR, MISMATCHED, values)
    expected = recursion(SCALAR, MISMATCHED, values, 1).mse[1]
    assert any_step(SCALAR, MISMATCHED).evaluate(n=1, **values) == pytest.approx(expected, 1e-12)


@given(special, st.sampled_from([0, 0.7]), st.sampled_from([0, 3]), st.sampled_from([1, -0.5]))
def test_the_riccati_recursion(a, q, v, h):
    assert_agrees(SCALAR, KALMAN, {"a": a, "q": q, "v": v, "h": h, "b": 1, "r": 1.1, "m": 2})


@pytest.mark.parametrize(
    "spec",
    [ss.Kalman(Q="qd", R="rd"), ss.Kalman(A="c", Q="qd", R="rd", P0=2), ss.Kalman(A=1, Q=0, b=0)],
    ids=["wrong noises", "wrong model", "no process noise"],
)
@few
@given(seed=seeds)
def test_a_recursive_gain_that_is_tuned_wrongly(spec, seed):
    values = uniform(seed, **dict.fromkeys("abchm", (-1.3, 1.3)))
    values |= uniform(seed + 1, **dict.fromkeys(["q", "r", "v", "qd", "rd"], (0.1, 3)))
    assert_agrees(SCALAR, spec, values)


@pytest.mark.parametrize(
    ("model", "spec"),
    [
        (CHAIN, FIXED_GAINS),
        (CHAIN, ss.Kalman(0, gain="steady")),
        (switching_model(2), ss.Average(gain="steady")),
    ],
    ids=["switching", "single", "average"],
)
@few
@given(seed=seeds)
@pytest.mark.slow
def test_two_modes_and_any_chain(model, spec, seed):
    assert_agrees(model, spec, switching_values(2, seed, pole=1.3))


def two_poles(**changes):
    matrices = {"H": 1, "Q": "q", "R": "r", "x0": "m", "P0": "v", "prior": [1, 0]}
    matrices |= {"transition": [["1 - u", "u"], ["w", "1 - w"]]}
    return ss.SLDS(modes={"one": {"A": "a1"}, "two": {"A": "a2"}}, **(matrices | changes))


TWO_POLES = two_poles()
VALUES = {"m": 1, "v": 2, "q": 0.5, "r": 1, "a1": 0.9, "a2": 0.4, "u": 0.1, "w": 0.3, "k": 0.6}
VALUES |= {"p": 0.8}


def test_the_transient_is_a_sum_of_eight_powers():
    form = any_step(TWO_POLES, FIXED_GAINS)
    n = form.symbols["n"]
    assert len(form.result.args) == 8
    assert {power.exp for power in form.result.atoms(sympy.Pow)} == {n}
    assert form.evaluate(n=7, **VALUES) == pytest.approx(0.5062045359506634, rel=1e-14)
    lines = str(form).splitlines()
    assert (len(lines) < 65, max(map(len, lines)) <= 100) == (True, True)


DEGENERATE = [{"u": 0.7}, {"u": 0, "w": 0}, {"u": 1, "w": 1}, {"a1": 1, "a2": 1}, {"k": 1}]


@pytest.mark.parametrize("changes", [*DEGENERATE, {"a2": -0.9, "u": 0.45}])
def test_poles_that_meet_or_are_complex(changes):
    assert_agrees(TWO_POLES, FIXED_GAINS, VALUES | changes, steps=3)


@pytest.mark.parametrize("pin", [*DEGENERATE, {"a1": 1, "w": 0}])
def test_poles_that_meet_at_all_values(pin):
    form = ss.closed_form(TWO_POLES, FIXED_GAINS, at="n", pin=pin)
    expected = recursion(TWO_POLES, FIXED_GAINS, VALUES | pin, 6).mse
    assert_allclose(at_steps(form, VALUES, 6), expected, rtol=1e-8)


def test_bias_and_variance_with_two_modes():
    form, engine = any_step(TWO_POLES, FIXED_GAINS), recursion(TWO_POLES, FIXED_GAINS, VALUES, 4)
    values = {form.symbols[name]: sympy.Float(x, 40) for name, x in (VALUES | {"n": 4}).items()}
    for symbol, line in form.definitions:
        values[symbol] = line.xreplace(values)
    bias, variance = (form._formula.bias[0], form._formula.variance[0])
    assert float(bias.xreplace(values)) == pytest.approx(engine.bias[4, 0])
    assert float(variance.xreplace(values)) == pytest.approx(engine.variance[4, 0])


def test_the_papers_single_and_average_filters():
    study = ss.load("paper")
    for name in ("kf1", "average"):
        form = ss.closed_form(study, name, at="n")
        assert form.value == pytest.approx(ss.error_moments(study, name).mse[-1], rel=1e-10)


def test_the_default_for_two_modes_is_the_limit():
    assert "n" not in ss.closed_form(TWO_POLES, FIXED_GAINS).symbols


def test_an_average_that_varies_is_refused():
    with pytest.raises(ss.SymsldsError, match="stationary prior"):
        ss.closed_form(TWO_POLES, ss.Average(gain="k"), at="n")


def test_the_slope_is_right_where_poles_meet():
    form = any_step(SCALAR, MISMATCHED)
    values = known(form, {"a": 1, "c": 1, "k": 0.5, "h": 0.5, "b": 0, "q": 1, "r": 1, "m": 2})
    values |= {"v": 1, "n": 5}
    above, below = (form.evaluate(**values | {"a": 1 + step}) for step in (1e-7, -1e-7))
    assert form.diff("a").evaluate(**values) == pytest.approx((above - below) / 2e-7)
    assert np.isfinite(above)


@pytest.mark.parametrize("spec", [KALMAN, ss.Kalman(M="c"), ss.Kalman(gain="c")])
def test_correlated_noises(spec):
    model = ss.SLDS(A="a", Q="q", H="h", R="r", M="g", x0=0, P0=2)
    assert_agrees(model, spec, {"a": 1.1, "q": 1, "h": -0.7, "r": 2, "g": 0.9, "c": -0.4})


def test_a_sensor_that_does_not_report_at_every_step():
    model = ss.SLDS(A=0.9, Q=1, H=[[1], [2]], R=[1, 3], every=[2, 1], x0=0, P0=1)
    expected = ss.error_moments(model, KALMAN, 3).mse[3]
    assert ss.closed_form(model, at=3).value == pytest.approx(expected)


def test_a_line_fit_tends_to_least_squares_as_the_prior_grows_vague():
    model = ss.SLDS(A=[[1, "T"], [0, 1]], Q=0, H=[1, 0], R="r", x0=[0, 0], P0=["u", "v"])
    form, values = any_step(model, KALMAN), {"T": 0.5, "r": 2, "u": 0, "v": 3}
    assert_allclose(at_steps(form, values, 9), recursion(model, KALMAN, values, 9).mse)
    r, n, T = 2, 10, 0.5
    textbook = 2 * r * (2 * n - 1) / (n * (n + 1)) + 12 * r / (T**2 * n * (n**2 - 1))
    assert form.evaluate(T=T, r=r, n=n, u=1e12, v=1e12) == pytest.approx(textbook, rel=1e-9)
