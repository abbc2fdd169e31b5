import shutil
import subprocess
from functools import cache

import numpy as np
import pytest
import sympy
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import symslds as ss
from tests.strategies import cases

seeds = st.integers(0, 2**32)


def switching_model(r):
    Z = [[f"z{i}{j}" for j in range(r - 1)] for i in range(r)]
    Z = [[*row, " - ".join(["1", *row])] for row in Z]
    modes = {f"m{i}": {"A": f"a{i}", "b": f"b{i}", "Q": f"q{i}", "H": f"h{i}"} for i in range(r)}
    return ss.SLDS(modes=modes, R="r", d="dd", x0="x", P0=1, transition=Z)


def switching_values(r, seed, pole):
    random = np.random.default_rng(seed)
    values = {"r": random.uniform(0.1, 2), "p": random.uniform(), "dd": random.normal(), "x": 1.0}
    for i, row in enumerate(random.dirichlet(np.ones(r), r)):
        values |= {f"z{i}{j}": chance for j, chance in enumerate(row[:-1])}
        values |= {
            f"a{i}": random.uniform(-pole, pole),
            f"b{i}": random.normal(),
            f"q{i}": random.uniform(0.1, 2),
            f"h{i}": random.uniform(0.3, 2),
        }
    return values


SPECS = {"kalman": ss.Kalman(0), "average": ss.Average(), "switching": ss.Switching("p")}


@cache
def steady_form(r, kind):
    return ss.closed_form(switching_model(r), SPECS[kind], steady=True)


def known(form, values):
    return {name: value for name, value in values.items() if name in form.symbols}


@pytest.mark.parametrize("kind", SPECS)
@pytest.mark.parametrize("r", [1, 2, 3, 4])
@given(seed=seeds)
def test_each_limit_and_its_conditions_agree_with_the_engine(r, kind, seed):
    values = switching_values(r, seed, pole=1.6)
    form = steady_form(r, kind)
    engine = ss.steady_state(switching_model(r)._with_values(values), {"f": SPECS[kind]})["f"]
    found = form.evaluate(**known(form, values))
    assert np.isfinite(found) == engine.bounded
    assert not engine.bounded or found == pytest.approx(engine.mse, rel=1e-8)


@given(cases(modes=2, states=2), st.integers(0, 3))
def test_the_mse_at_a_step_equals_the_engine(case, step):
    for spec in (case.filter(), ss.Average()):
        expected = ss.error_moments(case.system(), spec, 3).mse[step]
        assert ss.closed_form(case.system(), spec, at=step).evaluate() == pytest.approx(
            expected, rel=1e-9
        )


@given(cases(modes=1, states=2, gains=("fixed",), J=1, k=None))
def test_two_states_with_a_fixed_gain(case):
    engine = ss.steady_state(case.system(), {"f": case.filter()})["f"]
    assume(np.isfinite(engine.mse) and ss.steady_state(case.system()).state_radius < 1)
    form = ss.closed_form(case.system(), case.filter(), steady=True)
    assert_allclose([float(v) for v in form.variance], engine.variance, rtol=1e-8, atol=1e-12)
    assert_allclose([float(v) for v in form.bias], engine.bias, rtol=1e-8, atol=1e-12)


SCALAR = ss.SLDS(A="a", b="b", Q="q", H="h", R="r", x0="m", P0="v")
MISMATCHED = ss.Kalman(A="c", b=0, H=1, gain="k", x0=0)


@cache
def any_step(spec):
    return ss.closed_form(SCALAR, spec, at="n")


poles = st.sampled_from([0, 1, -1, 0.5, -0.5, 2, 0.25, 0.7, 1.3])


