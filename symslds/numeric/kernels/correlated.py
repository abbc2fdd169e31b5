"""The error recursion in NumPy. Matrices are stacks that broadcast.

These replace the kernels in `dense` where the noises are correlated.

Printed from symslds/derivation/equations.py. Do not edit; to rewrite it, run
python -m symslds.codegen.refresh
"""

import numpy as np

from symslds.model.mode import Letters, Linear
from symslds.numeric.division import right_divide
from symslds.support.linalg import Array


def innovation_covariance(P_ahead: Array, Hd: Array, Rd: Array, Ud: Array) -> Array:
    """The innovation's covariance: (6)."""
    t1 = Hd @ Ud
    S = Rd + Hd @ P_ahead @ Hd.mT + t1 + t1.mT
    return S


def kalman_gain(P_ahead: Array, S: Array, Hd: Array, Ud: Array) -> Array:
    """The gain that minimises P_next: (7)."""
    K = right_divide(Ud + P_ahead @ Hd.mT, S)
    return K


def updated_covariance(P_ahead: Array, K: Array, Hd: Array, Rd: Array, Ud: Array) -> Array:
    """P after the update, in the Joseph form, which holds for any gain: (8)."""
    B = np.eye(P_ahead.shape[-2], dtype=P_ahead.dtype) - K @ Hd
    P_next = B @ P_ahead @ B.mT + K @ Rd @ K.mT - B @ Ud @ K.mT - K @ Ud.mT @ B.mT
    return P_next


def coefficients(
    true: Linear[Array], own: Linear[Array], letters: Letters[Array], T: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """e' = J x + G e + c + noise, and what the noise adds to each covariance."""
    A, b, Q, H, d, R, U = true
    Ad, bd, _, Hd, dd, _, _ = own
    K, B, F, J0, c0 = letters
    t1 = K @ (H - Hd @ T)
    J = B @ (T @ A - Ad @ T) + J0 @ T - t1 @ A
    L = B @ T - t1
    c = c0 + (B @ (T @ b - bd) - K @ (d - dd) - t1 @ b)
    Nex = L @ Q - K @ U.mT
    Nee = Nex @ L.mT - (L @ U - K @ R) @ K.mT
    return J, F, c, Q, Nex, Nee


def coefficients_full_state(
    true: Linear[Array], own: Linear[Array], letters: Letters[Array]
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The same for T = I."""
    A, b, Q, H, d, R, U = true
    Ad, bd, _, Hd, dd, _, _ = own
    K, B, F, J0, c0 = letters
    t1 = K @ (H - Hd)
    J = J0 + B @ (A - Ad) - t1 @ A
    L = B - t1
    c = c0 + (B @ (b - bd) - K @ (d - dd) - t1 @ b)
    Nex = L @ Q - K @ U.mT
    Nee = Nex @ L.mT - (L @ U - K @ R) @ K.mT
    return J, F, c, Q, Nex, Nee


def coefficients_same_sensor(
    true: Linear[Array], own: Linear[Array], letters: Letters[Array]
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The same for T = I, Hd = H, dd = d."""
    A, b, Q, _, _, R, U = true
    Ad, bd, _, _, _, _, _ = own
    K, B, F, J0, c0 = letters
    J = J0 + B @ (A - Ad)
    c = c0 + B @ (b - bd)
    Nex = B @ Q - K @ U.mT
    Nee = Nex @ B.mT - (B @ U - K @ R) @ K.mT
    return J, F, c, Q, Nex, Nee
