from itertools import product

import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import symslds as ss
from symslds.closed_forms.conditions import simplify_conditions
from symslds.closed_forms.formula import Formula
from tests.closed_forms.models import tracker

WALK = ss.SLDS(A=1, Q="q", H=1, R="r", x0=0, P0=1)


@pytest.mark.parametrize(
    ("model", "spec", "stated"),
    [
        (tracker(0), {"gain": ["alpha", "alpha^2/(2 - alpha)/T"]}, "0 < alpha < 4 - 2*sqrt(2)"),
        (tracker(0), {"gain": ["1 - theta^2", "(1 - theta)^2/T"]}, "-1 < theta < 1"),
        (WALK, {"Q": "qd", "R": "rd"}, "qd > 0"),
        (WALK, {"gain": "k^2"}, "-sqrt(2) < k < sqrt(2)\n  k != 0"),
        (WALK, {"gain": "k^2 - 1"}, "-sqrt(3) < k < -1 or 1 < k < sqrt(3)"),
    ],
)
def test_conditions_are_stated_as_a_person_would(model, spec, stated):
    form = ss.closed_form(model, ss.Kalman(**spec), steady=True)
    assert str(form).endswith(f"This holds where\n  {stated}")


a, q, r, K = sympy.symbols("a q r K")
LINES = {K: (q + a**2) / (q + r + 1)}
RANGES = dict.fromkeys([q, r], sympy.Interval(0, sympy.oo))
margins = st.recursive(
    st.sampled_from([a, q, r, K, a**2, sympy.S.One, 1 - a, 2 - K]),
    lambda parts: st.builds(
        lambda x, y, f: [x + y, x - y, x * y][f], parts, parts, st.integers(0, 2)
    ),
    max_leaves=3,
)
conditions = st.builds(lambda x, test: test(x, 0), margins, st.sampled_from([sympy.Gt, sympy.Ne]))


@given(st.lists(conditions, min_size=1, max_size=3))
def test_the_stated_conditions_hold_just_where_the_given_ones_do(given):
    formula = Formula(definitions=LINES, result=K, step=sympy.Symbol("n"), conditions=given)
    stated = simplify_conditions(formula, RANGES)
    before, after = (sympy.And(*parts).xreplace(LINES) for parts in (given, stated))
    for values in product([-2, -1, 0, sympy.S.Half, 1, 3], [0, 1], [0, 2]):
        point = dict(zip((a, q, r), map(sympy.S, values), strict=True))
        assert before.xreplace(point) == after.xreplace(point), point