@given(poles, poles, st.sampled_from([0, 0.5, 1]), st.sampled_from([1, 0.5]))
def test_a_mismatched_filter_at_symbolic_n_with_degenerate_poles(a, c, k, h):
    values = {"a": a, "c": c, "k": k, "h": h, "b": 0.3, "q": 0.7, "r": 1.1, "m": 2, "v": 0.4}
    engine, form = (
        ss.error_moments(SCALAR._with_values(values), MISMATCHED, 7),
        any_step(MISMATCHED),
    )
    assert_allclose([form.evaluate(n=n, **values) for n in range(8)], engine.mse, rtol=1e-12)
    assert_allclose(
        form.lambdify("n", *values)(np.arange(8), *values.values()), engine.mse, rtol=1e-7
    )


@given(poles, st.sampled_from([0, 0.7]), st.sampled_from([0, 3]), st.sampled_from([1, -0.5]))
def test_the_riccati_recursion_at_symbolic_n(a, q, v, h):
    values = {"a": a, "q": q, "v": v, "h": h, "b": 1, "r": 1.1, "m": 2}
    form = any_step(SPECS["kalman"])
    found = [form.evaluate(n=n, **known(form, values)) for n in range(6)]
    assert_allclose(
        found, ss.error_moments(SCALAR._with_values(values), ss.Kalman(), 5).mse, atol=1e-12
    )


def test_the_textbook_formulas_come_out_in_the_callers_symbols():
    q, r, alpha, beta, T = sympy.symbols("q r alpha beta T", positive=True)
    walk = ss.closed_form(ss.SLDS(A=1, Q=q, H=1, R=r, x0=0, P0=1), steady=True)
    assert sympy.simplify(walk.mse - (sympy.sqrt(q**2 + 4 * q * r) - q) / 2) == 0

    tracker = ss.SLDS(A=sympy.Matrix([[1, T], [0, 1]]), Q=0, H=[1, 0], R=1, x0=[0, 1], P0=1)
    form = ss.closed_form(tracker, ss.Kalman(gain=[alpha, beta / T]))
    below = alpha * (4 - 2 * alpha - beta)
    assert form.variance == [
        (2 * alpha**2 + 2 * beta - 3 * alpha * beta) / below,
        2 * beta**2 / (T**2 * below),
    ]
    assert [c for c in form.conditions if c != True] == [4 - 2 * alpha - beta > 0]  # noqa: E712


def test_a_form_is_exact_and_can_be_differentiated():
    form = ss.closed_form(ss.load("paper"), "skf", pin={"a1": 0.9, "q": "1/3"})
    values = {"a2": 0.46, "r": 0.01, "p": 0.9}
    assert {symbol.name for symbol in form.mse.free_symbols} == values.keys()
    assert not form.mse.atoms(sympy.Float)
    assert float(form.mse.subs(values)) == pytest.approx(form.evaluate())
    slope = (form.evaluate(r=0.0100001) - form.evaluate(r=0.0099999)) / 2e-7
    assert form.diff("r").evaluate() == pytest.approx(slope)
    assert float(form.mse.diff("r").subs(values)) == pytest.approx(slope)


def test_equal_coordinates_are_folded():
    def form(poles):
        model = ss.SLDS(
            A=poles, Q=1, H=1, R=1, x0=np.zeros(len(poles)), P0=1, parameters={"a": 0.5, "c": 0.9}
        )
        return ss.closed_form(model, steady=True)

    small, large = form(["a", "c"]), form(["a", "c"] * 500)
    assert len(large.definitions) == len(small.definitions)
    assert large.evaluate() == pytest.approx(500 * small.evaluate())


def test_definitions_keep_clear_of_the_parameters_names():
    model = ss.SLDS(
        A="K", Q="P_ahead", H=1, R="s", x0=0, P0=1, parameters={"K": 0.5, "P_ahead": 2, "s": 3}
    )
    assert ss.closed_form(model, at="n").evaluate(n=3) == pytest.approx(
        ss.error_moments(model, ss.Kalman(), 3).mse[3]
    )


