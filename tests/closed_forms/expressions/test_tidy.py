import sympy
from hypothesis import given
from hypothesis import strategies as st

from symslds.closed_forms.expressions.tidy import inequalities, tidy
from symslds.support.time_limit import run_within

a, k, q, r = sympy.symbols("a k q r")
expressions = st.recursive(
    st.sampled_from([a, k, q, r, sympy.sqrt(q), sympy.S.One, sympy.Rational(-2, 3)]),
    lambda parts: st.builds(
        lambda x, y, f: [x + y, x - y, x * y, x / (1 + y**2)][f], parts, parts, st.integers(0, 3)
    ),
    max_leaves=7,
)


@given(expressions)
def test_tidying_keeps_the_value_and_the_sign(expression):
    point = {a: sympy.Rational(-3, 7), k: sympy.Rational(11, 5), q: sympy.S(4), r: sympy.S(-5)}
    tidied = tidy(expression, {q, r})
    assert tidied.xreplace(point) == expression.xreplace(point)
    assert all(c.xreplace(point) for c in inequalities(tidied)) == bool(tidied.xreplace(point) > 0)


def test_terms_are_collected_by_source():
    expanded = sympy.expand((k**2 * r + q * (1 - k) ** 2) / (1 - (1 - k) ** 2))
    assert tidy(expanded, {q, r}) == (k**2 * r + q * (1 - k) ** 2) / (k * (2 - k))


def test_the_time_limit_stops_slow_algebra():
    assert (
        run_within(0.01, lambda: sympy.factor(sympy.expand((a + k + q + r + 1) ** 7 + a))) is None
    )
    assert run_within(60, lambda: sympy.expand((a + 1) ** 2)) == a**2 + 2 * a + 1
