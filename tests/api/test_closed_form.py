import json
import re

import numpy as np
import pytest
import sympy

import symslds as ss
from symslds.closed_forms.gains import one_state
from symslds.derivation import equations

PAPER = ss.load("paper")


def rebuilt(document):
    """The MSE at the model's values, from the JSON alone, as the manual does it."""
    names = [*document["symbols"], *(name for name, _ in document["definitions"])]
    safe = {name: f"x{i}" for i, name in enumerate(names)}
    pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))

    def read(text):
        return sympy.sympify(re.sub(rf"(?<!\w)({pattern})(?![\w(])", lambda m: safe[m[1]], text))

    known = {read(name): sympy.Float(value, 30) for name, value in document["parameters"].items()}
    for name, text in document["definitions"]:
        known[read(name)] = read(text).xreplace(known)
    return float(read(document["mse"]).xreplace(known))


@pytest.mark.parametrize("when", [{"steady": True}, {"at": "n"}, {"at": 2}])
def test_a_program_can_rebuild_the_formula_whatever_the_names(when):
    values = {"beta": 0.5, "Q": 2, "E": 3, "lambda": 0.4, "unused": 1}
    model = ss.SLDS(A="beta", Q="Q*exp(1)", H=1, R="abs(E)", x0=0, P0=1, parameters=values)
    study = ss.Study(model, {"f": ss.Kalman(gain="lambda")}, 2)
    document = json.loads(json.dumps(ss.closed_form(study, **when).to_json()))
    assert set(document["symbols"]) - {"n"} == values.keys() - {"unused"}
    expected = ss.error_moments(study, steps=200 if "steady" in when else 2).mse[-1]
    assert (rebuilt(document), document["value"]) == pytest.approx((expected, expected))
    assert document["checked"] is True


def test_a_formula_that_the_recursion_contradicts_is_withheld(monkeypatch):
    model = ss.SLDS(A=0.9, Q="q", H=1, R=1, x0=0, P0=1, parameters={"q": 2})
    # The matched formulas are read off the derivation, so they part from the printed kernels.
    faulty = equations.RICCATI[equations.P_ahead] + equations.Qd
    monkeypatch.setitem(equations.RICCATI, equations.P_ahead, faulty)
    monkeypatch.setattr(one_state, "_maps", one_state._maps.__wrapped__)
    for when in ({"steady": True}, {"at": "n"}, {"at": 2}):
        with pytest.raises(ss.SymsldsError, match=r"the formula gives .* withheld"):
            ss.closed_form(model, **when)


def test_a_model_outside_the_conditions_has_a_formula_but_no_value():
    form = ss.closed_form(ss.load("paper", parameters={"a1": 1.5}))
    assert (form.value, form.checked, "a condition fails" in str(form)) == (None, False, True)


def test_a_form_is_exact_and_can_be_differentiated():
    form = ss.closed_form(PAPER, "skf", pin={"a1": 0.9, "q": "1/3"})
    values = {"a2": 0.46, "r": 0.01, "p": 0.9}
    assert {symbol.name for symbol in form.mse.free_symbols} == values.keys()
    assert not form.mse.atoms(sympy.Float)
    assert float(form.mse.subs(values)) == pytest.approx(form.evaluate())
    slope = (form.evaluate(r=0.0100001) - form.evaluate(r=0.0099999)) / 2e-7
    assert form.diff("r").evaluate() == pytest.approx(slope)
    assert float(form.mse.diff("r").subs(values)) == pytest.approx(slope)


def test_definitions_keep_clear_of_the_parameters_names():
    values = {"K": 0.5, "P_ahead": 2, "s": 3}
    model = ss.SLDS(A="K", Q="P_ahead", H=1, R="s", x0=0, P0=1, parameters=values)
    expected = ss.error_moments(model, ss.Kalman(), 3).mse[3]
    assert ss.closed_form(model, at="n").evaluate(n=3) == pytest.approx(expected)


def test_a_sum_over_coordinates_equals_the_diagonal_model():
    form = ss.closed_form(PAPER, per_coordinate="a1, a2,q")
    a1, a2, q = np.random.default_rng(0).uniform(0.1, 0.95, (3, 5))

    def diagonal(r):
        modes = {"slow": {"A": a1}, "fast": {"A": a2}}
        shared = {"Q": q, "H": 1, "R": r, "x0": np.ones(5), "P0": 1, "transition": [[0.5] * 2] * 2}
        return ss.steady_state(ss.SLDS(modes=modes, **shared), {"f": ss.Switching(0.9)})["f"].mse

    function = form.lambdify("a1", "a2", "q", "r")
    assert function(a1, a2, q, [0.01, 2]) == pytest.approx([diagonal(0.01), diagonal(2)])
    assert form.evaluate(a1=a1, a2=list(a2), q=q) == pytest.approx(diagonal(0.01))
    assert form.value == pytest.approx(ss.closed_form(PAPER).value)
    assert form.evaluate(z=12) == pytest.approx(3 * form.value)
    with pytest.raises(ss.SymsldsError, match="got 2, 5"):
        function(a1, a2[:2], q, 1)


def test_the_sum_is_sympys_with_an_index_that_is_free():
    model = ss.SLDS(A=0, Q="z", H=1, R="r", x0=0, P0=1)
    form = ss.closed_form(model, ss.Kalman(gain="k"), steady=True, per_coordinate=["k", "z"])
    k, z, size = (form.symbols[name] for name in ("k", "z", "z_2"))
    assert str(form.mse.limits) == "((j, 1, z_2),)"
    values = {k[1]: 0, k[2]: 1, z[1]: 3, z[2]: 5, form.symbols["r"]: 7}
    assert form.mse.subs(size, 2).doit().subs(values) == 3 + 7


@pytest.mark.parametrize(
    ("example", "spec", "options", "words"),
    [
        ("air-traffic", "straight", {}, "4 are coupled.*steady"),
        ("air-traffic", "straight", {"at": 50}, "too long.*compare"),
        ("many-modes", "average", {}, "up to 4 modes.*steady"),
        ("sticky", "imm", {}, "compare gives"),
        ("sticky", "best-linear", {}, "only for one state"),
        ("packet-loss", "known-mode", {}, "critical value of known-mode"),
        ("paper", "skf", {"at": "n"}, 'gain = "steady"'),
        ("paper", None, {"pin": {"a1": 2, "a2": 1}}, "needs stability"),
        ("paper", "sk", {}, "did you mean 'skf'"),
        ("paper", None, {"minimise": "a11"}, "minimise: unknown parameter"),
        ("paper", "kf1", {"minimise": "p"}, "neither the model nor kf1 uses 'p'"),
        ("paper", None, {"critical": "q", "pin": {"q": 1}}, "cannot vary"),
        ("paper", None, {"critical": "q", "at": 3}, "property of the limit"),
        ("paper", None, {"per_coordinate": "p"}, "which all coordinates share"),
        ("paper", None, {"per_coordinate": "q", "minimise": "r"}, "cannot be combined"),
    ],
)
def test_outside_its_reach_it_says_why(example, spec, options, words):
    with pytest.raises(ss.SymsldsError, match=words):
        ss.closed_form(ss.load(example), spec, **options)


def test_evaluate_refuses_an_impossible_value():
    with pytest.raises(ss.SymsldsError, match="detection: expected a probability"):
        ss.closed_form(PAPER, at=1).evaluate(p=2)
