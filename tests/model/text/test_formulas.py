import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import symslds as ss
from symslds.model.arrays import read_array, read_entry
from symslds.model.text.expression import evaluate
from symslds.model.text.parser import parse_scalar
from symslds.model.text.period import period
from symslds.support.arithmetic import Arithmetic

ARITHMETICS = [Arithmetic(), Arithmetic(shadow=1), Arithmetic(40), Arithmetic(40, shadow=2)]
VALUES = {"lambda": 1, "E": 2, "I": 3, "max": 4, "floor": 2.5, "dt": 0.1}


@pytest.mark.parametrize("arithmetic", ARITHMETICS)
@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^(3^2)", 512),
        ("2**-1", 0.5),
        ("1 - 2 - 3", -4),
        ("8/2/2", 2),
        ("cos(pi)*.5e1", -5),
        ("lambda + E*I", 7),
        ("−1", -1),
        ("log10(100)", 2),
        ("7 % 4*2", 6),
        ("-1 % 4", 3),
        ("max(max, 1) + floor(floor) + min(1, -1)", 5),
        ("floor(-0.5)", -1),
        ("1 + 1 < 3", 1),
        ("3 < 2 < 1", 0),
        ("1 < 2 ≤ 2", 1),
        ("(1 ~= 2)/((2 >= 2) + (3 > 2))", 0.5),
        # These are false, or one less, in plain floating point.
        ("3*dt == 0.3", 1),
        ("3*dt <= 0.3", 1),
        ("0.3 % dt == 0", 1),
        ("floor(0.3/dt)", 3),
    ],
)
def test_values(text, value, arithmetic):
    result = evaluate(parse_scalar(text), VALUES, arithmetic)
    assert float(result) == pytest.approx(value, rel=1e-12, abs=0)
    assert isinstance(np.asarray(result).item(), float) == (arithmetic.digits is None)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("90%", "write 0.9"),
        ("1 % 0", "not a finite number"),
        ("n = 1", "'=='"),
        ("max(1)", "takes 2"),
        ("[1 2 % 3\n 4 5 % 6]", "comment"),
    ],
)
def test_bad_formulas(text, words):
    with pytest.raises(ss.SymsldsError, match=words):
        read_array(text)


def test_operators_inside_a_pasted_matrix():
    entries = read_array("[n % 2 == 0 max(1,2); min(n, 3), n <= 4]")
    assert [str(entry) for entry in entries.flat] == [
        "n%2 == 0",
        "max(1, 2)",
        "min(n, 3)",
        "n <= 4",
    ]


def test_operators_from_sympy():
    n = sympy.Symbol("n")
    formulas = [sympy.Mod(n, 4), sympy.floor(n / 2), sympy.Max(n, 2 * n, 9), n > 7, sympy.Eq(n, 7)]
    assert [evaluate(read_entry(f), {"n": 7}) for f in formulas] == [3, 3, 14, 0, 1]


FORMS = [f"({{}} {sign} {{}})" for sign in ("+", "-", "*", "/", "^", "%", "<", "==", ">=")]


@given(
    st.recursive(
        st.sampled_from(["a", "2", "0.1", "1e-30", "`b c`"]),
        lambda inner: st.builds(
            str.format, st.sampled_from([*FORMS, "(-{})", "sin({})", "min({}, {})"]), inner, inner
        ),
        max_leaves=12,
    )
)
def test_an_expression_prints_as_text_that_parses_back(text):
    tree = parse_scalar(text)
    assert parse_scalar(str(tree)) == tree


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("k", 1),
        ("n % 20 == 0", 20),
        ("(n - 1) % 4 + exp(n % k)", 12),
        ("floor(n/10) % 2", 20),
        ("(2*n) % 6", 3),
        ("n*dt % 1.5 < 0.25", 15),
        ("n - 3*floor(n/3)", 3),
        ("2 + sin(2*pi*n/12)", 12),
        ("n % 86400 == 0", 86400),
        ("sin(n)", None),
        ("n", None),
        ("n*(n % 2)", None),
        ("n > 5", None),
        ("min(n, 5)", None),
        ("5 % n", None),
        ("n % pi", None),
    ],
)
def test_periods(text, expected):
    formula, values = parse_scalar(text), {"k": 3, "dt": 0.1}
    assert period([formula], values) == expected
    if expected:
        first, later = (
            evaluate(formula, values | {"n": np.arange(50) + s}) for s in (1, 1 + expected)
        )
        assert later == pytest.approx(first)


@pytest.mark.parametrize(("text", "value"), [("2^3^2", 512), ("2**-1**2", 0.5), ("4^2^-1", 2)])
def test_a_chain_of_powers_is_read_from_the_right_with_a_warning(text, value):
    with pytest.warns(ss.SymsldsWarning, match="MATLAB"):
        parsed = parse_scalar(text)
    assert evaluate(parse_scalar(str(parsed)), {}) == value