@pytest.mark.parametrize(
    ("example", "when", "degree"),
    [("paper", {}, 2), ("sticky", {}, 4), ("sticky", {"at": 2}, 2), ("paper", {"at": 1}, 1)],
)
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
    assert degree > 2 or float(
        form.substitute(tie.formula).subs(model.parameters)
    ) == pytest.approx(rate)


def test_a_periodic_chain_fails_the_conditions():
    for r, cycle in (
        (2, {"z00": 0, "z10": 1}),
        (3, {"z00": 0, "z01": 1, "z10": 0, "z11": 0, "z20": 1, "z21": 0}),
    ):
        form = steady_form(r, "kalman")
        assert np.isnan(form.evaluate(**known(form, switching_values(r, 0, pole=0.9) | cycle)))


@pytest.mark.parametrize(
    ("example", "spec", "options", "words"),
    [
        ("air-traffic", "straight", {}, "4 are coupled.*steady"),
        ("air-traffic", "straight", {"at": 50}, "too long.*compare"),
        ("many-modes", "average", {}, "up to 4 modes.*steady"),
        ("sticky", "imm", {}, "compare gives"),
        ("paper", "skf", {"at": "n"}, "needs one mode"),
        ("paper", None, {"pin": {"a1": 2, "a2": 1}}, "needs stability"),
        ("paper", "sk", {}, "did you mean 'skf'"),
    ],
)
def test_outside_its_reach_it_names_the_numeric_route(example, spec, options, words):
    with pytest.raises(ss.SymsldsError, match=words):
        ss.closed_form(ss.load(example), spec, **options)


def awkward_form():
    names = ["lambda", "σ", "a_b_c", "`50% {x}^\\`", "é"]
    modes = {"$lo_w$": {"A": names[0]}, "hi&": {"A": f"{names[2]}*{names[4]}"}}
    model = ss.SLDS(
        modes=modes, Q=names[1], R=names[3], H=1, x0=0, P0=1, transition=[[0.9, 0.1], [0.3, 0.7]]
    )
    return ss.closed_form(
        ss.Study(model, {"#1 \\input{x}": ss.Switching("p")}), break_even=ss.Average()
    )


def test_names_stay_text_in_latex():
    text = awkward_form().latex()
    assert text.isascii()
    assert r"\#1 \textbackslash{}input\{x\}" in text
    assert r"\text{50\% \{x\}\textasciicircum{}\textbackslash{}}" in text
    assert r"\sigma" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(tmp_path):
    for form in (ss.derive(), awkward_form(), any_step(MISMATCHED), steady_form(3, "switching")):
        (tmp_path / "form.tex").write_text(form.latex(document=True))
        done = subprocess.run(
            ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "form.tex"],
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout[-600:]


def test_an_unstable_model_with_no_uncertainty_fails_the_conditions():
    form = ss.closed_form(SCALAR, steady=True)
    values = {"a": 2, "q": 0, "h": 1, "r": 1}
    assert form.evaluate(v=1, **values) == 0.75
    assert np.isnan(form.evaluate(v=0, **values))


def test_a_faint_sensor_does_not_cancel_in_floats():
    model = ss.SLDS(A=0.5, Q=1, H="h", R=1, x0=0, P0=1)
    assert ss.closed_form(model, steady=True).lambdify("h")(1e-9) == pytest.approx(4 / 3)
    assert ss.generate(model, steady=True).load().steady_mse(h=1e-9) == pytest.approx(4 / 3)


def test_evaluate_refuses_an_impossible_value():
    with pytest.raises(ss.SymsldsError, match="detection: expected a probability"):
        ss.closed_form(ss.load("paper")).evaluate(p=2)


def test_filters_that_always_tie():
    model = ss.load("paper", parameters={"a2": 0.9}).model
    assert (
        "every rate"
        in ss.closed_form(model, ss.Switching(0.9), break_even=ss.Average()).break_even.verdict
    )
