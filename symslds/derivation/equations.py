"""The true system and the filter, and the recursions that the algebra finds from them.

These are the only equations typed in. Numbers in brackets are those of arXiv 2012.04542;
a trailing `d` marks the filter's own model, the paper's superscript d.
"""

from dataclasses import dataclass
from functools import cache

from sympy import (
    Identity,
    Inverse,
    MatAdd,
    MatMul,
    MatrixExpr,
    MatrixSymbol,
    ZeroMatrix,
    symbols,
)

from symslds.algebra.moments import Affine, Cov, E, affine, recursions, total, transposed
from symslds.algebra.vectors import MomentSymbol, noise, random_vector, symmetric
from symslds.model.mode import Letters

# Sizes: the state, the measurement, and the filter's state.
z, m, k = symbols("z m k", integer=True, positive=True)

A, b, Q = MatrixSymbol("A", z, z), MatrixSymbol("b", z, 1), symmetric("Q", z)
H, d, R = MatrixSymbol("H", m, z), MatrixSymbol("d", m, 1), symmetric("R", m)
x0, P0 = MatrixSymbol("x0", z, 1), symmetric("P0", z)
nu, omega = noise("nu", Q), noise("omega", R)

Ad, bd, Qd = MatrixSymbol("Ad", k, k), MatrixSymbol("bd", k, 1), symmetric("Qd", k)
Hd, dd, Rd = MatrixSymbol("Hd", m, k), MatrixSymbol("dd", m, 1), symmetric("Rd", m)
x0d, P = MatrixSymbol("x0d", k, 1), symmetric("P", k)
K = MatrixSymbol("K", k, m)

# Cov(nu, omega), a model's key M, in truth and as the filter has it. Most models have none, so
# what follows takes it into account only where it is asked for a `correlated` form.
U, Ud = MatrixSymbol("U", z, m), MatrixSymbol("Ud", k, m)

# The filter estimates T x. Its error is e = T x - estimate.
T = MatrixSymbol("T", k, z)
x, e = random_vector("x", z), random_vector("e", k)

TRUE_MODEL, FILTER_MODEL = (A, b, Q, H, d, R), (Ad, bd, Qd, Hd, dd, Rd)

Equations = dict[MatrixExpr, MatrixExpr]


def next_state(state: MatrixExpr) -> MatrixExpr:
    return A * state + b + nu  # (1)


def measurement(state: MatrixExpr) -> MatrixExpr:
    return H * state + d + omega  # (2)


def predict(estimate: MatrixExpr) -> MatrixExpr:
    return Ad * estimate + bd  # (4)


def innovation(predicted: MatrixExpr, y: MatrixExpr) -> MatrixExpr:
    return y - Hd * predicted - dd  # (6)


def update(predicted: MatrixExpr, y: MatrixExpr) -> MatrixExpr:
    return predicted + K * innovation(predicted, y)  # (7)


# The filter's own covariance step, from P. Each line may use the symbols above it.
P_ahead, S, B = symmetric("P_ahead", k), symmetric("S", m), MatrixSymbol("B", k, k)
P_next = symmetric("P_next", k)
RICCATI: Equations = {
    P_ahead: Ad * P * Ad.T + Qd,  # (5)
    S: Hd * P_ahead * Hd.T + Rd,  # (6)
    K: P_ahead * Hd.T * Inverse(S),  # (7); what follows holds for any other gain too
    B: Identity(k) - K * Hd,
    P_next: B * P_ahead * B.T + K * Rd * K.T,  # (8), in Joseph form
}


@cache
def riccati(correlated: bool = False) -> Equations:
    if not correlated:
        return RICCATI
    return RICCATI | {
        S: MatAdd(RICCATI[S], Hd * Ud, transposed(Hd * Ud)),
        K: MatMul(P_ahead * Hd.T + Ud, Inverse(S)),
        P_next: MatAdd(RICCATI[P_next], -(B * Ud * K.T), -transposed(B * Ud * K.T)),
    }


def noise_covariance(u: MatrixExpr, v: MatrixExpr, correlated: bool) -> MatrixExpr:
    """What the noises add to Cov(u, v), for affine u and v."""
    # `noise` symbols are uncorrelated by definition, so plain random vectors stand in for them.
    stand_in = {w: random_vector(w.name, w.rows) if correlated else w for w in (nu, omega)}

    def noisy_part(quantity: MatrixExpr) -> MatrixExpr:
        coefficients = affine(quantity).coefficients
        return total(coefficients[w] * stand_in[w] for w in stand_in if w in coefficients)

    covariance = Cov(noisy_part(u), noisy_part(v))
    if not correlated:
        return covariance
    first, second = stand_in.values()
    return covariance.xreplace({Cov(first): Q, Cov(second): R, Cov(first, second): U})


