"""The break-even rate, the best value and the critical value of a parameter."""

import numpy as np
import pytest
import sympy

import symslds as ss
from tests.closed_forms.models import held_acceleration, lost_packets, steady, tracker


@pytest.mark.parametrize(
    ("example", "when", "degree"),
    [("paper", {}, 2), ("sticky", {}, 4), ("sticky", {"at": 2}, 2), ("paper", {"at": 1}, 1)],
)
@pytest.mark.slow
def test_the_filters_tie_at_the_break_even_rate(example, when, degree):
    model = ss.load(example).model
    form = ss.closed_form(model, ss.Switching(0.9), break_even=ss.Average(), **when)
    tie = form.break_even
    assert sympy.degree(tie.polynomial, tie.symbol) == degree
    (rate,) = tie.roots
    first, second = (
        ss.error_moments(model, spec, when.get("at", 600)).mse[-1]
        for spec in (ss.Switching(rate), ss.Average())
    )
    assert first == pytest.approx(second, rel=1e-10)
    assert (tie.formula is None) == (degree > 2)
    if degree <= 2:
        assert float(form.substitute(tie.formula).subs(model.parameters)) == pytest.approx(rate)


def test_filters_that_always_tie():
    model = ss.load("paper", parameters={"a2": 0.9}).model
    form = ss.closed_form(model, ss.Switching(0.9), break_even=ss.Average())
    assert "every rate" in form.break_even.verdict


def random_walk(**parameters):
    return ss.SLDS(A=1, Q="q", H=1, R="r", x0=0, P0=1, parameters=parameters)


@pytest.mark.parametrize(("q", "r"), [(1, 2), (1e-19, 1e-9), (5e8, 1e-3)])
def test_the_best_fixed_gain_is_the_steady_kalman_gain(q, r):
    form = ss.closed_form(random_walk(q=q, r=r, k=0.3), ss.Kalman(gain="k"), minimise="k")
    best = 2 * q / (q + np.sqrt(q**2 + 4 * q * r))
    assert (form.minimum.at, form.minimum.value) == pytest.approx((best, best * r), 1e-12, 0)
    assert form.minimum.formula.subs({"q": 9, "r": 4}) == sympy.Rational(3, 4)


def test_without_values_the_minimum_is_one_of_the_roots():
    minimum = ss.closed_form(random_walk(), ss.Kalman(gain="k"), minimise="k").minimum
    assert (minimum.at, minimum.formula.subs({"q": 9, "r": 4})) == (None, {sympy.S(3) / 4, -3})


def test_the_best_beta_for_a_given_alpha():
    values = {"T": 2, "q": 0.3, "r": 5, "alpha": 0.5, "beta": 0.2}
    model = tracker(held_acceleration("q"), weights=[1, 0], parameters=values)
    spec = ss.Kalman(gain=["alpha", "beta/T"])
    minimum = ss.closed_form(model, spec, minimise="beta").minimum
    below, at, above = (
        steady(model, spec, {"beta": minimum.at * x}).mse for x in (0.999, 1, 1.001)
    )
    assert (at < min(below, above), at) == (True, pytest.approx(minimum.value))
    assert float(minimum.formula.subs(values)) == pytest.approx(minimum.at)


@pytest.mark.parametrize("values", [{"q": 1, "r": 2, "qd": 7, "rd": 3}, {}])
def test_a_mistuned_filter_is_best_at_the_true_ratio_of_the_noises(values):
    form = ss.closed_form(random_walk(**values), ss.Kalman(Q="qd", R="rd"), minimise="qd")
    q, r, rd = sympy.symbols("q r rd")
    assert form.minimum.formula == rd * q / r


def test_a_minimum_with_no_formula_has_its_condition():
    form = ss.closed_form(random_walk(q=1, r=2, t=1), ss.Kalman(gain="exp(-t)"), minimise="t")
    assert (form.minimum.at, form.minimum.formula) == (pytest.approx(np.log(2)), None)
    slope = form.substitute(form.minimum.condition).subs({"q": 9, "r": 4, "t": np.log(4 / 3)})
    assert float(slope) == pytest.approx(0, abs=1e-12)


def test_a_minimum_at_an_end_or_nowhere():
    model = random_walk(q=1, r=2, k=0.3)
    assert ss.closed_form(model, ss.Kalman(gain="k"), minimise="q").minimum.at == 0
    nowhere = ss.closed_form(model, ss.Kalman(gain="k"), minimise="k", pin={"q": 0}).minimum
    assert (nowhere.at, "no least value" in nowhere.verdict) == (None, True)
    assert ss.closed_form(ss.load("paper"), minimise="p").minimum.at == 1


def test_lost_packets_give_sinopolis_arrival_rate():
    form = ss.closed_form(lost_packets(a=-1.25, p=0.6), ss.KnownMode(), critical="p")
    assert form.critical.formula == 1 - 1 / sympy.Symbol("a") ** 2
    assert (form.critical.at, form.mse, form.to_json()["mse"]) == (pytest.approx(0.36), None, None)
    assert "bounded for p > 0.36" in str(form)
    assert (
        ss.closed_form(lost_packets(), ss.KnownMode(), critical="p").critical.formula
        == form.critical.formula
    )
    stable = ss.closed_form(lost_packets(a=0.9, p=0.6), ss.KnownMode(), critical="p")
    assert (stable.critical.at, stable.critical.crossings) == (None, [])


@pytest.mark.parametrize(("name", "count"), [("k", 2), ("recover", 1)])
def test_the_engine_agrees_on_both_sides_of_a_critical_value(name, count):
    study = ss.load("packet-loss")
    form = ss.closed_form(study, "fixed-gain", critical=name)
    assert len(form.critical.crossings) == count
    for at in form.critical.crossings:
        sides = (
            steady(study.model, study.filters["fixed-gain"], {name: at * x}) for x in (0.999, 1.001)
        )
        assert {side.bounded for side in sides} == {True, False}
    root = form.substitute(form.critical.formula).subs(study.model.parameters)
    assert float(root) == pytest.approx(form.critical.at)


def test_a_pole_that_nothing_excites_is_not_critical():
    values = {"a": 0.5, "q": 0, "v": 0}
    model = ss.SLDS(A="a", Q="q", H=1, R=1, x0=0, P0="v", parameters=values)
    assert ss.closed_form(model, ss.Kalman(A=0.2, gain=0.5), critical="a").critical.at is None
