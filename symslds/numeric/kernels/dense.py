"""The error recursion in NumPy. Matrices are stacks that broadcast.

U and Ud are taken to be zero.

Printed from symslds/derivation/equations.py. Do not edit; to rewrite it, run
python -m symslds.codegen.refresh
"""

import numpy as np

from symslds.support.linalg import Array, block, right_divide


def predicted_covariance(P: Array, Ad: Array, Qd: Array) -> Array:
    """The filter's own, (5)."""
    P_ahead = Qd + Ad @ P @ Ad.mT
    return P_ahead


def innovation_covariance(P_ahead: Array, Hd: Array, Rd: Array, Ud: Array) -> Array:
    """(6)."""
    S = Rd + Hd @ P_ahead @ Hd.mT
    return S


def kalman_gain(P_ahead: Array, S: Array, Hd: Array, Ud: Array) -> Array:
    """(7)."""
    K = right_divide(P_ahead @ Hd.mT, S)
    return K


def updated_covariance(P_ahead: Array, K: Array, Hd: Array, Rd: Array, Ud: Array) -> Array:
    """(8) for any gain."""
    B = np.eye(P_ahead.shape[-2], dtype=P_ahead.dtype) - K @ Hd
    P_next = B @ P_ahead @ B.mT + K @ Rd @ K.mT
    return P_next


