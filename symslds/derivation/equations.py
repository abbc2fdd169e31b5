"""The true system and the filter, and the recursions that the algebra finds from them.

These are the only equations typed in. Numbers in brackets are those of arXiv 2012.04542;
a trailing `d` marks the filter's own model, the paper's superscript d.
"""

from collections.abc import Callable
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


def _from_last_step(quantity: Callable[[MatrixExpr, MatrixExpr], MatrixExpr]) -> MatrixExpr:
    """`quantity(x_n, predicted estimate)` as an affine function of x, e at n - 1 and the noises."""
    # Each half of the step is collected on its own, which brings out T A - Ad T and H - Hd T.
    # They are exactly zero for a matched filter, however large x is.
    error_ahead = affine(T * next_state(x) - predict(T * x - e)).expression()
    after = affine(quantity(x, T * x - e))
    ahead = {x: next_state(x), e: error_ahead}
    terms = [F * ahead.get(v, v) for v, F in after.coefficients.items()]
    return affine(total([*terms, after.offset])).expression()


@cache
def error_step() -> MatrixExpr:
    """e_n, with any gain K."""
    return _from_last_step(lambda x_n, predicted: T * x_n - update(predicted, measurement(x_n)))


# Any filter that is affine in the data carries some s, which takes the step s_n = F s + K y + c.
# For a constant Lambda, its error e = Lambda T x - s has the size of s, and these letters:
#   B = Lambda - K Hd,    J0 = B Ad - F Lambda,    c0 = B bd - K dd - c.
s = symbols("s", integer=True, positive=True)
GENERAL = {
    name: MatrixSymbol(name, s, columns)
    for name, columns in {"K": m, "B": k, "F": s, "J0": k, "c0": 1}.items()
}
e_general = random_vector("e", s)


@cache
def general_error_step() -> MatrixExpr:
    """e_n for any such filter. What differs from the filter's model is again formed first."""
    gain, B, F, J0, c0 = GENERAL.values()
    unforeseen = affine(T * next_state(x) - predict(T * x)).expression()
    sensed = affine(innovation(T * x, measurement(x)))
    sensed_terms = [C * (next_state(x) if v == x else v) for v, C in sensed.coefficients.items()]
    terms = [B * unforeseen, -gain * total([*sensed_terms, sensed.offset])]
    return affine(total([*terms, F * e_general, J0 * T * x, c0])).expression()


@cache
def innovation_step() -> MatrixExpr:
    """The innovation at step n."""
    return _from_last_step(lambda x_n, predicted: innovation(predicted, measurement(x_n)))


# The moments that the recursion carries, by the names that code gives them.
MOMENTS = {"mx": E(x), "me": E(e), "Cxx": Cov(x), "Cex": Cov(e, x), "Cee": Cov(e)}

# Letters for what the algebra finds: e_n = J x + G e + L nu + M omega + c.
J, G, L, M = (MatrixSymbol(name, k, size) for name, size in zip("JGLM", (z, k, z, m), strict=True))
c = MatrixSymbol("c", k, 1)
LETTERS = {x: J, e: G, nu: L, omega: M}
Nxx, Nex, Nee = symmetric("Nxx", z), MatrixSymbol("Nex", k, z), symmetric("Nee", k)


@dataclass(frozen=True)
class Recursion:
    """The moments of [x; e], given the true mode and the filter's model.

    `coefficients` defines the letters of `error`, which is e_n, and then the N that the noise adds
    to each covariance. `step` maps each of MOMENTS to its next value, and `start` to its first.
    """

    coefficients: Equations
    error: MatrixExpr
    step: Equations
    start: Equations


def _lettered(quantity: MatrixExpr, coefficients: Equations, suffix: str = "") -> Affine:
    """`quantity` with a letter for each coefficient. The letters are added to `coefficients`."""
    form = affine(quantity)

    def letter(like: MatrixExpr, value: MatrixExpr) -> MatrixExpr:
        coefficients[symbol := MatrixSymbol(like.name + suffix, *value.shape)] = value
        return symbol

    vectors = {
        e_general if v == e and e not in form.coefficients else v: n for v, n in LETTERS.items()
    }
    named = {v: letter(like, form.coefficients[v]) for v, like in vectors.items()}
    return Affine(named, letter(c, form.offset))


@cache
def recursion(correlated: bool = False, general: bool = False) -> Recursion:
    """With `general`, e and its letters have the size s, and `start` is for x0d = s0, Lambda T."""
    coefficients: Equations = {}
    error = _lettered(general_error_step() if general else error_step(), coefficients).expression()
    carried = e_general if general else e

    following = {x: next_state(x), carried: error}
    step = recursions(following)
    for (u, v), like in {(x, x): Nxx, (carried, x): Nex, (carried, carried): Nee}.items():
        N = type(like)(like.name, u.rows, v.rows)
        coefficients[N] = noise_covariance(following[u], following[v], correlated)
        step[Cov(u, v)] = total([*(t for t in step[Cov(u, v)].args if t.has(MomentSymbol)), N])

    first_state = x0 + noise("deviation", P0)
    start = recursions({x: first_state, e: T * first_state - x0d})
    return Recursion(coefficients, error, step, start)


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


Blocks = list[list[MatrixExpr]]


@dataclass(frozen=True)
class JointStep:
    """[x_n; e_n; innovation_n] = F [x; e] + c + noise, whose covariance is N.

    Each is rows of blocks, in letters that `coefficients` defines. The innovation's end in v.
    """

    coefficients: Equations
    F: Blocks
    c: Blocks
    N: Blocks


@cache
def joint_step(correlated: bool = False, general: bool = False) -> JointStep:
    """With `general`, for `general_error_step`, and without the innovation."""

    def coefficient(row: Affine, vector: MatrixExpr) -> MatrixExpr:
        return row.coefficients.get(vector, ZeroMatrix(row.offset.rows, vector.rows))

    coefficients: Equations = {}
    quantities = (
        {"": general_error_step()} if general else {"": error_step(), "v": innovation_step()}
    )
    rows = [affine(next_state(x)), *(_lettered(q, coefficients, v) for v, q in quantities.items())]
    carried = e_general if general else e
    following = [row.expression() for row in rows]
    return JointStep(
        coefficients,
        F=[[coefficient(row, x), coefficient(row, carried)] for row in rows],
        c=[[row.offset] for row in rows],
        N=[[noise_covariance(u, v, correlated) for v in following] for u in following],
    )
