"""Predictors and smoothers, and their number of steps as a parameter."""

import numpy as np
import pytest
import sympy

import symslds as ss
from tests.closed_forms.models import held_acceleration, known, tracker

VALUES = {"a": -0.9, "q": 0.5, "r": 1.3, "g": 0.2, "k": 0.4, "T": 2, "L": 3}
MATRICES = {"A": "a", "Q": "q", "H": 1, "R": "r", "x0": 0, "P0": 1}
SCALAR = ss.SLDS(**MATRICES, parameters=VALUES)
TRACKER = tracker(held_acceleration("q"), b=[0, "g"], parameters=VALUES)


def engine(model, spec, **values):
    return ss.steady_state(model.with_parameters(values), {"f": spec})["f"].mse


@pytest.mark.parametrize(
    ("model", "spec"),
    [
        (ss.SLDS(**MATRICES, M="g", parameters=VALUES), ss.Kalman(lag="L")),
        (SCALAR, ss.Kalman(lag="L", Q="g", R="k")),
        (SCALAR, ss.Kalman(ahead="2*L")),
        (SCALAR, ss.Kalman(ahead="L", A="g", b=1, gain="k")),
        (TRACKER, ss.Kalman(ahead="L")),
        (TRACKER, ss.Kalman(ahead="L", b=0, gain=["k", "g/T"])),
    ],
)
def test_one_formula_serves_every_number_of_steps(model, spec):
    form = ss.closed_form(model, spec)
    assert form.checked
    for values in ({"L": 0}, {"L": 1, "a": 0}, {"L": 6, "a": 0.2, "q": 4}):
        expected = engine(model, spec, **values)
        assert form.evaluate(**known(form, values)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "spec"),
    [
        (SCALAR, ss.Kalman(lag=3, Q="g")),
        (TRACKER, ss.Kalman(lag=3)),
        (tracker("q", A=[[0.5, 1], [-0.3, 0.8]], parameters=VALUES), ss.Kalman(ahead=4)),
    ],
)
def test_a_number_of_steps_is_written_out(model, spec):
    assert ss.closed_form(model, spec).evaluate(q=2) == pytest.approx(engine(model, spec, q=2))


@pytest.mark.parametrize("key", ["lag", "ahead"])
def test_a_matched_scalar_filter_takes_six_lines_and_needs_no_values(key):
    form = ss.closed_form(ss.SLDS(**MATRICES), ss.Kalman(**{key: "L"}))
    assert len(form.definitions) + 1 <= 6
    assert "**(2*L)" in str(form)
    walk = {"a": 1, "q": 1, "r": 2, "L": 2}
    assert form.evaluate(**walk) == {"lag": 1 - 1 / 4 - 1 / 16, "ahead": 3}[key]
    pinned = ss.closed_form(ss.SLDS(**MATRICES), ss.Kalman(**{key: "L"}), pin=walk, at=4)
    assert pinned.checked
    assert sympy.Symbol("L") not in pinned.mse.free_symbols


@pytest.mark.parametrize(
    ("model", "spec", "options", "words"),
    [
        (SCALAR, ss.Kalman(lag="L"), {"at": 2}, "pin 'L' to a number"),
        (SCALAR, ss.Kalman(lag="L", A=0.5), {}, "pin 'L' to a number"),
        (TRACKER, ss.Kalman(lag="L"), {}, "pinned to a number"),
        (SCALAR, ss.Kalman(ahead="L"), {"minimise": "L"}, "whole number of steps"),
        (SCALAR, ss.Kalman(ahead="k"), {}, "ahead: expected a whole number"),
        (SCALAR, ss.Kalman(ahead="n"), {}, "cannot depend on the step"),
        (SCALAR, ss.Kalman(ahead="L", lag="L"), {}, "not both"),
    ],
)
def test_what_cannot_be_a_symbol_is_refused(model, spec, options, words):
    with pytest.raises(ss.SymsldsError, match=words):
        ss.closed_form(model, spec, **options)


def test_the_other_commands_take_the_parameters_value(tmp_path):
    ss.save(
        ss.SLDS(**MATRICES, parameters={"a": 0.9, "q": 1, "r": 1, "L": 2}),
        tmp_path / "m.toml",
        {"f": ss.Kalman(lag="L")},
        9,
    )
    study = ss.load(tmp_path / "m.toml")
    expected = [ss.error_moments(study.model, ss.Kalman(lag=L), 9).mse[-1] for L in range(3)]
    assert ss.error_moments(study).mse[-1] == expected[2]
    swept = ss.sweep(study, {"L": [0, 1, 2]}, basis="last")
    np.testing.assert_allclose(swept.mse["f"], expected)
    module = ss.generate(study).load()
    assert module.final_mse(9) == pytest.approx(expected[2])
    with pytest.raises(TypeError):
        module.final_mse(9, L=1)
    with pytest.raises(ss.SymsldsError, match="say what the error is"):
        ss.tune(study, free="L")
