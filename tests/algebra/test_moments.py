"""Means, covariances and gradients against direct sums and differences, in exact numbers."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
import sympy
from sympy import stats

import symslds as ss
from symslds.algebra import (
    Cov,
    E,
    gradient,
    indicator,
    noise,
    normal_form,
    positive,
    random_vector,
    recursions,
    symmetric,
    vec,
)
from symslds.algebra.evaluate import FullEvaluator
from symslds.algebra.measure import measure
from symslds.algebra.text.plain import read_formula
from symslds.algebra.vectors import MomentSymbol
from symslds.claims.exact import Field

z, m, p = sympy.symbols("z m p")
A, H = sympy.MatrixSymbol("A", z, z), sympy.MatrixSymbol("H", m, z)
u, P, R = sympy.MatrixSymbol("u", z, 1), positive("P", z), symmetric("R", m)
x, y, g, v = random_vector("x", z), random_vector("y", m), indicator("g", p), noise("v", R)
NAMES = {symbol.name: symbol for symbol in (A, H, u, P, p, x, y, g)}
FIELD, SIZES, RANDOM = Field(), {z: 3, m: 2}, np.random.default_rng(1)


def drawn(symbol):
    return RANDOM.integers(-9, 10, [SIZES.get(size, 1) for size in symbol.shape]).astype(object)


FIXED = {A: drawn(A), H: drawn(H), u: drawn(u), P: np.diag([1, 2, 3]).tolist(), p: Fraction(1, 3)}
OUTCOMES = [(Fraction(weight, 10), {x: drawn(x), y: drawn(y)}) for weight in (1, 2, 3, 4)]


def value(expression, values):
    exact = {symbol: FIELD.of(entries) for symbol, entries in (FIXED | values).items()}
    return FullEvaluator(FIELD, exact, SIZES)(expression).entries


def average(function):
    cases = product(OUTCOMES, [(FIXED[p], 1), (1 - FIXED[p], 0)])
    return sum(w * q * function(vectors | {g: bit}) for (w, vectors), (q, bit) in cases)


def covariance(first, second):
    def column(expression, values):
        return value(expression, values).reshape(-1, 1)

    means = [average(lambda at, w=w: column(w, at)) for w in (first, second)]
    return average(lambda at: (column(first, at) - means[0]) @ (column(second, at) - means[1]).T)


def from_moments(expression):
    moments = {
        s: covariance(*s.of) if len(s.of) == 2 else average(lambda at, s=s: at[s.of[0]])
        for s in measure(expression).symbols
        if isinstance(s, MomentSymbol)
    }
    return value(expression, moments)


COLUMNS = ["g (A x + u)", "[x; y - g H x]", "(u' x) u + g u", "u (y' H u)", "tr(u x') + g"]
COLUMNS += ["inv(P + g A A') x", "(x' A)'"]
QUADRATIC = ["(A x + u) y' H", "x' A (x + g u)", "x (u' A x)", "y' H u x'", "x (u' u) y'"]
QUADRATIC += ["(u' x + 1)^2 A", "(u' x + p) (x + u)", "(u' x + p) x'", "vec(x y')", "tr(g A x x')"]


@pytest.mark.parametrize("text", COLUMNS + QUADRATIC)
def test_a_mean_is_the_weighted_sum_over_the_outcomes(text):
    expression = read_formula(text, NAMES)
    assert np.all(from_moments(E(expression)) == average(lambda at: value(expression, at)))


@pytest.mark.parametrize(("first", "second"), list(zip(COLUMNS, COLUMNS[::-1], strict=True)))
def test_so_is_a_covariance(first, second):
    first, second = read_formula(first, NAMES), read_formula(second, NAMES)
    assert np.all(from_moments(Cov(first, second)) == covariance(first, second))


@pytest.mark.parametrize(
    "text",
    [
        "tr((I - A H' H) P (I - A H' H)')",
        "log(det(H A P A' H' + p I))",
        "u' inv(A + p P)^2 u / (1 + tr(A')^2)",
        "tr([A, u; u', p]^3) + sqrt(tr(A A') + p)",
        "tr(tr(A) p A^-2 P)",
    ],
)
@pytest.mark.parametrize("X", [A, p])
def test_a_gradient_gives_the_change_along_any_direction(text, X):
    f, step = read_formula(text, NAMES), Fraction(1, 10**20)
    direction = drawn(X) if X.is_Matrix else 1
    up, down = (value(f, {X: FIXED[X] + sign * step * direction}).item() for sign in (1, -1))
    slope = np.sum(value(gradient(f, X), {}) * direction)
    assert float(sympy.N((up - down) / (2 * step), 60)) == pytest.approx(float(slope), rel=1e-12)


def test_a_bernoulli_of_sympy_is_averaged():
    b = stats.Bernoulli("b", p)
    assert (E(b * x), Cov(b * v)) == (p * E(x), p * R)
    assert normal_form(E(stats.Bernoulli("s", p, succ=1, fail=-1) * x)) == normal_form(
        (2 * p - 1) * E(x)
    )
    assert ss.verify(recursions({x: b * x})[E(x)], p * E(x)).verdict == "proved"
    assert ss.verify(b * b * A, b * A).verdict == "proved"


@pytest.mark.parametrize(
    "other",
    [
        stats.Normal("odd", 0, 1),
        stats.Die("odd"),
        stats.Bernoulli("odd", stats.Beta("q", 1, 1)),
        stats.BernoulliProcess("odd", sympy.S.Half)[1],
    ],
    ids=["normal", "die", "compound", "process"],
)
def test_any_other_random_symbol_is_refused_by_name(other):
    for call in (E, Cov, normal_form, lambda w: recursions({x: w}), lambda w: ss.verify(w, x)):
        with pytest.raises(ss.SymsldsError, match="random symbol odd"):
            call(other * x)


def test_nothing_random_hides_in_an_operation_that_is_not_known():
    f = sympy.Function("f")
    assert E(f(stats.Bernoulli("b", p)) * u) == p * f(1) * u + (1 - p) * f(0) * u
    with pytest.raises(ss.SymsldsError, match="not affine"):
        E(sympy.HadamardProduct(x, x))


def test_a_random_covariance_is_refused():
    with pytest.raises(ss.SymsldsError, match="cannot be random"):
        Cov(noise("w", stats.Bernoulli("b", p) * R))


def test_claims_in_python_may_use_sympys_own_operators():
    kron, blocks = sympy.KroneckerProduct(A, A), sympy.BlockMatrix([[x], [y]])
    claims = {
        "vec": (vec(A * P * A.T), kron * vec(P)),
        "blocks": (sympy.Trace(Cov(blocks)), sympy.Trace(Cov(x)) + sympy.Trace(Cov(y))),
        "gradient": (gradient(sympy.log(sympy.Determinant(P)), P), P.inv()),
        "order": (p * A * P * A.T, ">=", 0),
    }
    assert ss.verify(claims, assume=[p >= 0]).verdict == "proved"
    assert ss.verify(claims)["order"].verdict == "refuted"
