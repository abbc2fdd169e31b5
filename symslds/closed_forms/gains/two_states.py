"""The steady Kalman filter for two states and one sensor, by spectral factorisation.

With a(z) = det(I - A/z), the filtered measurement a(z) y is a moving average of the noises, with a
spectrum phi(z). It is also c(z) times the innovation, where c(z) = 1 - trace(G)/z + det(G)/z^2
belongs to the error's matrix G = (I - K H) A. So phi(z) = S c(z) c(1/z). Its values at z = 1 and
z = -1, and its coefficient of z^2, give S and c by square roots alone; c then gives K.
"""

import numpy as np
import sympy
from sympy import Expr

from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.expressions.matrices import adjugate, each
from symslds.closed_forms.expressions.tidy import size, square_root, tidy
from symslds.closed_forms.formula import Unsolved
from symslds.derivation.determinants import determinant
from symslds.model.mode import Linear
from symslds.support.linalg import Array


class TwoStateRiccati:
    """`K` is the steady gain. `sigma` is sqrt(S/R), and `u` and `v` are sqrt(phi(+-1)/R).

    For a tracker, u is Kalata's tracking index.
    """

    def __init__(
        self, definitions: Definitions, model: Linear[Array], P0: Array, label: str
    ) -> None:
        self.definitions, self.model = definitions, model
        A, H, R = model.A, model.H, model.R.item()
        self.observability = np.vstack([H, H @ A])
        self.observable = self._tidy(determinant(self.observability.tolist()))
        if R == 0 or definitions.is_zero(self.observable):
            raise Unsolved(
                "the two-state Riccati equation has a formula for a sensor that has noise and "
                "observes both states; steady gives the numbers"
            )
        definitions.require(sympy.Gt(R, 0))
        definitions.require(sympy.Ne(self.observable, 0))
        # An unstable state that starts with no uncertainty and gets no noise is never corrected.
        reached = self._tidy(determinant((model.Q + A @ model.Q @ A.T).tolist()))
        is_driven = sympy.false if (model.M != 0).any() else reached > 0
        definitions.require(sympy.Or(tidy(determinant(P0.tolist())) > 0, is_driven))

        det = definitions.named_scalar("det_A" + label, self._tidy(determinant(A.tolist())))
        # The covariance of the sensor's noise with the innovation, over R.
        self.share = share = definitions.named_scalar("rho" + label, 1 + (H @ model.M).item() / R)
        self.u, self.v, self.discriminant = self._factorise(det, label)
        root = (self.u + self.v + square_root(self.discriminant)) / 4
        self.sigma = sigma = definitions.define("sigma" + label, root, keep=True)
        # H K = 1 - share R/S, and H A K = trace(A) - trace(G), where c(1) = u/sigma.
        trace_G = 1 + det * share / sigma**2 - self.u / sigma
        seen = np.array([[1 - share / sigma**2], [A.trace() - trace_G]])
        gain = each(self._tidy, adjugate(self.observability) @ seen / self.observable)
        self.K = np.array(
            [[definitions.define(f"K{label}_{i}", K, keep=True)] for i, K in enumerate(gain.flat)]
        )

    def require_stable(self) -> None:
        """No root of c(z) is on the unit circle."""
        positive = {x: sympy.Dummy(positive=True) for x in (self.u, self.v) if x.is_Symbol}
        for margin in (self.u, self.v, self.discriminant):
            if margin in positive or not margin.xreplace(positive).is_positive:
                self.definitions.require(sympy.Gt(margin, 0))

    def variances(self) -> list[Expr]:
        """The diagonal of P, from P H' + M = K R share and from (A P A' + Q) H' + M = K S."""
        A, Q, H, R = self.model.A, self.model.Q, self.model.H, self.model.R.item()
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
        return [
            min((self._tidy(seen[i, i] + t * unseen[i, i]) for t in choices), key=size)
            for i in range(2)
        ]

    def _factorise(self, det: Expr, label: str) -> tuple[Expr, Expr, Expr]:
        """u, v, and the discriminant of sigma + det(A) share/sigma = (u + v)/2, times 4."""
        define, model = self.definitions.define, self.model

        def spectrum(z: int) -> tuple[Expr, Expr]:
            """a(z), and the process noise's part of phi(z)/R."""
            W = model.H @ (self.definitions.identity(2) - z * adjugate(model.A))
            a = self._tidy(1 - z * model.A.trace() + det)
            return a, self._tidy((W @ model.Q @ W.T + 2 * a * W @ model.M).item() / model.R.item())

        (a_plus, noise_plus), (a_minus, noise_minus) = spectrum(1), spectrum(-1)
        u_squared, v_squared = a_plus**2 + noise_plus, a_minus**2 + noise_minus
        u = define(("Lambda" if a_plus == 0 else "u") + label, square_root(u_squared), keep=True)
        if a_plus == 0 and u != 0 and (ratio := tidy(noise_minus / noise_plus)).is_Rational:
            u_squared, v_squared = u**2, a_minus**2 + ratio * u**2
        v = define("v" + label, square_root(v_squared), keep=True)
        # Where the second form is no longer, the large terms have cancelled in it exactly.
        short = (u + v) ** 2 - 16 * det * self.share
        expanded = tidy(u_squared + v_squared + 2 * u * v - 16 * det * self.share)
        return u, v, expanded if size(expanded) <= size(short) + 3 else short

    def _tidy(self, expression: Expr) -> Expr:
        forms = (expression, self.definitions.written_out(expression))
        return min((tidy(form, self.definitions.sources, most=5000) for form in forms), key=size)