def coefficients(
    A: Array,
    b: Array,
    Q: Array,
    H: Array,
    d: Array,
    R: Array,
    U: Array,
    Ad: Array,
    bd: Array,
    Hd: Array,
    dd: Array,
    K: Array,
    T: Array,
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """e' = J x + G e + c + noise, and what the noise adds to each covariance."""
    t1 = np.eye(Ad.shape[-2], dtype=Ad.dtype) - K @ Hd
    t2 = K @ (H - Hd @ T)
    J = t1 @ (T @ A - Ad @ T) - t2 @ A
    G = t1 @ Ad
    L = t1 @ T - t2
    c = t1 @ (T @ b - bd) - K @ (d - dd) - t2 @ b
    Nex = L @ Q
    Nee = Nex @ L.mT + K @ R @ K.mT
    return J, G, c, Q, Nex, Nee


def coefficients_full_state(
    A: Array,
    b: Array,
    Q: Array,
    H: Array,
    d: Array,
    R: Array,
    U: Array,
    Ad: Array,
    bd: Array,
    Hd: Array,
    dd: Array,
    K: Array,
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The same for T = I."""
    t1 = np.eye(A.shape[-2], dtype=A.dtype) - K @ Hd
    t2 = K @ (H - Hd)
    J = t1 @ (A - Ad) - t2 @ A
    G = t1 @ Ad
    L = t1 - t2
    c = t1 @ (b - bd) - K @ (d - dd) - t2 @ b
    Nex = L @ Q
    Nee = Nex @ L.mT + K @ R @ K.mT
    return J, G, c, Q, Nex, Nee


def coefficients_same_sensor(
    A: Array,
    b: Array,
    Q: Array,
    H: Array,
    d: Array,
    R: Array,
    U: Array,
    Ad: Array,
    bd: Array,
    K: Array,
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The same for T = I, Hd = H, dd = d."""
    L = np.eye(A.shape[-2], dtype=A.dtype) - K @ H
    J = L @ (A - Ad)
    G = L @ Ad
    c = L @ (b - bd)
    Nex = L @ Q
    Nee = Nex @ L.mT + K @ R @ K.mT
    return J, G, c, Q, Nex, Nee


def start(x0: Array, P0: Array, x0d: Array, T: Array) -> tuple[Array, Array, Array, Array, Array]:
    """The moments of [x; e] at step 0."""
    me = T @ x0 - x0d
    Cex = T @ P0
    Cee = Cex @ T.mT
    return x0, me, P0, Cex, Cee


def start_full_state(x0: Array, P0: Array, x0d: Array) -> tuple[Array, Array, Array, Array, Array]:
    """The same for T = I."""
    me = x0 - x0d
    return x0, me, P0, P0, P0


def propagate_state(mx: Array, Cxx: Array, A: Array, b: Array, Nxx: Array) -> tuple[Array, Array]:
    """x's step."""
    mx_next = b + A @ mx
    Cxx_next = Nxx + A @ Cxx @ A.mT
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
    Clag = G @ Cex + J @ Cxx
    me_next = c + (G @ me + J @ mx)
    Cee_next = Nee + (Clag @ J.mT + (G @ Cee + J @ Cex.mT) @ G.mT)
    return Clag, me_next, Cee_next


def propagate_matched_error(
    me: Array,
    Cex: Array,
    Cee: Array,
    G: Array,
    c: Array,
    Nee: Array,
) -> tuple[Array, Array, Array]:
    """The same for J = 0."""
    Clag = G @ Cex
    me_next = c + G @ me
    Cee_next = Nee + G @ Cee @ G.mT
    return Clag, me_next, Cee_next


def propagate_cross(Clag: Array, A: Array, Nex: Array) -> Array:
    """Cov(e, x)'s step."""
    Cex_next = Nex + Clag @ A.mT
    return Cex_next


def add_spread_of_means(
    mx: Array,
    me: Array,
    Cxx: Array,
    Cex: Array,
    Cee: Array,
) -> tuple[Array, Array, Array]:
    """A mixture's covariances, from the mean of its cases' covariances.

    mx and me have a column for each case: its mean less the mixture's, times the square
    root of its probability.
    """
    Cxx_mixed = Cxx + mx @ mx.mT
    Cex_mixed = Cex + me @ mx.mT
    Cee_mixed = Cee + me @ me.mT
    return Cxx_mixed, Cex_mixed, Cee_mixed


def joint_step(
    A: Array,
    b: Array,
    Q: Array,
    H: Array,
    d: Array,
    R: Array,
    U: Array,
    Ad: Array,
    bd: Array,
    Hd: Array,
    dd: Array,
    K: Array,
    T: Array,
) -> tuple[Array, Array, Array]:
    """[x_n; e_n; innovation_n] = F [x; e] + offset + noise of covariance N."""
    t1 = np.eye(Ad.shape[-2], dtype=Ad.dtype) - K @ Hd
    t2 = T @ A - Ad @ T
    t3 = H - Hd @ T
    t4 = K @ t3
    J = t1 @ t2 - t4 @ A
    G = t1 @ Ad
    L = t1 @ T - t4
    t5 = T @ b - bd
    c = t1 @ t5 - K @ (d - dd) - t4 @ b
    Jv = t3 @ A + Hd @ t2
    Gv = Hd @ Ad
    cv = d + (t3 @ b - dd + Hd @ t5)
    F = block([[A, None], [J, G], [Jv, Gv]])
    offset = block([[b], [c], [cv]])
    t6 = Q @ L.mT
    t7 = Q @ H.mT
    t8 = L @ Q
    t9 = K @ R
    t10 = t8 @ L.mT + t9 @ K.mT
    t11 = t8 @ H.mT - t9
    t12 = H @ Q
    t13 = t12 @ L.mT - R @ K.mT
    t14 = R + t12 @ H.mT
    N = block([[Q, t6, t7], [t8, t10, t11], [t12, t13, t14]])
    return F, offset, N


def error_slopes(Ad: Array, Hd: Array, K: Array) -> tuple[Array, Array]:
    """The coefficients of the last error in the next one, and in the innovation."""
    G = (np.eye(Ad.shape[-2], dtype=Ad.dtype) - K @ Hd) @ Ad
    Gv = Hd @ Ad
    return G, Gv


def general_coefficients(
    A: Array,
    b: Array,
    Q: Array,
    H: Array,
    d: Array,
    R: Array,
    U: Array,
    Ad: Array,
    bd: Array,
    Hd: Array,
    dd: Array,
    T: Array,
    K: Array,
    B: Array,
    F: Array,
    J0: Array,
    c0: Array,
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """`coefficients` for any filter that is affine in the data."""
    t1 = H - Hd @ T
    t2 = K @ t1
    J = B @ (T @ A - Ad @ T) + J0 @ T - t2 @ A
    L = B @ T - t2
    c = c0 + (B @ (T @ b - bd) - K @ (d + (t1 @ b - dd)))
    Nex = L @ Q
    Nee = Nex @ L.mT + K @ R @ K.mT
    return J, F, c, Q, Nex, Nee


def general_joint_step(
    A: Array,
    b: Array,
    Q: Array,
    H: Array,
    d: Array,
    R: Array,
    U: Array,
    Ad: Array,
    bd: Array,
    Hd: Array,
    dd: Array,
    T: Array,
    K: Array,
    B: Array,
    F: Array,
    J0: Array,
    c0: Array,
) -> tuple[Array, Array, Array]:
    """For such a filter, [x_n; e_n] = slope [x; e] + offset + noise of covariance N."""
    t1 = H - Hd @ T
    t2 = K @ t1
    J = B @ (T @ A - Ad @ T) + J0 @ T - t2 @ A
    L = B @ T - t2
    c = c0 + (B @ (T @ b - bd) - K @ (d + (t1 @ b - dd)))
    slope = block([[A, None], [J, F]])
    offset = block([[b], [c]])
    t3 = Q @ L.mT
    t4 = L @ Q
    t5 = t4 @ L.mT + K @ R @ K.mT
    N = block([[Q, t3], [t4, t5]])
    return slope, offset, N
