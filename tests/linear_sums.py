"""A reference that writes every quantity out as a sum of independent noises, in 200 digits.

It shares no code with the package. A quantity is a matrix with a column for each noise and a last
one for the constant 1. The smoother is the regression on all the readings at once.
"""

import decimal
from collections import defaultdict
from itertools import pairwise, product
from math import prod

import numpy as np

from tests.many_digits import decimals, inverse, riccati

DIGITS = decimal.Context(prec=200, Emax=10**9, Emin=-(10**9))


class World:
    """x_0..x_N and y_1..y_N under these models, with `second`, the second moments of the noises."""

    def __init__(self, x0, P0, models):
        blocks = [P0, *(C for model in models for C in (model.Q, model.R)), np.ones((1, 1), int)]
        ends = np.cumsum([len(C) for C in blocks])
        noises = np.split(np.eye(ends[-1], dtype=object), ends[:-1])
        self.second = np.zeros((ends[-1], ends[-1]), dtype=object)
        for C, end in zip(blocks, ends, strict=True):
            self.second[end - len(C) : end, end - len(C) : end] = C
        self.one, self.x, self.y = noises[-1], [noises[0] + x0 @ noises[-1]], []
        for model, nu, omega in zip(models, noises[1::2], noises[2::2], strict=False):
            self.x.append(model.A @ self.x[-1] + model.b @ self.one + nu)
            self.y.append(model.H @ self.x[-1] + model.d @ self.one + omega)

    def square(self, u):
        return u @ self.second @ u.T

    def cov(self, u, v):
        return u[:, :-1] @ self.second[:-1, :-1] @ v[:, :-1].T


def consistency(case, steps):
    """The NIS, NEES, gain and predicted covariance at steps 1..N, summed over every path."""
    with decimal.localcontext(DIGITS):
        case, sums = decimals(case), defaultdict(lambda: [0] * steps)
        pairs = list(product(range(len(case.modes)), range(len(case.bank))))
        fixed = None if isinstance(case.gain, str) else case.gain
        for path in product(pairs, repeat=steps):
            modes = [i for i, _ in path]
            chance = case.prior[modes[0]] * prod(case.detection[pair] for pair in path)
            chance *= prod(case.Z[pair] for pair in pairwise(modes))
            world = World(case.x0, case.P0, [case.modes[i] for i in modes])
            estimate, Ps = case.own_x0 @ world.one, [case.own_P0] * len(case.bank)
            for n, (_, j) in enumerate(path):
                own = case.bank[j]
                ahead = own.A @ Ps[j] @ own.A.T + own.Q
                gains, Ps = zip(*map(riccati, Ps, case.bank, [fixed] * len(Ps)), strict=True)
                if fixed is None and case.gain == "path":
                    Ps = [Ps[j]] * len(Ps)
                estimate = own.A @ estimate + own.b @ world.one
                r = world.y[n] - own.H @ estimate - own.d @ world.one
                estimate = estimate + gains[j] @ r
                S, e = own.H @ ahead @ own.H.T + own.R, case.T @ world.x[n + 1] - estimate
                sums["nis"][n] += chance * (inverse(S) @ world.square(r)).trace()
                sums["nees"][n] += chance * (inverse(Ps[j]) @ world.square(e)).trace()
                sums["gain"][n] += chance * gains[j]
                sums["predicted_covariance"][n] += chance * ahead
        return {name: np.array(values).astype(float) for name, values in sums.items()}


def smoothed(case, modes):
    """At steps 0..N along these true modes: the bias, the covariance and the claimed one."""
    with decimal.localcontext(DIGITS):
        case = decimals(case)
        true = World(case.x0, case.P0, [case.modes[i] for i in modes])
        own = World(case.own_x0, case.own_P0, case.bank * len(modes))
        y, expected = np.vstack(true.y), np.vstack(own.y)
        weights, rows = inverse(own.cov(expected, expected)), []
        for x, believed in zip(true.x, own.x, strict=True):
            gain = own.cov(believed, expected) @ weights
            e = case.T @ x - believed[:, -1:] @ true.one - gain @ (y - expected[:, -1:] @ true.one)
            claimed = believed - gain @ expected
            rows.append((e[:, -1], true.cov(e, e), own.cov(claimed, claimed)))
        return [np.array(series).astype(float) for series in zip(*rows, strict=True)]
