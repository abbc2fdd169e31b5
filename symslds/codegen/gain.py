"""The optimal gain, formed one sensor at a time.

That is the gain of the derivation, but S is never formed. With a vague prior and a spare sensor,
S would have lost the sensors' noises before it was factored.
"""

from functools import cache

import numpy as np
import sympy

from symslds.codegen.algebras import Nodes, Unrolled, Whole
from symslds.codegen.bound import rounding
from symslds.codegen.graph import Node
from symslds.derivation import equations as d
from symslds.derivation.determinants import add
from symslds.derivation.entrywise import Entrywise, numbered
from symslds.model.mode import Linear
from symslds.support.tolerances import NEGLIGIBLE_VARIANCE, RANK_TOLERANCE


def optimal_gain(
    algebra: Unrolled, P: Nodes, model: Linear[Nodes], label: str
) -> tuple[Nodes, Nodes]:
    """The gain K for the predicted covariance P, and B = I - K H.

    A sensor that has no noise of its own, and that the earlier ones determine, gets no gain.
    """
    H, R, M = model.H, model.R, model.M
    if all(node.is_zero for node in np.ravel(M)):
        return _by_sensor(algebra, P, H, R, label)
    # Sensor noise that is correlated with the state is estimated as a part of the state. A
    # negligible share of it stays with the sensors, to mark those that have any.
    states = P.shape[0]
    unit = Entrywise.identity(algebra, states + H.shape[0])
    x, y = (algebra.from_entries("part", rows) for rows in (unit[:states], unit[states:]))
    joint = x.T @ (P @ x + M @ y) + y.T @ (M.T @ x + R @ y)
    K, B = _by_sensor(algebra, joint, H @ x + y, R * algebra.number(NEGLIGIBLE_VARIANCE), label)
    return x @ K, x @ B @ x.T


def _by_sensor(algebra: Unrolled, P: Nodes, H: Nodes, R: Nodes, label: str) -> tuple[Nodes, Nodes]:
    states, sensors = P.shape[0], H.shape[0]
    if isinstance(algebra, Whole):
        # Each target has the loop below as a function, which inflates P by a factor that is 1 but
        # for the shadow run.
        graph = algebra.graph
        inflation = algebra.named("inflation", graph.node("copy", graph.one))
        algebra.put_error(inflation, lambda: rounding(graph))
        K = graph.node("gain", P, H, R, inflation, shape=(states, sensors))
        K = algebra.perturbed("K", K)
        return K, algebra.identity(states) - K @ H

    unmix, noises = decorrelate(algebra, R, RANK_TOLERANCE)
    variances = (H @ P @ H.T + R).diagonal()
    K, B = algebra.zeros(states, sensors), algebra.identity(states)
    for i, (h, noise) in enumerate(zip(unmix @ H, noises, strict=True)):
        suffix = label + (f"_sensor{i}" if sensors > 1 else "")
        least = variances[i] * algebra.number(RANK_TOLERANCE if i else 0)
        if states > 1:
            algebra.inflate(P)
        sensor = _Sensor(algebra, P, h[None], noise, least, suffix)
        K, B = sensor.B_times(K) + sensor.gain @ unmix[i][None], sensor.B_times(B)
        # The Joseph form, (8).
        P = sensor.B_times(sensor.B_times(P).T) + sensor.gain @ sensor.gain.T * noise
        if i < sensors - 1:
            P = algebra.named("P" + suffix, P, symmetric=True)
    return K, B


class _Sensor:
    """The update by one sensor, whose row is `h` and whose noise has the variance `noise`.

    If that is 0, and the innovation's variance is at most `least`, the sensor is left out.
    """

    def __init__(
        self, algebra: Unrolled, P: Nodes, h: Nodes, noise: Node, least: Node, suffix: str
    ) -> None:
        call, zero = algebra.graph.call, algebra.graph.zero
        self.h = h
        seen = [state for state, value in enumerate(h[0]) if not value.is_zero]
        cross = P @ h.T
        signal = add((h @ cross).flat)
        if len(seen) > 1:
            signal = call("max", signal, zero)  # its terms may cancel to less
        variance = algebra.named("S" + suffix, signal + noise)
        inverse = call("pivot", variance, call("choose", noise, zero, least))
        algebra.named("S_inverse" + suffix, inverse)
        self.gain = algebra.perturbed("K", cross * inverse) if len(P) > 1 else cross * inverse
        for value, place in zip(self.gain.flat, numbered(len(P)), strict=True):
            algebra.named_scalar(f"gain{suffix}{place}", value, hint=True)
        # If it reads one state, that state's entry of B is noise / variance. As 1 - gain h it
        # would cancel when the prior is vague.
        self.state = seen[0] if len(seen) == 1 else None
        self.remains = noise * inverse
        if not noise.is_number or noise.is_zero:
            self.remains = call("choose", inverse, self.remains, algebra.graph.one)

    def B_times(self, X: Nodes) -> Nodes:
        """(I - gain h) X."""
        result = X - self.gain @ (self.h @ X)
        if self.state is not None:
            result[self.state] = X[self.state] * self.remains
        return result


def decorrelate(algebra: Unrolled, C: Nodes, tolerance: float) -> tuple[Nodes, list[Node]]:
    """U and the diagonal of D, with U C U' = D, by elimination.

    A pivot below `tolerance` times its entry of C counts as 0.
    """
    call, zero, size = algebra.graph.call, algebra.graph.zero, len(C)
    rest, pivots = C.copy(), []
    U = np.where(np.eye(size, dtype=bool), np.array(algebra.graph.one), np.array(zero))
    for p in range(size):
        pivot = rest[p, p]
        if tolerance and pivot is not C[p, p]:
            above = call("max", pivot - C[p, p] * algebra.number(tolerance), zero)
            pivot = call("choose", above, pivot, zero)
        pivots.append(pivot)
        for q in range(p + 1, size):
            if not (factor := rest[p, q] * call("pivot", pivot, zero)).is_zero:
                rest[q, q:] = rest[q, q:] - rest[p, q:] * factor
                U[q] = U[q] - U[p] * factor
    return U, pivots


@cache
def short_update_holds() -> bool:
    """Whether the derivation's P_next is B P_ahead, for one state and the optimal gain."""
    scalars: dict[sympy.Expr, sympy.Expr] = {}
    for symbol, expression in d.RICCATI.items():
        for given in expression.atoms(sympy.MatrixSymbol) - scalars.keys():
            scalars[given] = sympy.ImmutableMatrix([sympy.Symbol(given.name)])
        identities = {I: sympy.ImmutableMatrix([1]) for I in expression.atoms(sympy.Identity)}
        scalars[symbol] = expression.xreplace(scalars | identities).doit().as_explicit()
    (difference,) = scalars[d.P_next] - scalars[d.B] * scalars[d.P_ahead]
    return bool(sympy.cancel(difference) == 0)
