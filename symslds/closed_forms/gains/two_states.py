"""The steady Kalman filter for two states, by spectral factorisation.

With a(z) = det(I - A/z), the filtered measurement a(z) y is a moving average of the noises, with a
spectrum phi(z). It is also c(z) times the innovation, where c(z) = 1 - trace(G)/z + det(G)/z^2
belongs to the error's matrix G = (I - K H) A. So phi(z) = S c(z) c(1/z). Its values at z = 1 and
z = -1, and its coefficient of z^2, give S and c by square roots alone; c then gives K.

With several sensors the same holds for the determinants of the spectrum and of S. Then c does not
fix K, but it makes the Riccati equation linear in P and det(P).
"""

from functools import partial
from itertools import combinations

import numpy as np
import sympy
from sympy import Expr, Interval, Symbol

from symslds.closed_forms.definitions import NOT_NEGATIVE, Definitions
from symslds.closed_forms.expressions.matrices import adjugate, each, solve_linear
from symslds.closed_forms.expressions.tidy import size, square_root, tidy
from symslds.closed_forms.formula import Unsolved
from symslds.derivation.determinants import determinant
from symslds.derivation.entrywise import numbered
from symslds.model.mode import Linear
from symslds.support.linalg import Array
from symslds.support.time_limit import run_within


