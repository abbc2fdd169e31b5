"""The error recursion in NumPy. Matrices are columns that hold the diagonals.

U and Ud are taken to be zero.

Printed from symslds/derivation/equations.py. Do not edit; to rewrite it, run
python -m symslds.codegen.refresh
"""

from symslds.model.mode import Letters, Linear
from symslds.numeric.division import divide_diagonals
from symslds.support.linalg import Array


def predicted_covariance(P: Array, Ad: Array, Qd: Array) -> Array:
    """P one step ahead: (5)."""
    P_ahead = Qd + Ad * P * Ad
    return P_ahead


def innovation_covariance(P_ahead: Array, Hd: Array, Rd: Array, Ud: Array) -> Array:
    """The innovation's covariance: (6)."""
    S = Rd + Hd * P_ahead * Hd
    return S


def kalman_gain(P_ahead: Array, S: Array, Hd: Array, Ud: Array) -> Array:
    """The gain that minimises P_next: (7)."""
    K = divide_diagonals(P_ahead * Hd, S)
    return K


def updated_covariance(P_ahead: Array, K: Array, Hd: Array, Rd: Array, Ud: Array) -> Array:
    """P after the update, in the Joseph form, which holds for any gain: (8)."""
    B = 1 - K * Hd
    P_next = B * P_ahead * B + K * Rd * K
    return P_next


def kalman_letters(Ad: Array, Hd: Array, K: Array) -> tuple[Array, Array]:
    """B and F of a Kalman filter."""
    B = 1 - K * Hd
    F = B * Ad
    return B, F


def innovation_slope(Ad: Array, Hd: Array) -> Array:
    """The innovation's letter F."""
    F = Hd * Ad
    return F


def coefficients(
    true: Linear[Array], own: Linear[Array], letters: Letters[Array], T: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """e' = J x + G e + c + noise, and what the noise adds to each covariance."""
    A, b, Q, H, d, R, _ = true
    Ad, bd, _, Hd, dd, _, _ = own
    K, B, F, J0, c0 = letters
    t1 = K * (H - Hd * T)
    J = B * (T * A - Ad * T) + J0 * T - t1 * A
    L = B * T - t1
    c = c0 + (B * (T * b - bd) - K * (d - dd) - t1 * b)
    Nex = L * Q
    Nee = Nex * L + K * R * K
    return J, F, c, Q, Nex, Nee


def coefficients_full_state(
    true: Linear[Array], own: Linear[Array], letters: Letters[Array]
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The same for T = I."""
    A, b, Q, H, d, R, _ = true
    Ad, bd, _, Hd, dd, _, _ = own
    K, B, F, J0, c0 = letters
    t1 = K * (H - Hd)
    J = J0 + B * (A - Ad) - t1 * A
    L = B - t1
    c = c0 + (B * (b - bd) - K * (d - dd) - t1 * b)
    Nex = L * Q
    Nee = Nex * L + K * R * K
    return J, F, c, Q, Nex, Nee


def coefficients_same_sensor(
    true: Linear[Array], own: Linear[Array], letters: Letters[Array]
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The same for T = I, Hd = H, dd = d."""
    A, b, Q, _, _, R, _ = true
    Ad, bd, _, _, _, _, _ = own
    K, B, F, J0, c0 = letters
    J = J0 + B * (A - Ad)
    c = c0 + B * (b - bd)
    Nex = B * Q
    Nee = Nex * B + K * R * K
    return J, F, c, Q, Nex, Nee


def start(x0: Array, P0: Array, x0d: Array, T: Array) -> tuple[Array, Array, Array, Array, Array]:
    """The moments of [x; e] at step 0."""
    me = T * x0 - x0d
    Cex = T * P0
    Cee = Cex * T
    return x0, me, P0, Cex, Cee


def start_full_state(x0: Array, P0: Array, x0d: Array) -> tuple[Array, Array, Array, Array, Array]:
    """The same for T = I."""
    me = x0 - x0d
    return x0, me, P0, P0, P0


def propagate_state(mx: Array, Cxx: Array, A: Array, b: Array, Nxx: Array) -> tuple[Array, Array]:
    """x's step."""
    mx_next = b + A * mx
    Cxx_next = Nxx + A * Cxx * A
    return mx_next, Cxx_next


def propagate_error(
    mx: Array,
    me: Array,
    Cxx: Array,
    Cex: Array,
    Cee: Array,
    J: Array,
    G: Array,
    c: Array,
    Nee: Array,
) -> tuple[Array, Array, Array]:
    """e's step; Clag is its covariance with the last x."""
    Clag = G * Cex + J * Cxx
    me_next = c + (G * me + J * mx)
    Cee_next = Nee + (Clag * J + (G * Cee + J * Cex) * G)
    return Clag, me_next, Cee_next


def propagate_matched_error(
    me: Array, Cex: Array, Cee: Array, G: Array, c: Array, Nee: Array
) -> tuple[Array, Array, Array]:
    """The same for J = 0."""
    Clag = G * Cex
    me_next = c + G * me
    Cee_next = Nee + G * Cee * G
    return Clag, me_next, Cee_next


def propagate_cross(Clag: Array, A: Array, Nex: Array) -> Array:
    """Cov(e, x)'s step."""
    Cex_next = Nex + Clag * A
    return Cex_next


def add_spread_of_means(
    mx: Array, me: Array, Cxx: Array, Cex: Array, Cee: Array
) -> tuple[Array, Array, Array]:
    """A mixture's covariances, from the mean of its cases' covariances.

    mx and me have a column for each case: its mean less the mixture's, times the square
    root of its probability.
    """
    Cxx_mixed = Cxx + (mx * mx).sum(axis=-1, keepdims=True)
    Cex_mixed = Cex + (me * mx).sum(axis=-1, keepdims=True)
    Cee_mixed = Cee + (me * me).sum(axis=-1, keepdims=True)
    return Cxx_mixed, Cex_mixed, Cee_mixed
