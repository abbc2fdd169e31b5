"""The limit of the best linear filter, for one state, one sensor and independent modes.

Given x at the last step, the mean over the modes of [x; y] is affine in it, and the rest is white
noise. The best linear filter is the Kalman filter for that equivalent model.
"""

from itertools import combinations

import numpy as np
import sympy
from sympy import Expr

from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.expressions.tidy import square_root, tidy
from symslds.closed_forms.formula import ErrorParts, Unsolved
from symslds.closed_forms.limit.methods import check_reach
from symslds.derivation.entrywise import weighted_mean
from symslds.derivation.specialised import Specialised
from symslds.model.mode import Linear
from symslds.support.linalg import Array


def best_linear_limit(system: Specialised, definitions: Definitions) -> ErrorParts:
    check_reach(system)
    Z = definitions.scalars(system.truth.transition)
    models = [system.model(mode) for mode in system.truth.modes.values()]
    if models[0].H.shape != (1, 1) or not all(map(definitions.is_zero, (Z - Z[0]).flat)):
        raise Unsolved(
            "best-linear has a formula for one state, one sensor and a transition matrix whose "
            "rows are equal; steady gives the numbers"
        )
    name, probabilities = definitions.named_scalar, list(Z[0])
    modes = Linear(*np.array([[M.item() for M in model] for model in models]).T)
    a, b, q, h = modes.A, modes.b, modes.Q, modes.H

    def mean(values: Array) -> Expr:
        return weighted_mean(probabilities, list(values), system.zero)

    def covariance(u: Array, v: Array) -> Expr:
        """Over the modes. In this form it is exactly 0 for what the modes share."""
        pairs = combinations(range(len(u)), 2)
        weights = probabilities
        return sympy.Add(
            *(weights[i] * weights[j] * (u[i] - u[j]) * (v[i] - v[j]) for i, j in pairs)
        )

    A, H = name("A_avg", mean(a)), name("H_avg", mean(h))
    mean_x = variance_x = system.zero
    if len(set(a)) > 1 or len(set(h)) > 1:
        # The modes' differences multiply the state, so its moments are part of the noise.
        pole = name("f_xx", mean(a**2))
        definitions.require(sympy.Lt(pole, 1))
        mean_x = name("mean_x", mean(b) / (1 - A)) if mean(b) != 0 else system.zero
        variance_x = name(
            "var_x", (covariance(a * mean_x + b, a * mean_x + b) + mean(q)) / (1 - pole)
        )
    # With x measured from its mean: x' = A x + (noise of variance Q), and
    # y = H x' + coupling x + (noise of variance R), and M is the covariance of those two noises.
    level, excess = a * mean_x + b, h - H
    reading = excess * level + modes.d
    coupling = name("coupling", covariance(h, a))
    Q = name("Q_eq", covariance(a, a) * variance_x + covariance(level, level) + mean(q))
    R = covariance(excess * a, excess * a) * variance_x + covariance(reading, reading)
    R = name("R_eq", R + mean(excess**2 * q + 2 * excess * modes.M) + mean(modes.R))
    M = covariance(a, excess * a) * variance_x + covariance(level, reading)
    M = name("M_eq", M + covariance(h, q) + mean(modes.M))
    definitions.kept |= {Q, R}

    # P <- (alpha P + beta)/(gamma P + delta) is what is left of Var(x') once y is known.
    P = sympy.Dummy()
    slope = H * A + coupling
    var_y = slope**2 * P + H**2 * Q + 2 * H * M + R
    top = sympy.expand((A**2 * P + Q) * var_y - (A * slope * P + H * Q + M) ** 2)
    beta, gamma = tidy(top.coeff(P, 0)), slope**2
    s = definitions.define("s", tidy(sympy.expand(var_y.subs(P, 0) - top.coeff(P, 1)), {Q, R}))
    below = definitions.define("D", s + square_root(s**2 + 4 * beta * gamma), keep=True)
    definitions.require(sympy.Gt(below, 0))
    return ErrorParts([system.zero], [2 * beta / below])
