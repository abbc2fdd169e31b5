"""Formulas keep their digits."""

import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import symslds as ss
from tests.closed_forms.models import KALMAN, MISMATCHED, SCALAR, any_step

scales = st.integers(-20, 16).map(lambda power: 3 * 10.0**power)


def riccati(a, q, r, P, steps):
    with mpmath.workdps(120):
        a, q, r, P = (mpmath.mpf(repr(float(x))) for x in (a, q, r, P))
        for _ in range(steps):
            P = (a * a * P + q) * r / (a * a * P + q + r)
        return float(P)


def test_no_uncertainty_stays_none_on_an_unstable_model():
    form, values = any_step(SCALAR, KALMAN), {"a": 1.2, "q": 0, "v": 0, "h": 1, "r": 1}
    assert form.lambdify("n", *values)([200, 5000], *values.values()).tolist() == [0, 0]
    assert form.evaluate(n=100_000, **values) == 0
    assert ss.generate(SCALAR, at="n").load().mse_at(n=200, b=0, m=0, **values) == 0


@given(st.sampled_from([0, 0.5, 1, 1 + 1e-9, 1.2]), scales | st.just(0), scales, scales)
def test_the_riccati_formula_at_any_scale(a, q, r, v):
    function = any_step(SCALAR, KALMAN).lambdify("a", "q", "r", "v", "h", "n")
    assert function(a, q, r, v, 1, 60) == pytest.approx(riccati(a, q, r, v, 60), rel=1e-9, abs=0)


def test_poles_that_nearly_meet():
    form = any_step(SCALAR, MISMATCHED)
    values = {"c": 1, "k": 1e-9, "h": 1, "b": 0.3, "q": 0.7, "r": 1.1, "m": 2, "v": 0.4}
    poles = 1 + np.array([1e-4, 1e-8, 1e-12, 0])
    expected = [
        ss.error_moments(SCALAR._with_values(values | {"a": a}), MISMATCHED, 9).mse[9]
        for a in poles
    ]
    assert form.lambdify("a", "n", *values)(poles, 9, *values.values()) == pytest.approx(expected)


def test_an_unstable_state_that_a_matched_model_cancels():
    values = {"a": 1.2, "c": 1.2, "k": 0.5, "h": 1, "b": 0, "q": 1, "r": 1, "m": 2, "v": 1}
    value = any_step(SCALAR, MISMATCHED).evaluate(n=100_000, **values)
    assert value == pytest.approx(0.5 / (1 - 0.6**2))


def test_a_faint_sensor_does_not_cancel_in_floats():
    model = ss.SLDS(A=0.5, Q=1, H="h", R=1, x0=0, P0=1)
    assert ss.closed_form(model, steady=True).lambdify("h")(1e-9) == pytest.approx(4 / 3)
    assert ss.generate(model, steady=True).load().steady_mse(h=1e-9) == pytest.approx(4 / 3)


def test_lambdify_broadcasts_and_gives_nan_where_a_condition_fails():
    model = ss.SLDS(A=1, Q="q", H=1, R=1, x0=0, P0=1)
    function = ss.closed_form(model, ss.Kalman(gain="k"), steady=True).lambdify("k", "q")
    expected = [[1, 1], [1 / 3, 2 / 3], [np.nan, np.nan]]
    np.testing.assert_allclose(function([[1], [0.5], [2.5]], [0, 1]), expected)


def test_parameters_are_real():
    model = ss.SLDS(A=0.5, Q="abs(g)", H=1, R="max(g, 1) + g % 2", x0=0, P0=1)
    form = ss.closed_form(model, steady=True)
    for g in (-0.7, 2.5):
        slope = (form.evaluate(g=g + 1e-7) - form.evaluate(g=g - 1e-7)) / 2e-7
        assert form.diff("g").evaluate(g=g) == pytest.approx(slope)
    noise = ss.closed_form(ss.SLDS(A=0, Q="abs(g)", H=0, R=1, x0=0, P0=1), steady=True)
    assert noise.mse.diff("g").subs(sympy.Symbol("g"), -2) == -1


@pytest.mark.parametrize(
    "formula",
    ["floor(g/0.1)", "g % 0.1", "min(g, 2)", *(f"(g {op} 0.3)" for op in ("<", "<=", "==", "!="))],
)
def test_the_discrete_operators_agree_with_the_engine_at_a_tie(formula):
    model = ss.SLDS(A=0, Q=f"1 + {formula}", H=0, R=1, x0=0, P0=1)
    values = [0.3, 0.25, 0.71]
    expected = [ss.error_moments(model._with_values({"g": g}), KALMAN, 1).mse[1] for g in values]
    assert ss.closed_form(model, steady=True).lambdify("g")(values) == pytest.approx(expected)
