"""A reference in 300-digit decimals, for models on which doubles fail. It shares no code with the
package: it carries raw moments of [x; estimate; 1] for each mode, and inverts S outright."""

import decimal
from dataclasses import dataclass, fields
from decimal import Decimal
from fractions import Fraction

import numpy as np

from tests.reference import Case, Model

DIGITS = decimal.Context(prec=300, Emax=10**9, Emin=-(10**9))


@dataclass(frozen=True)
class Errors:
    """Doubles, (steps + 1, k). `scale` is each state's own: the least variance that it is given."""

    bias: np.ndarray
    variance: np.ndarray
    claimed: np.ndarray
    scale: np.ndarray

    @property
    def mse(self):
        return (self.bias**2 + self.variance).sum(axis=1)

    def check(self, bias, variance, where=slice(None), allow_nan=False):
        """The promise: each variance to 1e-6, and each bias to 1e-6 of its RMS error."""
        zero = 1e-18 * self.scale + 1e-290
        rms = np.sqrt(self.bias[where] ** 2 + self.variance[where] + zero)
        for found, expected, size in (
            (variance, self.variance[where], self.variance[where] + zero),
            (bias, self.bias[where], rms),
        ):
            good = np.abs(found - expected) <= 1e-6 * size
            assert (good | (allow_nan & np.isnan(found))).all(), (found, expected)


def decimals(case):
    def number(value):
        value = Fraction(value)
        return Decimal(value.numerator) / value.denominator

    def converted(value):
        if isinstance(value, list):
            return [Model(**{k: converted(v) for k, v in vars(model).items()}) for model in value]
        return (
            value if isinstance(value, str) else np.frompyfunc(number, 1, 1)(value.astype(object))
        )

    return Case(*(converted(getattr(case, field.name)) for field in fields(case)))


def inverse(S):
    both = np.hstack([S, np.eye(len(S), dtype=object)])
    for p in range(len(S)):
        row = both[p] / both[p, p]
        both = both - np.outer(both[:, p], row)
        both[p] = row
    return both[:, len(S) :]


def riccati(P, model, K=None):
    P = model.A @ P @ model.A.T + model.Q
    S = model.H @ P @ model.H.T + model.R
    K = P @ model.H.T @ inverse(S) if K is None else K
    P = P - K @ model.H @ P - P @ model.H.T @ K.T + K @ S @ K.T
    return K, (P + P.T) / 2


def steady_gain(case, j=0, steps=3000):
    """Member j's gain as Fractions, if the plain recursion settles within `steps`; else None."""
    with decimal.localcontext(DIGITS):
        case = decimals(case)
        P, gains = case.own_P0, []
        for _ in range(steps):
            K, P = riccati(P, case.bank[j])
            gains = [*gains[-2 * len(P) - 2 :], K]
            changes = np.abs(np.array(gains) - K)
            if len(gains) > 2 * len(P) and (changes <= Decimal("1e-25") * np.abs(K)).all():
                return np.frompyfunc(Fraction, 1, 1)(K)
    return None


def errors(case, steps):
    """For gains that are recursive or fixed."""
    with decimal.localcontext(DIGITS):
        case = decimals(case)
        (k, z), fixed = case.T.shape, None if isinstance(case.gain, str) else case.gain
        out = np.hstack([case.T, -np.eye(k, dtype=object), np.zeros((k, 1), object)])
        mean = np.vstack([case.x0, case.own_x0, [[Decimal(1)]]])
        first = mean @ mean.T
        first[:z, :z] += case.P0
        by_mode, Ps = [p * first for p in case.prior], [case.own_P0] * len(case.bank)
        rows = [(first, case.own_P0)]
        for _ in range(steps):
            gains, Ps = zip(
                *(riccati(P, own, fixed) for P, own in zip(Ps, case.bank, strict=True)), strict=True
            )
            after = [
                sum(
                    p * _step(X, true, own, K)
                    for p, own, K in zip(picks, case.bank, gains, strict=True)
                    if p
                )
                for X, true, picks in zip(by_mode, case.modes, case.detection, strict=True)
            ]
            used = np.array([X[-1, -1] for X in by_mode]) @ case.detection
            rows.append((sum(after), sum(p * P for p, P in zip(used, Ps, strict=True))))
            by_mode = [sum(p * X for p, X in zip(into, after, strict=True)) for into in case.Z.T]
        bias = np.array([out @ X[:, -1] for X, _ in rows])
        variance = np.array([(out @ X @ out.T).diagonal() for X, _ in rows]) - bias**2
        claimed = np.array([P.diagonal() for _, P in rows])
    own = case.bank[0].floats()
    with np.errstate(all="ignore"):
        given = np.vstack(
            [claimed[0].astype(float), own.Q.diagonal(), own.R.diagonal()[:, None] / own.H**2]
        )
    scale = np.nan_to_num(np.where(given > 0, given, np.inf).min(axis=0), posinf=0)
    return Errors(
        bias.astype(float), np.maximum(variance.astype(float), 0), claimed.astype(float), scale
    )


def _step(X, true, own, K):
    (k, m), z = K.shape, len(true.A)
    keep = np.eye(k, dtype=object) - K @ own.H
    offset = keep @ own.b + K @ (true.H @ true.b + true.d - own.d)
    F = np.block(
        [
            [true.A, np.zeros((z, k), object), true.b],
            [K @ true.H @ true.A, keep @ own.A, offset],
            [np.zeros((1, z + k), object), np.ones((1, 1), object)],
        ]
    )
    by_nu = np.vstack([np.eye(z, dtype=object), K @ true.H, np.zeros((1, z), object)])
    by_omega = np.vstack([np.zeros((z, m), object), K, np.zeros((1, m), object)])
    return F @ X @ F.T + X[-1, -1] * (by_nu @ true.Q @ by_nu.T + by_omega @ true.R @ by_omega.T)