# The letters of any affine filter. Its error may have any number of rows: these are only formal.
F, J0, c0 = MatrixSymbol("F", k, k), MatrixSymbol("J0", k, k), MatrixSymbol("c0", k, 1)
LETTERS = Letters(K, B, F, J0, c0)
# Those of `predict` and then `update`, beside K.
KALMAN: Equations = {B: RICCATI[B], F: B * Ad, J0: ZeroMatrix(k, k), c0: ZeroMatrix(k, 1)}
# The innovation takes the same step as an error does, with these letters.
INNOVATION = Letters(-Identity(m), Hd, Hd * Ad, ZeroMatrix(m, k), ZeroMatrix(m, 1))


def general_error_step(letters: Letters[MatrixExpr]) -> MatrixExpr:
    """e_n, as an affine function of x and e at step n - 1 and of the noises.

    What differs from the filter's model is collected first, which brings out T A - Ad T and
    H - Hd T. They are exactly zero for a matched filter, however large x is.
    """
    unforeseen = affine(T * next_state(x) - predict(T * x)).expression()
    misread = affine(innovation(T * x, measurement(x)))
    terms = [letters.B * unforeseen, -letters.K * misread.offset]
    for vector, coefficient in misread.coefficients.items():
        terms.append(-letters.K * coefficient * (next_state(x) if vector == x else vector))
    return affine(total([*terms, letters.F * e, letters.J0 * T * x, letters.c0])).expression()


@cache
def error_step() -> MatrixExpr:
    """e_n for a Kalman filter with any gain K."""
    written_out = (KALMAN[letter].xreplace({B: KALMAN[B]}) for letter in LETTERS[1:])
    return general_error_step(Letters(K, *written_out))


# The moments that the recursion carries, by the names that code gives them.
MOMENTS = {"mx": E(x), "me": E(e), "Cxx": Cov(x), "Cex": Cov(e, x), "Cee": Cov(e)}

# Names for the coefficients that the algebra finds: e_n = J x + G e + L nu + M omega + c.
J, G, L, M = (MatrixSymbol(name, k, size) for name, size in zip("JGLM", (z, k, z, m), strict=True))
c = MatrixSymbol("c", k, 1)
Nxx, Nex, Nee = symmetric("Nxx", z), MatrixSymbol("Nex", k, z), symmetric("Nee", k)


@dataclass(frozen=True)
class DerivedRecursion:
    """The moments of [x; e], given the true mode and the filter's model.

    `coefficients` defines the letters of `error`, which is e_n, and then the N that the noise adds
    to each covariance. `step` maps each of MOMENTS to its next value, and `start` to its first.
    """

    coefficients: Equations
    error: MatrixExpr
    step: Equations
    start: Equations


@cache
def recursion(correlated: bool = False, general: bool = False) -> DerivedRecursion:
    """That of a Kalman filter; with `general`, that of any filter, in its LETTERS.

    For a general filter, `start` holds with s0 in place of x0d and Lambda T in place of T.
    """
    form = affine(general_error_step(LETTERS) if general else error_step())
    names = {x: J, e: G, nu: L, omega: M}
    coefficients = {name: form.coefficients[v] for v, name in names.items()} | {c: form.offset}
    error = Affine(names, c).expression()

    following = {x: next_state(x), e: error}
    step = recursions(following)
    for (u, v), N in {(x, x): Nxx, (e, x): Nex, (e, e): Nee}.items():
        coefficients[N] = noise_covariance(following[u], following[v], correlated)
        step[Cov(u, v)] = total([*(t for t in step[Cov(u, v)].args if t.has(MomentSymbol)), N])

    first_state = x0 + noise("deviation", P0)
    start = recursions({x: first_state, e: T * first_state - x0d})
    return DerivedRecursion(coefficients, error, step, start)


# A mixture: each case (a mode, or a detector's pick) has a probability and its own MOMENTS.
MIXTURE_MEANS = {"mx": MatrixSymbol("mx_mixed", z, 1), "me": MatrixSymbol("me_mixed", k, 1)}


@cache
def mixing() -> dict[str, MatrixExpr]:
    """For each of MOMENTS, the expression whose mean over the cases is the mixture's moment.

    The covariances use MIXTURE_MEANS, so the means must be mixed first.
    """
    centred = {x: x - MIXTURE_MEANS["mx"], e: e - MIXTURE_MEANS["me"]}

    def about_mixture_mean(u: MatrixExpr, v: MatrixExpr) -> MatrixExpr:
        """E[u v'] in one case, for u and v measured from the mixture's means."""
        u, v = centred[u], centred[v]
        return MatAdd(Cov(u, v), MatMul(E(u), transposed(E(v))))

    pairs = {"Cxx": (x, x), "Cex": (e, x), "Cee": (e, e)}
    return {"mx": E(x), "me": E(e)} | {name: about_mixture_mean(*uv) for name, uv in pairs.items()}
