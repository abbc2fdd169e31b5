from fractions import Fraction

import numpy as np
import pytest
import sympy
from hypothesis import assume, given
from hypothesis import strategies as st
from sympy import Identity, Inverse, MatAdd, MatMul, MatrixSymbol, Trace, Transpose

import symslds as ss
from symslds.algebra import Cov, E, noise, normal_form, random_vector, recursions, symmetric

z, m = sympy.symbols("z m")
A, B, H, K = (
    MatrixSymbol(n, *s) for n, s in zip("ABHK", [(z, z), (z, z), (m, z), (z, m)], strict=True)
)
P, R, u = symmetric("P", z), symmetric("R", m), MatrixSymbol("u", z, 1)
x, v = random_vector("x", z), random_vector("v", m)
LEAVES = [A, B, H, K, P, R, u]


def test_the_cross_term_is_right_for_matrices():
    expected = A * Cov(x) * A.T + K * Cov(v) * K.T + A * Cov(x, v) * K.T + K * Cov(v, x) * A.T
    assert normal_form(Cov(A * x + K * v + u)) == normal_form(expected)
    assert Cov(x, v) == Cov(v, x).T != Cov(v, x)


def test_a_user_gets_the_recursions_of_other_equations():
    # A predictor: the estimate uses the last measurement, not this one.
    e, nu, omega = random_vector("e", z), noise("nu", P), noise("omega", R)
    estimate = A * (x - e) + K * (H * x + omega - H * (x - e))
    found = recursions({e: A * x + nu - estimate})
    assert list(found) == [E(e), Cov(e)]
    assert normal_form(found[E(e)]) == normal_form((A - K * H) * E(e))
    assert (
        ss.verify(found[Cov(e)], (A - K * H) * Cov(e) * (A - K * H).T + P + K * R * K.T).verdict
        == "proved"
    )


@pytest.mark.parametrize("bad", [x * (x.T * x), Inverse(x.T * x), Trace(x * x.T) * x])
def test_what_is_not_affine_is_refused(bad):
    with pytest.raises(ss.SymsldsError, match="not affine"):
        E(bad)
    with pytest.raises(ss.SymsldsError, match="not affine"):
        Cov(bad)


@st.composite
def expressions(draw, rows=z, columns=z, depth=3):
    """Unevaluated, so that SymPy tidies nothing first."""
    kinds = ["leaf"] + ["sum", "product", "product", "transpose", "scaled", "trace"] * bool(depth)
    kind = draw(st.sampled_from(kinds + ["inverse"] * (depth > 0 and rows == columns)))

    def inner(r=rows, c=columns):
        return draw(expressions(r, c, depth - 1))

    if kind == "sum":
        return MatAdd(inner(), inner())
    if kind == "product":
        middle = draw(st.sampled_from([z, z, m, 1]))
        return MatMul(inner(rows, middle), inner(middle, columns))
    if kind == "transpose":
        return Transpose(inner(columns, rows))
    if kind == "scaled":
        return MatMul(draw(st.sampled_from([-1, 2, sympy.Rational(1, 3)])), inner())
    if kind == "trace":
        return MatMul(Trace(inner(z, z)), inner())
    if kind == "inverse":
        return Inverse(MatAdd(inner(), Identity(rows)))
    to_state = {
        z: [A, P, Transpose(B), Identity(z)],
        m: [H, Transpose(K), MatMul(R, H)],
        1: [Transpose(u)],
    }
    left, right = (draw(st.sampled_from(to_state[size])) for size in (rows, columns))
    return left if columns == z else MatMul(left, Transpose(right))