class TwoStateRiccati:
    """`K` is the steady gain. `sigma` is sqrt(S/R), and `u` and `v` are sqrt(phi(+-1)/R).

    For a tracker, u is Kalata's tracking index. For a sensor without noise, 1 stands in for R as
    that `unit`. Several sensors have the `information` H' inv(R) H, and one sensor has None.
    """

    def __init__(
        self, definitions: Definitions, model: Linear[Array], P0: Array, label: str
    ) -> None:
        self.definitions, self.model, self.label = definitions, model, label
        A, H, R = model.A, model.H, self._determinant(model.R)
        self.unit, self.information, is_correlated = R or sympy.S.One, None, (model.M != 0).any()
        self.observability = O = np.vstack([H, H @ A])
        self.observable = self._determinant(O if len(H) == 1 else O.T @ O)
        if definitions.is_zero(self.observable) or (len(H) > 1 and (R == 0 or is_correlated)):
            raise Unsolved(
                "the two-state Riccati equation has a formula if both states are observed, by one "
                "sensor or by several that have noise and no M; steady gives the numbers"
            )
        definitions.require(sympy.Gt(self.unit, 0))
        definitions.require(sympy.Ne(self.observable, 0))
        # An unstable state that starts with no uncertainty and gets no noise is never corrected.
        # A sensor without noise can leave a state as certain, unless all directions get noise.
        reached = self._determinant(model.Q + A @ model.Q @ A.T if R != 0 else model.Q)
        definitions.require(sympy.Or(self._determinant(P0) > 0, not is_correlated and reached > 0))

        det = definitions.named_scalar("det_A" + label, self._determinant(A))
        # The covariance of the sensor's noise with the innovation, over R.
        share = R / self.unit + (H @ model.M).trace() / self.unit
        self.share = share = definitions.named_scalar("rho" + label, share)
        if len(H) > 1:
            weighted = H.T @ adjugate(model.R) / R
            self.information = definitions.named("W" + label, weighted @ H, symmetric=True)
        self.u, self.v, self.discriminant = self._factorise(det)
        root = (self.u + self.v + square_root(self.discriminant)) / 4
        self.sigma = sigma = self._define_root(
            "sigma", root if det * share else (self.u + self.v) / 2
        )
        definitions.ranges[sigma] = Interval(1, sympy.oo) if share == 1 else NOT_NEGATIVE
        definitions.large.add(sigma)

        # H K = 1 - share R/S, and H A K = trace(A) - trace(G), where c(1) = u/sigma.
        trace_G = 1 + det * share / sigma**2 - self.u / sigma
        seen = np.array([[1 - share / sigma**2], [A.trace() - trace_G]])
        if self.information is None:
            sign = -1 if self.observable.as_coeff_Add()[0] < 0 else 1  # for 1 - a, not a - 1
            gain = sign * adjugate(O) @ seen / (sign * self.observable)
        else:
            self.P = self._solve_covariance(self.information, *seen.flat)
            gain = self.P @ weighted
        axes = definitions.states, numbered(len(H))
        self.K = definitions.define_entries("K" + label, each(self._tidy, gain), *axes)

    def require_stable(self) -> None:
        """No root of c(z) is on the unit circle."""
        for margin in (self.u, self.v, self.discriminant):
            self.definitions.require(sympy.Gt(margin, 0))

    def covariance(self) -> Array:
        """P. For one sensor, from P H' + M = K R share and from (A P A' + Q) H' + M = K S."""
        if self.information is not None:
            return self.P
        A, Q, H, R = self.model.A, self.model.Q, self.model.H, self.unit
        K, M, O = self.K, self.model.M, self.observability
        # P is linear in its part that the sensor does not see: P = P_seen + t n n', with H n = 0.
        inverse = adjugate(O) / self.observable
        first, second = (O @ (K * R * self.share - M)).flat
        seen = inverse @ np.array([[first, second], [second, 0]]) @ inverse.T
        unseen = inverse[:, 1:] @ inverse[:, 1:].T
        missing = K * R * self.sigma**2 - (A @ seen @ A.T + Q) @ H.T - M
        slope = A @ unseen @ A.T @ H.T
        # Each row gives t. So does their combination by H, whose slope is always 1.
        choices = [(H @ missing).item()] + [
            missing[i, 0] / ratio
            for i in range(2)
            if (ratio := self._tidy(slope[i, 0])) != 0
            and any(self._tidy(ratio * self.observable**p).is_Rational for p in (0, 1))
        ]
        forms = [each(self._tidy, seen + t * unseen) for t in choices]
        return np.frompyfunc(lambda *entries: min(entries, key=size), len(forms), 1)(*forms)

    def inverse_S(self) -> Array:
        if self.information is None:
            return np.array([[1 / (self.unit * self.sigma**2)]])
        H, R = self.model.H, self.model.R
        return self.definitions.inverse(R) @ (self.definitions.identity(len(H)) - H @ self.K)

    def _solve_covariance(self, W: Array, gain_seen: Expr, trace_seen: Expr) -> Array:
        """P, from five linear equations in its entries and in D = det(P), for the information W.

        Two say that det(I - P W) is 1/sigma^2, and give the trace of G = (I - P W) A. The others
        are P = (I - P W)(A P A' + Q), multiplied by the adjugate of I - P W.
        """
        A, Q, (first, second) = self.model.A, self.model.Q, self.definitions.states
        names = [f"P{self.label}{pair}" for pair in (2 * first, first + second, 2 * second)]
        *entries, D = unknowns = [*map(sympy.Dummy, [*names, "D"])]
        P = np.array([entries[:2], entries[1:]])
        riccati = self.sigma**2 * (P - D * adjugate(W)) - A @ P @ A.T - Q
        equations = [*riccati[np.triu_indices(2)], (P @ W @ A).trace() - trace_seen]
        equations.append((P @ W).trace() - D * determinant(W.tolist()) - gain_seen)

        equations = [*map(self.definitions.written_out, equations)]
        known: dict[Symbol, Expr] = {}

        def shortest(unknowns: list[Symbol], equations: list[Expr]) -> tuple[Symbol, Expr]:
            """Of the solutions that any set of enough equations gives for any entry."""
            found: list[tuple[Symbol, Expr]] = []
            sources = {*self.definitions.sources, *known.values()}
            for rows in combinations(equations, len(unknowns)):
                matrix = [[row.diff(x) for x in unknowns] for row in rows]
                right = [-row.xreplace(dict.fromkeys(unknowns, sympy.S.Zero)) for row in rows]
                found += zip(unknowns[:-1], solve_linear(matrix, right, sources), strict=False)
            return min(found, key=lambda pair: size(pair[1]), default=(None, None))

        for _ in entries:
            rest = (
                [x for x in unknowns if x not in known],
                [row.xreplace(known) for row in equations],
            )
            x, value = run_within(8, partial(shortest, *rest)) or (None, None)
            if x is None:
                raise Unsolved("with these sensors the formula is too long; pin some parameters")
            for power in (value := tidy(value, self.definitions.sources)).atoms(sympy.Pow):
                self.definitions.require(sympy.Or(power.exp > 0, sympy.Ne(power.base, 0)))
            known[x] = self.definitions.define(x.name, value, keep=True)
        return each(known.get, P)

    def _factorise(self, det: Expr) -> tuple[Expr, Expr, Expr]:
        """u, v, and the discriminant of sigma + det(A) share/sigma = (u + v)/2, times 4."""
        model, W = self.model, self.information

        def spectrum(z: int) -> tuple[Expr, Expr]:
            """The parts of phi(z)/R that come from the sensor's noise and from the process's."""
            V = self.definitions.identity(2) - z * adjugate(model.A)
            a, driven = self._tidy(1 - z * model.A.trace() + det), V @ model.Q @ V.T
            if W is not None:
                return a**2, self._tidy((W @ driven).trace() + self._determinant(W @ model.Q))
            noise = (model.H @ (driven @ model.H.T + 2 * a * V @ model.M)).item()
            return a**2 * model.R.item() / self.unit, self._tidy(noise / self.unit)

        (sensor_plus, noise_plus), (sensor_minus, noise_minus) = spectrum(1), spectrum(-1)
        u_squared, v_squared = sensor_plus + noise_plus, sensor_minus + noise_minus
        is_tracker = sensor_plus == 0 and sensor_minus != 0
        u = self._define_root("Lambda" if is_tracker else "u", square_root(u_squared))
        if is_tracker and u != 0 and (ratio := tidy(noise_minus / noise_plus)).is_Rational:
            u_squared, v_squared = u**2, sensor_minus + ratio * u**2
        v = self._define_root("v", square_root(v_squared))
        # Where the second form is no longer, the large terms have cancelled in it exactly.
        short = (u + v) ** 2 - 16 * det * self.share
        expanded = tidy(u_squared + v_squared + 2 * u * v - 16 * det * self.share)
        return u, v, expanded if size(expanded) <= size(short) + 3 else short

    def _define_root(self, name: str, value: Expr) -> Expr:
        root = self.definitions.define(name + self.label, value, keep=True)
        self.definitions.ranges.setdefault(root, NOT_NEGATIVE)
        return root

    def _determinant(self, matrix: Array) -> Expr:
        return self._tidy(determinant(matrix.tolist()))

    def _tidy(self, expression: Expr) -> Expr:
        forms = (expression, self.definitions.written_out(expression))
        return min((tidy(form, self.definitions.sources, most=5000) for form in forms), key=size)