def value(expression, seed, sizes):
    """By SymPy's explicit matrices, which share nothing with the normal form."""
    random, values = np.random.default_rng(seed), {}
    for leaf in LEAVES:
        M = sympy.Matrix(random.integers(-9, 10, [int(size.subs(sizes)) for size in leaf.shape]))
        values[leaf] = M + M.T if leaf in (P, R) else M

    def walk(node):
        if node in values or node.is_number:
            return values.get(node, node)
        if node.is_Symbol or isinstance(node, Identity | sympy.ZeroMatrix):
            return node.subs(sizes).as_explicit() if node.is_Matrix else node.subs(sizes)
        parts = [walk(part) for part in node.args]
        if isinstance(node, Transpose | Trace):
            return parts[0].T if isinstance(node, Transpose) else parts[0].trace()
        if isinstance(node, sympy.MatPow | sympy.Pow):
            if parts[0] == 0:
                raise ZeroDivisionError
            return parts[0] ** parts[1]
        result = parts[0]
        for part in parts[1:]:
            result = result + part if isinstance(node, sympy.Add) else result * part
        return result

    try:
        return sympy.ImmutableMatrix(walk(expression))
    except (sympy.matrices.exceptions.NonInvertibleMatrixError, ZeroDivisionError):
        assume(False)


def judged(left, right):
    try:
        return ss.verify(left, right).verdict
    except ss.SymsldsError as error:
        assume(not any(word in str(error) for word in ("limit", "singular", "zero")))
        raise


@given(expressions(), st.integers(0, 99))
def test_the_normal_form_keeps_the_value(expression, seed):
    before = value(expression, seed, {z: 3, m: 2})
    assume(judged(expression, expression))
    assert value(normal_form(expression), seed, {z: 3, m: 2}) == before


@given(expressions(depth=2), expressions(depth=2), expressions(depth=1), st.integers(0, 4))
def test_a_true_identity_is_never_refuted(X, Y, W, which):
    I = Identity(z)
    left, right = [
        (MatMul(MatAdd(X, Y), W), MatAdd(MatMul(Y, W), MatMul(X, W))),
        (Transpose(MatMul(X, Y)), MatMul(Transpose(Y), Transpose(X))),
        (Trace(MatMul(X, Y, W)), Trace(MatMul(W, X, Y))),
        (MatMul(Inverse(MatAdd(I, MatMul(X, W))), X), MatMul(X, Inverse(MatAdd(I, MatMul(W, X))))),
        (X, None),
    ][which]
    assume(judged(left, left))
    assert judged(left, normal_form(X) if right is None else right) != "refuted"


@given(expressions(depth=2), expressions(depth=2), st.integers(0, 3))
def test_a_mutated_identity_is_never_proved(X, Y, which):
    true = MatMul(X, A, Y)
    mutated = [MatMul(X, Y), MatMul(X, Transpose(A), Y), MatMul(-1, X, A, Y), MatMul(X, Y, A)][
        which
    ]
    assume(value(true, 0, {z: 3, m: 4}) != value(mutated, 0, {z: 3, m: 4}))
    assert judged(true, mutated) == "refuted"


def test_a_counterexample_can_be_redone_by_hand():
    example = ss.verify(sympy.Eq(A * P, P * A.T))["claim"].counterexample

    def matrix(text):
        return np.array(
            [[Fraction(entry) for entry in row.split()] for row in text.strip("[]").split(";")]
        )

    a, p = matrix(example.values["A"]), matrix(example.values["P"])
    assert example.sizes == {"z": 2}
    assert ((a @ p).tolist(), (p @ a.T).tolist()) == (
        matrix(example.left).tolist(),
        matrix(example.right).tolist(),
    )
    assert (np.linalg.eigvalsh(p.astype(float)) > 0).all()


@pytest.mark.parametrize(
    ("claim", "words"),
    [
        ((A * H, A), r"product of A \(z x z\) and H \(m x z\) does not fit"),
        ((A, H), "left side is z x z and the right is m x z"),
        ((0.5 * A, A), "write a float as a Rational"),
        (A == B, "gives only a bool"),
        ((P, MatrixSymbol("P", z, z)), "same name"),
    ],
)
def test_bad_sympy_claims(claim, words):
    with pytest.raises(ss.SymsldsError, match=words):
        ss.verify(claim)


def test_a_size_can_be_a_scalar_too():
    assert ss.verify(Trace(Identity(z)) * A, z * A).verdict == "proved"
    with pytest.raises(ss.SymsldsError, match="zero matrix"):
        ss.verify(MatMul(A, Inverse(MatAdd(A, -A))), A)
